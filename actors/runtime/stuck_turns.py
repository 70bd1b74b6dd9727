"""Finds a turn that does not end, and gives the dispatcher a new thread."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable

from actors.runtime.task import Task
from transport.durations import MS
from transport.threads import Threads

_STUCK_AFTER = 4 * MS
_LAST_CHANCE = 2 * MS


class StuckTurns:
    def __init__(self, threads: Threads, start_thread: Callable[[], None]) -> None:
        self._threads = threads
        self._start_thread = start_thread
        self._lock = threading.Lock()
        self._lacks_thread = False
        self.current: dict[tuple[Task, int], bool] = {}
        """The turn that is under way, and when it began. Who takes it out decides who goes on."""
        self.stuck: deque[Task] = deque()
        """The tasks that the next thread has to set aside."""
        self.returned: deque[Task] = deque()
        """Those whose turn has ended after all."""

    def supervise(self) -> None:
        """Leave a turn that is stuck to its thread. Any other thread may call this."""
        for turn in self.current.copy():
            task, since = turn
            if self._threads.now() - since > _STUCK_AFTER:
                self._threads.sleep(_LAST_CHANCE)  # it may only have been paused, along with us
                if self.current.pop(turn, False):
                    self.stuck.append(task)
                    self._lacks_thread = True
        with self._lock, contextlib.suppress(RuntimeError):  # out of threads: try again next time
            if self._lacks_thread:
                self._start_thread()
                self._lacks_thread = False
