"""The state folder, and the versioned records in it."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from supervisor.storage.disk import HOST_DISK, Disk

VERSION = 1
"""Of every JSON record in the folder that names no other."""

_MAX_RECORD_BYTES = 32 * 1024
"""Room for the longest path, however it is escaped."""


class StateError(Exception):
    """The text names the file and the remedy."""


def state_folder(config: Path) -> Path:
    if chosen := os.environ.get("POINTSMAN_STATE_DIR"):
        return Path(chosen).absolute()
    base = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    digest = hashlib.sha256(os.fsencode(config.resolve())).hexdigest()[:12]
    stem = re.sub(r"[^\w.-]", "_", config.resolve().stem)[:40]
    return base / "pointsman" / f"{stem}-{digest}"


@contextlib.contextmanager
def writing(state: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StateError(
            f"cannot write to the state folder {state}: {error.strerror}. "
            "Set POINTSMAN_STATE_DIR to a folder that you can write to"
        ) from error


def private_folder(state: Path, name: str, disk: Disk = HOST_DISK) -> Path:
    with writing(state):
        disk.make_private_folder(state, name)
    return state / name


def write_record(path: Path, disk: Disk = HOST_DISK, /, **fields: Any) -> None:
    disk.write(path, json.dumps({"version": VERSION, **fields}).encode() + b"\n")


def read_record(
    path: Path,
    limit: int = _MAX_RECORD_BYTES,
    disk: Disk = HOST_DISK,
    versions: tuple[int, ...] = (VERSION,),
) -> dict[str, Any] | None:
    """None if there is none. Raises ValueError if it is damaged or from a later release."""
    try:
        record = json.loads(disk.read(path, limit))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise StateError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError):
        raise ValueError("it is damaged") from None
    if not isinstance(record, dict) or record.get("version") not in versions:
        raise ValueError(f"it is not in format version {versions[-1]}")
    return record
