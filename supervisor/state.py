"""The state folder: which nodes are running, and which did not stop cleanly."""

import contextlib
import fcntl
import hashlib
import json
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from transport.settings import Address

VERSION = 1
"""Of every JSON record in the folder."""

_MAX_RECORD_BYTES = 4096
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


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


class Tenancy:
    """One node's hold on the folder. Its record stands until the node stops cleanly: the latch."""

    def __init__(self, state: Path, node: str) -> None:
        self._state, self._node = state, node
        self._record = private_folder(state, "nodes") / f"{node}.json"
        with writing(state):
            self._lock = os.open(self._record.with_suffix(".lock"), os.O_RDWR | os.O_CREAT, 0o600)
        if not _lock(self._lock):
            os.close(self._lock)
            raise StateError(f"node {node} is already running, with the state folder {state}")

    def latch(self) -> str | None:
        """Why the node's points must start in FALLBACK_MODE (S5)."""
        try:
            record = read_record(self._record)
        except ValueError as error:
            return f"node {self._node} may not have stopped cleanly: {self._record}: {error}"
        if record is None:
            return None
        before, now = record.get("host_boot"), _host_boot()
        if isinstance(before, str) and now is not None and before != now:
            return None  # a reboot is a cycle of the supply
        return f"node {self._node} did not stop cleanly"

    def occupy(self, address: Address) -> None:
        with writing(self._state):
            write_record(self._record, host_boot=_host_boot(), pid=os.getpid(), address=address)

    def vacate(self, *, clean: bool) -> None:
        try:
            if clean:
                with writing(self._state):
                    self._record.unlink(missing_ok=True)
        finally:
            os.close(self._lock)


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


def _lock(descriptor: int) -> bool:
    for _ in range(10):  # `running_at` holds the lock for an instant
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        time.sleep(0.02)
    return False


def _host_boot() -> str | None:
    try:
        return _BOOT_ID.read_text().strip()
    except OSError:
        return None
