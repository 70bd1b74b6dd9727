"""The OPC UA server's users file: one `name:scrypt:salt:hash` on each line."""

import getpass
import hashlib
import hmac
import os
import re
import secrets
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from pointsman.errors import OperationError

_NAME = r"\w[\w.@-]{0,63}"
_LINE = re.compile(rf"({_NAME}):scrypt:([0-9a-f]{{32}}):([0-9a-f]{{64}})")
_SHORTEST_PASSWORD = 8

REMEDY = "pointsman opcua-users FILE USER"


class Secret(NamedTuple):
    salt: bytes
    digest: bytes


_NOBODY = Secret(bytes(16), b"")


def read_users(path: Path) -> dict[str, Secret]:
    try:
        lines = path.read_text(encoding="utf-8", errors="replace").splitlines()
    except OSError as error:
        raise OperationError(f"cannot read the OPC UA users in {path}: {error.strerror}") from None
    users = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        if found := _LINE.fullmatch(line):
            users[found[1]] = Secret(bytes.fromhex(found[2]), bytes.fromhex(found[3]))
        elif line:  # not quoted, as it may hold a password
            raise OperationError(
                f"{path}, line {number}: not an OPC UA user. Remove it, and run: {REMEDY}"
            )
    return users


def is_right(users: dict[str, Secret], name: str, password: str) -> bool:
    """True if this is the user's password. The check takes as long for an unknown name."""
    secret = users.get(name, _NOBODY)
    return hmac.compare_digest(_digest(password, secret.salt), secret.digest)


def set_password(path: Path, name: str, password: str) -> None:
    if not re.fullmatch(_NAME, name):
        raise OperationError("a user's name has up to 64 letters, digits and . _ @ -")
    if len(password) < _SHORTEST_PASSWORD:
        raise OperationError(f"a password needs at least {_SHORTEST_PASSWORD} characters")
    salt = secrets.token_bytes(16)
    users = read_users(path) if path.exists() else {}
    _write(path, users | {name: Secret(salt, _digest(password, salt))})


def remove_user(path: Path, name: str) -> None:
    users = read_users(path)
    if users.pop(name, None) is None:
        raise OperationError(f"{path} has no user {name}")
    _write(path, users)


def ask_password() -> str:
    if not sys.stdin.isatty():
        return sys.stdin.readline().rstrip("\r\n")
    password = getpass.getpass("Password: ")
    if getpass.getpass("Once more: ") != password:
        raise OperationError("the passwords differ, so nothing was changed")
    return password


def _write(path: Path, users: dict[str, Secret]) -> None:
    lines = (f"{user}:scrypt:{s.salt.hex()}:{s.digest.hex()}\n" for user, s in users.items())
    try:
        _replace(path.resolve(), "".join(lines))
    except OSError as error:
        raise OperationError(f"cannot write {path}: {error.strerror}") from None


def _replace(path: Path, text: str) -> None:
    """Replace the file in one step, and keep its owner and mode, so that a server can read it."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        draft.touch(0o600)
        draft.write_text(text, encoding="utf-8")
        if path.exists():
            old = path.stat()
            os.chown(draft, old.st_uid, old.st_gid)
            draft.chmod(old.st_mode)
        draft.replace(path)


def _digest(password: str, salt: bytes) -> bytes:
    data = password.encode(errors="replace")
    return hashlib.scrypt(data, salt=salt, n=1 << 14, r=8, p=1, dklen=32)
