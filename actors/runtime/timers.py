"""The times at which the dispatcher's tasks want their next turns."""

import heapq
import itertools

from actors.runtime.task import Task


class Timers:
    """A task has one timer that counts, at `Task.armed`. Its others are dropped when they come."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, int, Task]] = []
        self._numbers = itertools.count()

    @property
    def next_due(self) -> int | None:
        return self._heap[0][0] if self._heap else None

    def arm(self, task: Task, due: int) -> None:
        task.armed = due
        heapq.heappush(self._heap, (due, next(self._numbers), task))

    def take_due(self, now: int) -> list[Task]:
        """Return the tasks that are due. One that has put its time off is armed again."""
        heap = self._heap
        tasks = []
        while heap and heap[0][0] <= now:
            at, _, task = heapq.heappop(heap)
            if at != task.armed:
                continue
            task.armed = None
            if not task.is_away:
                task.review()
            if task.due is None:
                continue
            if task.due > now:
                self.arm(task, task.due)
            else:
                tasks.append(task)
        return tasks
