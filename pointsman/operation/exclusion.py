"""Keeps a station and its simulation from running on one state folder at the same time.

Each `run` first takes a lock in its own state folder, and then looks at the other folder. So of
two that start together, at least one sees the other. The lock also lasts while a node restarts.
"""

import contextlib
import fcntl
from pathlib import Path

from pointsman.errors import OperationError
from supervisor.storage.disk import HOST_DISK
from supervisor.storage.folder import StateError, private_folder
from supervisor.storage.installed import running_here
from supervisor.storage.simulation import real_folder, simulated_folders

_RUNS = "runs"


def is_in_use(state: Path) -> bool:
    """True if a `run` or a node is working on this state folder."""
    return any(map(_is_locked, state.glob(f"{_RUNS}/*.lock"))) or bool(running_here(state))


def running_simulation(config: Path) -> Path | None:
    """Return the state folder of the file's simulation, if that runs."""
    with contextlib.suppress(OSError):  # another user's folder
        return next(filter(is_in_use, simulated_folders(config)), None)
    return None


def mark_in_use(state: Path, node: str | None, stack: contextlib.ExitStack) -> None:
    """Take the lock of this `run`. If that fails, the nodes fail too, and they say why."""
    name = "station.lock" if node is None else f"node {node}.lock"
    with contextlib.suppress(StateError, OSError):
        if release := HOST_DISK.claim(private_folder(state, _RUNS) / name):
            stack.callback(release)


def refuse_beside_real(state: Path) -> None:
    if is_in_use(real := real_folder(state)):
        raise OperationError(
            f"the real station is running, with the state folder {real}. "
            "Stop it before you simulate it"
        )


def _is_locked(path: Path) -> bool:
    with contextlib.suppress(FileNotFoundError), path.open("rb") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False
