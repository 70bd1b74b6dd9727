"""The file operations that a node needs, so that the simulation can give it a disk in memory."""

import contextlib
import errno
import fcntl
import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol

from supervisor.config.text import read_bytes

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class Disk(Protocol):
    """The files that a node reads and writes. Each operation raises OSError if it fails."""

    def read(self, path: Path, limit: int) -> bytes:
        """Return the file's first `limit` bytes."""

    def write(self, path: Path, data: bytes) -> None:
        """Replace the file in one step that survives a power cut. Only its owner may read it."""

    def remove(self, path: Path) -> None:
        """Remove the file if it exists. A power cut does not bring it back."""

    def files(self, folder: Path) -> list[Path]:
        """List the folder in order of name. One that does not exist is empty."""

    def make_private_folder(self, state: Path, name: str) -> None:
        """Create the folder `name` in the state folder, for its owner alone."""

    def locked(self, path: Path) -> AbstractContextManager[None]:
        """Wait until no other process or thread holds this lock file, and hold it."""

    def claim(self, path: Path) -> Callable[[], None] | None:
        """Take this lock file, and return what releases it. None if another process has it."""

    def host_boot(self) -> str | None:
        """Return a text that changes with each boot of the host, if there is one."""


class HostDisk:
    """The real file system."""

    read = staticmethod(read_bytes)

    def write(self, path: Path, data: bytes) -> None:
        draft = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            with open(draft, "wb", opener=_open_private) as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        _sync_folder(path.parent)

    def remove(self, path: Path) -> None:
        with contextlib.suppress(FileNotFoundError):
            path.unlink()
            _sync_folder(path.parent)

    def files(self, folder: Path) -> list[Path]:
        try:
            return sorted(folder.iterdir())
        except (FileNotFoundError, NotADirectoryError):
            return []

    def make_private_folder(self, state: Path, name: str) -> None:
        _make_folder(state, 0o700)
        # A folder that holds other things is not ours to lock up.
        if state.stat().st_uid == os.geteuid() and not any(state.iterdir()):
            state.chmod(0o700)
        _make_folder(state / name, 0o700)

    @contextlib.contextmanager
    def locked(self, path: Path) -> Iterator[None]:
        with open(path, "wb", opener=_open_private) as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def claim(self, path: Path) -> Callable[[], None] | None:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        for _ in range(10):  # a tool that looks whether the node runs holds it for an instant
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return lambda: os.close(descriptor)
            time.sleep(0.02)
        os.close(descriptor)
        return None

    def host_boot(self) -> str | None:
        try:
            return _BOOT_ID.read_text().strip()
        except OSError:
            return None


HOST_DISK: Disk = HostDisk()


def _open_private(name: str, flags: int) -> int:
    return os.open(name, flags, 0o600)


def _make_folder(path: Path, mode: int) -> None:
    if not path.is_dir():
        if not path.parent.exists():
            _make_folder(path.parent, 0o777)
        path.mkdir(mode=mode, exist_ok=True)
        with contextlib.suppress(PermissionError):  # a parent that we may write to, but not read
            _sync_folder(path.parent)


def _sync_folder(path: Path) -> None:
    """Save the folder's entries to disk. Syncing a file does not save its name."""
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # a file system that cannot sync folders
            raise
    finally:
        os.close(descriptor)
