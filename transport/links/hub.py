"""The one thread that serves every RaSTA socket and timer of the process."""

import contextlib
import heapq
import itertools
import selectors
import socket
import threading
import time
from collections.abc import Callable

from transport import clock
from transport.durations import MS, SECOND
from transport.wakeup import Wakeup

BURST = 16
"""Datagrams from one socket, or timers, before the others get their turn."""
_LONG_TURN, _PAUSE_SECONDS = 1 * MS, 0.00005
"""Without a pause, a burst of heartbeats would keep the interpreter from the node's actors."""

Task = Callable[[], None]


class _Hub:
    """Any thread may call it. A task must not raise, and may run once after it was forgotten."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._timers: list[tuple[int, int, Task]] = []
        self._numbers = itertools.count()
        self._started = False

    def watch(self, watched: socket.socket, task: Task, *, for_writing: bool = False) -> None:
        events = selectors.EVENT_WRITE if for_writing else selectors.EVENT_READ
        with self._lock:
            self._start()
            self._selector.register(watched, events, task)

    def forget(self, watched: socket.socket) -> None:
        with self._lock, contextlib.suppress(KeyError, ValueError):
            self._start()
            self._selector.unregister(watched)

    def call_at(self, deadline: int, task: Task) -> None:
        with self._lock:
            self._start()
            heapq.heappush(self._timers, (deadline, next(self._numbers), task))
            if self._timers[0][2] is task and threading.current_thread().name != "rasta":
                self._wakeup.set()

    def _start(self) -> None:
        if not self._started:
            self._selector, self._wakeup = selectors.DefaultSelector(), Wakeup()
            self._selector.register(self._wakeup.socket, selectors.EVENT_READ, self._wakeup.clear)
            threading.Thread(target=self._run, name="rasta", daemon=True).start()
            self._started = True

    def _run(self) -> None:
        while True:
            due: list[Task] = []
            with self._lock:
                timers, now = self._timers, clock.now()
                while timers and timers[0][0] <= now and len(due) < BURST:
                    due.append(heapq.heappop(timers)[2])
                wait = 0 if due else (timers[0][0] - now) / SECOND if timers else None
            # Input first: after a hold-up, what has arrived meanwhile may avert a timeout.
            ready, began = self._selector.select(wait), clock.now()
            for key, _ in ready:
                key.data()
            for task in due:
                task()
            if clock.now() > began + _LONG_TURN:
                time.sleep(_PAUSE_SECONDS)


hub = _Hub()
