"""Serves the sockets and timers of any number of RaSTA links, without ever waiting.

A node serves its own hub in turns on its dispatcher. Other links share one that has a thread.
"""

import contextlib
import functools
import heapq
import itertools
import select
import socket
import threading
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from transport import clock
from transport.durations import MS
from transport.wakeup import Wakeup

BURST = 16
"""Datagrams from one socket, or timers, before the others get their turn."""
_SLICE = MS // 2
"""No callback begins after this long, so a flood keeps a node from its devices only briefly."""

Callback = Callable[[], None]


class _Timer(NamedTuple):
    deadline: int
    number: int
    callback: Callback


class Hub:
    """Calls back when sockets are ready and timers are due.

    One thread at a time may call `serve`, and any thread the rest. A callback must neither wait nor
    raise, and may run once after `forget`.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._timers: list[_Timer] = []
        self._numbers = itertools.count()
        self._epoll = select.epoll()
        self._callbacks: dict[int, Callback] = {}
        self._waiting: deque[Callback] = deque()
        self._is_serving = False
        self._wakeup = Wakeup()
        self.watch(self._wakeup.socket, self._wakeup.clear)

    def descriptor(self) -> int:
        """Return what becomes readable when `serve` has work before the time that it gave."""
        return self._epoll.fileno()

    def serve(self) -> int | None:
        """Work for up to a slice of time, and return when more is due: 0 if the slice ran out."""
        self._is_serving = True
        is_done = self._work_until(clock.now() + _SLICE)
        with self._lock:
            self._is_serving = False
            if not is_done:
                return 0
            return self._timers[0].deadline if self._timers else None

    def watch(
        self, watched: socket.socket, callback: Callback, *, for_writing: bool = False
    ) -> None:
        self._callbacks[watched.fileno()] = callback
        with contextlib.suppress(ValueError):  # the hub is closed
            self._epoll.register(watched, select.EPOLLOUT if for_writing else select.EPOLLIN)

    def forget(self, watched: socket.socket) -> None:
        if self._callbacks.pop(watched.fileno(), None) is not None:
            with contextlib.suppress(ValueError):  # the hub is closed
                self._epoll.unregister(watched)

    def call_at(self, deadline: int, callback: Callback) -> None:
        with self._lock:
            timer = _Timer(deadline, next(self._numbers), callback)
            heapq.heappush(self._timers, timer)
            if self._timers[0] is timer and not self._is_serving:
                self._wakeup.set()

    def close(self) -> None:
        self._epoll.close()
        self._wakeup.close()

    def _work_until(self, until: int) -> bool:
        """Run callbacks until this time, and return True if none is left."""
        while clock.now() < until:
            if not self._waiting:
                self._gather()
            if not self._waiting:
                return True
            self._waiting.popleft()()
        return False

    def _gather(self) -> None:
        """Queue the input before the timers: after a hold-up, it may avert a timeout."""
        now = clock.now()
        try:
            ready = self._epoll.poll(0, BURST)
        except ValueError:  # the hub is closed
            return
        for descriptor, _ in ready:
            if (callback := self._callbacks.get(descriptor)) is not None:
                self._waiting.append(callback)
        with self._lock:
            for _ in range(BURST):
                if not self._timers or self._timers[0].deadline > now:
                    break
                self._waiting.append(heapq.heappop(self._timers).callback)


_creating = threading.Lock()


def shared_hub() -> Hub:
    """Return the hub for links outside a node. Its thread starts at the first call."""
    with _creating:
        return _shared_hub()


@functools.cache
def _shared_hub() -> Hub:
    hub = Hub()
    threading.Thread(target=_serve_for_ever, args=(hub,), name="rasta", daemon=True).start()
    return hub


def _serve_for_ever(hub: Hub) -> None:
    poll = select.poll()
    poll.register(hub.descriptor(), select.POLLIN)
    while True:
        poll.poll(clock.poll_timeout(hub.serve()))
