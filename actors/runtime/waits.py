"""What the dispatcher's tasks wait for: a time, or input on a descriptor."""

import heapq

from actors.runtime.task import Role, Task, Watched
from transport.threads import Poller


class Waits:
    """A task has one timer that counts, at `Task.armed`. Its others are dropped when they come."""

    def __init__(self, poller: Poller) -> None:
        self.poller = poller
        self._watchers: dict[int, Task] = {}
        self._timers: dict[int, list[Task]] = {}
        """By their time, which the polls of all modules have in common."""
        self._times: list[int] = []

    def watch(self, task: Task, watched: Watched) -> None:
        """Wait for these descriptors in place of the task's former ones.

        Another thread may have closed a descriptor, and its number may be in use again.
        """
        for descriptor, *_ in task.registered:
            if self._watchers.get(descriptor) is task:
                del self._watchers[descriptor]
                self.poller.forget(descriptor)
        task.registered = watched
        for descriptor, events, *_ in watched:
            self._watchers[descriptor] = task
            self.poller.watch(descriptor, events, is_link=task.role is Role.ACTOR)

    def arm(self, task: Task, due: int) -> None:
        task.armed = due
        if due in self._timers:
            self._timers[due].append(task)
        else:
            self._timers[due] = [task]
            heapq.heappush(self._times, due)

    def take_ready(self, *, may_sleep: bool, with_links: bool) -> list[Task]:
        """Return the tasks that have input. Sleep until there is one, or until the next timer."""
        until = self._times[0] if self._times else None
        ready = self.poller.wait(until if may_sleep else 0, with_links=with_links)
        return [self._watchers[each] for each in ready if each in self._watchers]

    def take_due(self, now: int) -> list[Task]:
        """Return the tasks that are due. One that has put its time off is armed again."""
        tasks = []
        while self._times and self._times[0] <= now:
            at = heapq.heappop(self._times)
            for task in self._timers.pop(at):
                if task.armed != at:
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
