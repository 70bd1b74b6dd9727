"""The queue of timed tasks that makes virtual time pass."""

import heapq
import itertools
import random
from collections.abc import Callable

Task = Callable[[], None]


class Timeline:
    now = 0

    def __init__(self, seed: int, jitter: int) -> None:
        self.random = random.Random(seed)
        self._jitter = jitter
        self._queue: list[tuple[int, int, Task]] = []
        self._numbers = itertools.count()

    def at(self, when: int, task: Task) -> None:
        heapq.heappush(self._queue, (max(when, self.now), next(self._numbers), task))

    def soon(self) -> int:
        """Return when a thread that is woken now gets to run.

        Chance decides the order of threads.
        """
        return self.now + 1 + int(self.random.random() * self._jitter)

    def run(self, duration: int, done: Callable[[], bool] | None = None) -> None:
        end = self.now + duration
        queue = self._queue
        while queue and queue[0][0] <= end:
            if done is not None and done():
                return
            self.now, _, task = heapq.heappop(queue)
            task()
        self.now = max(self.now, end)


class Alarm:
    """Runs one task at the earliest time asked for, as a thread's wait does."""

    def __init__(self, timeline: Timeline, task: Task) -> None:
        self._timeline = timeline
        self._task = task
        self._at: int | None = None

    def set(self, when: int) -> None:
        when = max(when, self._timeline.now)
        if self._at is None or when < self._at:
            self._at = when
            self._timeline.at(when, self._ring)

    def soon(self) -> None:
        self.set(self._timeline.soon())

    def _ring(self) -> None:
        if self._at is not None and self._at <= self._timeline.now:
            self._at = None
            self._task()
