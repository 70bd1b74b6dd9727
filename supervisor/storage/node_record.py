"""Which nodes are running on a state folder, and which did not stop cleanly."""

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


class NodeRecord:
    """One node's hold on the folder. Its record stands until the node stops cleanly."""

    def __init__(self, state: Path, node: str, file: str = "", disk: Disk = HOST_DISK) -> None:
        """`file` is the station file, as the latch record spells it."""
        self._state = state
        self._node = node
        self._file = file
        self._disk = disk
        self._fields: dict[str, Any] = {}
        self._record = private_folder(state, "nodes", disk) / f"{node}.json"
        with writing(state):
            release = disk.claim(self._record.with_suffix(".lock"))
        if release is None:
            raise StateError(f"node {node} is already running, with the state folder {state}")
        self._release = release

    def latch(self) -> str | None:
        """Why all of the node's points must start in FALLBACK_MODE (S5)."""
        try:
            record = read_record(self._record, disk=self._disk)
        except ValueError as error:
            return f"node {self._node} may not have stopped cleanly: {self._record}: {error}"
        if record is None or is_other_boot(record.get("host_boot"), self._disk.host_boot()):
            return None
        # Another file's points are in the latch record. An earlier release named no file.
        file = record.get("file")
        return None if isinstance(file, str) and file != self._file else unclean_stop(self._node)

    def enter(self, address: Address) -> None:
        self._fields = {"host_boot": self._disk.host_boot(), "file": self._file, "address": address}
        with writing(self._state):
            write_record(self._record, self._disk, pid=os.getpid(), **self._fields)

    def leave(self, *, clean: bool, outputs_off: bool = False) -> None:
        """`outputs_off` is for a stop that confirmed them, and yet does not count as clean."""
        try:
            with writing(self._state):
                if clean:
                    self._disk.remove(self._record)
                elif outputs_off:
                    write_record(
                        self._record, self._disk, pid=os.getpid(), outputs_off=True, **self._fields
                    )
        finally:
            self._release()


def outputs_unconfirmed(state: Path, node: str, disk: Disk = HOST_DISK) -> bool:
    """Whether the node's last run on this folder has yet to confirm that its outputs are off."""
    try:
        record = read_record(state / "nodes" / f"{node}.json", disk=disk)
    except (ValueError, StateError):
        return True
    return record is not None and record.get("outputs_off") is not True


def running_at(state: Path, node: str) -> Address | None:
    """Where the node listens, if it runs on this folder."""
    with contextlib.suppress(TypeError, KeyError):
        return Address(*_live_record(state, node)["address"])
    return None


def running_pid(state: Path, node: str) -> int | None:
    return _live_record(state, node).get("pid")


def _live_record(state: Path, node: str) -> dict[str, Any]:
    path = state / "nodes" / f"{node}.json"
    with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError):
        record = read_record(path) or {}
        with path.with_suffix(".lock").open("rb") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return record
    return {}
