"""A process's clock, its threads and their ways of waiting.

A node does all of its waiting through `Threads`, so the simulation can run it in virtual time.
"""

import contextlib
import select
import threading
import time
from collections.abc import Callable
from typing import Any, Protocol

from transport import clock
from transport.durations import SECOND
from transport.wakeup import Wakeup

# ZeroMQ's event flags.
READABLE = 1
WRITABLE = 2


class Flag(Protocol):
    """What we use of `threading.Event`. A timeout is in seconds."""

    def set(self) -> None: ...

    def clear(self) -> None: ...

    def is_set(self) -> bool: ...

    def wait(self, timeout: float | None = None) -> bool: ...


class Lock(Protocol):
    """What we use of `threading.Lock`."""

    def acquire(self, blocking: bool = True) -> bool: ...

    def release(self) -> None: ...

    def __enter__(self) -> Any: ...

    def __exit__(self, *_: Any) -> Any: ...


class Poller(Protocol):
    """Waits for descriptors. Only `wake` may come from another thread."""

    def watch(self, descriptor: int, events: int, *, is_link: bool) -> None: ...

    def forget(self, descriptor: int) -> None: ...

    def wait(self, until: int | None, *, with_links: bool) -> list[int]:
        """Return the descriptors that are ready. Those of links are left out on request."""

    def wake(self) -> None: ...

    def close(self) -> None: ...


class Threads(Protocol):
    """The clock and the threads of a process. Times and durations are in microseconds."""

    def now(self) -> int: ...

    def sleep(self, duration: int) -> None: ...

    def start(self, name: str, work: Callable[[], object]) -> None:
        """Run `work` on a new thread. Raises RuntimeError if the process can have no more."""

    def start_for_driver(self, name: str, work: Callable[[], object]) -> None:
        """Like `start`, for work that calls a driver, which may loop or start programs."""

    def flag(self) -> Flag: ...

    def lock(self) -> Lock: ...

    def poller(self) -> Poller: ...


class RealThreads:
    now = staticmethod(clock.now)

    def sleep(self, duration: int) -> None:
        time.sleep(duration / SECOND)

    def start(self, name: str, work: Callable[[], object]) -> None:
        threading.Thread(target=work, name=name, daemon=True).start()

    def start_for_driver(self, name: str, work: Callable[[], object]) -> None:
        self.start(name, work)

    def flag(self) -> Flag:
        return threading.Event()

    def lock(self) -> Lock:
        return threading.Lock()

    def poller(self) -> Poller:
        return _Epoll()


class _Epoll:
    """A poller on epoll. Links have a set of their own, so that leaving them out costs nothing."""

    def __init__(self) -> None:
        self._wakeup = Wakeup()
        self._all = select.epoll()
        self._links = select.epoll()
        self._all.register(self._wakeup.socket, select.EPOLLIN)
        self._all.register(self._links, select.EPOLLIN)
        self._own = {self._wakeup.socket.fileno(), self._links.fileno()}

    def watch(self, descriptor: int, events: int, *, is_link: bool) -> None:
        epoll = self._links if is_link else self._all
        flags = select.EPOLLIN if events == READABLE else select.EPOLLOUT
        with contextlib.suppress(OSError, ValueError):  # another thread has closed it
            try:
                epoll.register(descriptor, flags)
            except FileExistsError:
                epoll.modify(descriptor, flags)

    def forget(self, descriptor: int) -> None:
        for epoll in (self._all, self._links):
            with contextlib.suppress(OSError):
                epoll.unregister(descriptor)

    def wait(self, until: int | None, *, with_links: bool) -> list[int]:
        timeout = 0 if until == 0 else clock.poll_timeout(until) / 1000
        ready = []
        for descriptor, _ in self._all.poll(timeout):
            if descriptor not in self._own:
                ready.append(descriptor)
            elif descriptor != self._links.fileno():
                self._wakeup.clear()
            elif with_links:
                ready += [each for each, _ in self._links.poll(0)]
        return ready

    def wake(self) -> None:
        self._wakeup.set()

    def close(self) -> None:
        self._all.close()
        self._links.close()
        self._wakeup.close()
