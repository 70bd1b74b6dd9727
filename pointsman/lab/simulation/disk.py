"""The disk of one host, in memory. It outlasts the node's runs, and can refuse writes."""

import contextlib
import errno
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from pointsman.lab.simulation.threads import VirtualThreads


class Storage:
    def __init__(self) -> None:
        self.files: dict[Path, bytes] = {}
        self.is_full = False


class MemoryDisk:
    """One process's view of the storage. Writes take time, so a kill can fall between two."""

    def __init__(self, storage: Storage, threads: VirtualThreads) -> None:
        self._storage = storage
        self._threads = threads
        self._lock = threads.lock()
        self.has_been_full = False

    def read(self, path: Path, limit: int) -> bytes:
        if path not in self._storage.files:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
        return self._storage.files[path][:limit]

    def write(self, path: Path, data: bytes) -> None:
        self._threads.take_time(1)
        if self._storage.is_full:
            self.has_been_full = True
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self._storage.files[path] = data

    def remove(self, path: Path) -> None:
        self._threads.take_time(1)
        self._storage.files.pop(path, None)

    def files(self, folder: Path) -> list[Path]:
        return sorted(path for path in self._storage.files if path.parent == folder)

    def make_private_folder(self, state: Path, name: str) -> None:
        pass

    @contextlib.contextmanager
    def locked(self, path: Path) -> Iterator[None]:
        with self._lock:
            yield

    def claim(self, path: Path) -> Callable[[], None]:
        """Claim the node, which always succeeds: no other process of the host runs it."""
        return lambda: None

    def host_boot(self) -> str:
        return "the only boot"
