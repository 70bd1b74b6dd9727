"""The state folder, which station it belongs to, and the versioned records in it.

A station stays the same when a link to its file is pointed elsewhere (S5). Its *key* is the
resolved path that its file had at first, and the folder's name, the latches and the output record
all go by that. Each path by which the station has run, and each file that such a path has led to,
has a record that gives the key. A file with no record belongs to the station whose path now leads
to it. If there is none, it is a new station.
"""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from supervisor.storage.disk import HOST_DISK, Disk

VERSION = 1
"""The format version of each JSON record in the folder, unless its module defines another."""

_MAX_RECORD_BYTES = 32 * 1024
"""Room for the longest path, however it is escaped."""
_PATHS = "paths"


class StateError(Exception):
    """The state folder cannot be used. The text names the file and the remedy."""


class _KnownPath(NamedTuple):
    """A path by which a station has run, and that station's key."""

    path: str
    key: str


def chosen_folder() -> Path | None:
    """Return the state folder that the environment names for every station, if it does."""
    chosen = os.environ.get("POINTSMAN_STATE_DIR")
    return Path(chosen).absolute() if chosen else None


def state_folder(config: Path) -> Path:
    """Return the state folder of the file's station. It need not exist yet."""
    if chosen := chosen_folder():
        return chosen
    base = Path(os.environ.get("XDG_STATE_HOME") or _home() / ".local/state")
    target = os.path.realpath(config)
    digest = hashlib.sha256(os.fsencode(target)).hexdigest()[:12]
    stem = re.sub(r"[^\w.-]", "_", Path(target).stem)[:40]
    own = base / "pointsman" / f"{stem}-{digest}"
    candidates = (own, *sorted(base.glob("pointsman/*")))
    folders = [each for each in candidates if os.access(each, os.X_OK)]
    for path in (spelling_of(config), target):
        for folder in folders:
            if os.access(_path_record(path, folder), os.F_OK):
                return folder
    if os.access(own / "config", os.F_OK):  # an earlier release has run it, and recorded no path
        return own
    for folder in folders:
        with contextlib.suppress(StateError):  # another station's trouble is not ours
            if _key_by_link(target, folder) is not None:
                return folder
    return own


def _home() -> Path:
    try:
        return Path.home()
    except RuntimeError:
        raise StateError(
            "this user has no home folder to keep the station's state in. "
            "Set POINTSMAN_STATE_DIR to a folder that you can write to"
        ) from None


@contextlib.contextmanager
def writing(state: Path) -> Iterator[None]:
    """Turn an OSError in the block into a StateError that names the state folder."""
    try:
        yield
    except OSError as error:
        raise StateError(
            f"cannot write to the state folder {state}: {error.strerror}. "
            "Set POINTSMAN_STATE_DIR to a folder that you can write to"
        ) from error


def private_folder(state: Path, name: str, disk: Disk = HOST_DISK) -> Path:
    """Return the folder `name` in the state folder, and create it if it is missing."""
    with writing(state):
        disk.make_private_folder(state, name)
    return state / name


def write_record(path: Path, disk: Disk = HOST_DISK, /, **fields: Any) -> None:
    """Write the fields as a JSON record, with the format version."""
    disk.write(path, json.dumps({"version": VERSION, **fields}).encode() + b"\n")


def read_record(
    path: Path,
    limit: int = _MAX_RECORD_BYTES,
    disk: Disk = HOST_DISK,
    versions: tuple[int, ...] = (VERSION,),
) -> dict[str, Any] | None:
    """Return a JSON record, or None if the file does not exist.

    Raises ValueError if it is damaged or from a later release.
    """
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


def spelling_of(file: Path) -> str:
    """Return the file's absolute path, with no link resolved.

    A relative path starts from the shell's `PWD`, which keeps the links that led to the folder.
    """
    shell = Path(os.environ.get("PWD", ""))
    with contextlib.suppress(OSError):
        if not file.is_absolute() and shell.is_absolute() and shell.samefile("."):
            return str(shell / file)
    return str(file.absolute())


def station_key(file: Path, state: Path, disk: Disk = HOST_DISK) -> str:
    """Return the key under which this state folder keeps the records of the file's station."""
    return known_key(file, state, disk) or os.path.realpath(file)


def known_key(file: Path, state: Path, disk: Disk = HOST_DISK) -> str | None:
    """Return the key of the file's station, or None if this state folder has no record of it."""
    target = os.path.realpath(file)
    return (
        _recorded_key(spelling_of(file), state, disk)
        or _recorded_key(target, state, disk)
        or _key_by_link(target, state, disk)
    )


def _recorded_key(path: str, state: Path, disk: Disk = HOST_DISK) -> str | None:
    """Return the key of the station that has run by this very path."""
    found = _read_path(_path_record(path, state), disk)
    return None if found is None else found.key


def _key_by_link(target: str, state: Path, disk: Disk = HOST_DISK) -> str | None:
    """Return the key of a station that has run by a path which now leads to this file."""
    try:
        records = disk.files(state / _PATHS)
    except OSError as error:
        raise StateError(f"cannot read {state / _PATHS}: {error.strerror}") from error
    for record in records:
        found = _read_path(record, disk)
        if found is not None and os.path.realpath(found.path) == target:
            return found.key
    return None


def remember_path(path: str, key: str, state: Path, disk: Disk = HOST_DISK) -> None:
    """Record that this path, and the file that it now leads to, belong to the station `key`."""
    for each in dict.fromkeys((path, os.path.realpath(path))):
        if _recorded_key(each, state, disk) is None:
            private_folder(state, _PATHS, disk)
            with writing(state):
                write_record(_path_record(each, state), disk, path=each, station=key)


def _path_record(path: str, state: Path) -> Path:
    return state / _PATHS / f"{hashlib.sha256(os.fsencode(path)).hexdigest()[:24]}.json"


def _read_path(record: Path, disk: Disk) -> _KnownPath | None:
    """Return what a path's record says, or None if it is missing or damaged."""
    try:
        found = read_record(record, disk=disk)
    except ValueError:
        return None
    match found:
        case {"path": str(path), "station": str(key)}:
            return _KnownPath(path, key)
    return None
