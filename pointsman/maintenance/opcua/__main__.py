"""Adds a user to the file that `maintenance.opcua_users` names, or sets a new password."""

import argparse
import getpass
import sys
from pathlib import Path

from pointsman.errors import OperationError
from pointsman.maintenance.opcua.users import set_password


def _ask() -> str:
    if not sys.stdin.isatty():
        return sys.stdin.readline().rstrip("\r\n")
    password = getpass.getpass("Password: ")
    if getpass.getpass("Once more: ") != password:
        raise OperationError("the passwords differ, so nothing was changed")
    return password


def main() -> None:
    parser = argparse.ArgumentParser("python -m pointsman.maintenance.opcua", description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("user")
    arguments = parser.parse_args()
    try:
        set_password(arguments.file, arguments.user, _ask())
    except OperationError as error:
        sys.exit(f"error: {error}")
    except (KeyboardInterrupt, EOFError):
        sys.exit(130)


if __name__ == "__main__":
    main()
