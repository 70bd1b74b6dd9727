"""Adds a user to the file that `maintenance.opcua_users` names, or sets a new password."""

import argparse
import sys
from pathlib import Path

from pointsman.errors import OperationError
from pointsman.maintenance.opcua_users import ask_password, set_password


def main() -> None:
    parser = argparse.ArgumentParser("python -m pointsman.maintenance.opcua", description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("user")
    arguments = parser.parse_args()
    try:
        set_password(arguments.file, arguments.user, ask_password())
    except OperationError as error:
        sys.exit(f"error: {error}")
    except (KeyboardInterrupt, EOFError):
        sys.exit(130)


if __name__ == "__main__":
    main()
