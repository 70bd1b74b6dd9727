"""Which nodes are running on a state folder, and where they listen."""

import contextlib
import fcntl
import os
from pathlib import Path
from typing import Any

from supervisor.storage.disk import HOST_DISK, Disk
from supervisor.storage.folder import (
    StateError,
    private_folder,
    read_record,
    write_record,
    writing,
)
from supervisor.supervision.latch import is_other_boot, unclean_stop
from transport.settings import Address


class AlreadyRunning(StateError):
    """Another process holds the node's lock."""


class NodeRecord:
    """Holds a node's lock in the state folder, and the record that says where it listens."""

    def __init__(self, state: Path, node: str, file: str = "", disk: Disk = HOST_DISK) -> None:
        """Take the lock, or raise AlreadyRunning. `file` is the station's key."""
        self._state = state
        self._file = file
        self._disk = disk
        self._record = private_folder(state, "nodes", disk) / f"{node}.json"
        with writing(state):
            release = disk.claim(self._record.with_suffix(".lock"))
        if release is None:
            raise AlreadyRunning(f"node {node} is already running, with the state folder {state}")
        self._release = release
        self._has_entered = False

    def enter(self, address: Address) -> None:
        """Write the record of this run.

        It replaces that of a run that crashed, so call it only once the latch record and the output
        record hold all that follows from the crash.
        """
        fields = {"host_boot": self._disk.host_boot(), "file": self._file, "address": address}
        with writing(self._state):
            write_record(self._record, self._disk, pid=os.getpid(), **fields)
        self._has_entered = True

    def leave(self) -> None:
        """Remove the record of this run, and release the lock."""
        with contextlib.suppress(OSError):  # without the lock, it means nothing
            if self._has_entered:
                self._disk.remove(self._record)
        self._release()


def has_crashed(state: Path, node: str, disk: Disk = HOST_DISK) -> bool:
    """True if the node's last run was killed. Ask only about a node that is not running."""
    with writing(state):
        return state / "nodes" / f"{node}.json" in disk.files(state / "nodes")


def first_release_crash(state: Path, node: str, disk: Disk = HOST_DISK) -> str | None:
    """Return a reason to fall back if the node may have crashed under the first release, or None.

    That release had neither a latch record nor an output record. Its node record names no file.
    """
    path = state / "nodes" / f"{node}.json"
    try:
        record = read_record(path, disk=disk)
    except (ValueError, StateError) as error:
        return f"node {node} may not have stopped cleanly: {path}: {error}"
    if record is None or isinstance(record.get("file"), str):
        return None
    return None if is_other_boot(record.get("host_boot"), disk.host_boot()) else unclean_stop(node)


def running_at(state: Path, node: str) -> Address | None:
    """Return where the node listens, or None if it is not running on this folder."""
    with contextlib.suppress(TypeError, KeyError):
        return Address(*_live_record(state, node)["address"])
    return None


def running_pid(state: Path, node: str) -> int | None:
    return _live_record(state, node).get("pid")


def _live_record(state: Path, node: str) -> dict[str, Any]:
    """Return the node's record if a process holds its lock, and otherwise an empty one."""
    path = state / "nodes" / f"{node}.json"
    with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError):
        record = read_record(path) or {}
        with path.with_suffix(".lock").open("rb") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return record
    return {}
