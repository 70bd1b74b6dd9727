"""A timeline in real time. It runs an asyncio loop, so the whole rig is one thread."""

import asyncio
from collections.abc import Callable

from pointsman.testbed.timeline import Task, Timeline
from transport import clock
from transport.clock import SECOND


class RealTime(Timeline):
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop

    @property
    def now(self) -> int:  # type: ignore[override]  # nobody can set it
        return clock.now()

    def at(self, when: int, task: Task) -> None:
        if when <= self.now:
            self._loop.call_soon(task)
        else:
            self._loop.call_later((when - self.now) / SECOND, self.at, when, task)

    def soon(self) -> int:
        return self.now

    def run(self, duration: int, done: Callable[[], bool] | None = None) -> None:
        async def wait(end: int) -> None:
            while (left := (end - self.now) / SECOND) > 0 and not (done and done()):
                await asyncio.sleep(left if done is None else min(left, 0.002))

        self._loop.run_until_complete(wait(self.now + duration))
