"""The state folder, and the versioned records in it."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

VERSION = 1
"""Of every JSON record in the folder."""

_MAX_RECORD_BYTES = 4096


class StateError(Exception):
    """The text names the file and the remedy."""


def state_folder(config: Path) -> Path:
    if chosen := os.environ.get("POINTSMAN_STATE_DIR"):
        return Path(chosen).absolute()
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    digest = hashlib.sha256(os.fsencode(config.resolve())).hexdigest()[:12]
    stem = re.sub(r"[^\w.-]", "_", config.resolve().stem)[:40]
    return home / "pointsman" / f"{stem}-{digest}"


@contextlib.contextmanager
def writing(state: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StateError(
            f"cannot write to the state folder {state}: {error.strerror}. "
            "Set POINTSMAN_STATE_DIR to a folder that you can write to"
        ) from error


def private_folder(state: Path, name: str) -> Path:
    with writing(state):
        state.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A folder that holds other things is not ours to lock up.
        if state.stat().st_uid == os.geteuid() and not any(state.iterdir()):
            state.chmod(0o700)
        (state / name).mkdir(mode=0o700, exist_ok=True)
    return state / name


def write_file(path: Path, data: bytes) -> None:
    """All or nothing, and readable by its owner alone."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_record(path: Path, **fields: Any) -> None:
    write_file(path, json.dumps({"version": VERSION, **fields}).encode() + b"\n")


def read_record(path: Path, limit: int = _MAX_RECORD_BYTES) -> dict[str, Any] | None:
    """None if there is none. Raises ValueError if it is damaged or from a later release."""
    try:
        with path.open("rb") as file:
            record = json.loads(file.read(min(limit, os.fstat(file.fileno()).st_size)))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise StateError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError):
        raise ValueError("it is damaged") from None
    if not isinstance(record, dict) or record.get("version") != VERSION:
        raise ValueError(f"it is not in format version {VERSION}")
    return record
