"""A timeline in real time. It runs an asyncio loop, so the whole rig is one thread."""

import asyncio
from collections.abc import Callable

from pointsman.lab.testbed.timeline import Task, Timeline
from transport import clock
from transport.durations import MS, SECOND

_TICK = 4 * MS
_STALL = 20 * MS


class Interrupted(Exception):
    """The user wants the run to end."""


class RealTime(Timeline):
    """The wall clock, less the time for which the host holds this process up.

    The field cannot take an "off" then, nor the monitor see one, so that time is not the nodes'.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop, is_interrupted: Callable[[], bool]) -> None:
        super().__init__(seed=0, jitter=0)
        self._is_interrupted = is_interrupted
        self._loop = loop
        self._stalled_for = 0
        self._last_read = 0
        self._held_up: Callable[[int], None] | None = None

    def watch(self, held_up: Callable[[int], None]) -> None:
        """Begin to notice stalls of this process, and call `held_up` with the length of each."""

        def tick() -> None:
            self.at(self.now + _TICK, tick)

        self._last_read = clock.now()
        self._held_up = held_up
        tick()

    @property
    def now(self) -> int:  # type: ignore[override]  # nobody can set it
        real = clock.now()
        gap = real - self._last_read - _TICK
        self._last_read = real
        if self._held_up is not None and gap > _STALL:
            self._stalled_for += gap
            self._held_up(gap)
        return self._last_read - self._stalled_for

    def at(self, when: int, task: Task) -> None:
        if when <= self.now:
            self._loop.call_soon(task)
        else:
            self._loop.call_later((when - self.now) / SECOND, self.at, when, task)

    def soon(self) -> int:
        return self.now

    def run(self, duration: int, done: Callable[[], bool] | None = None) -> None:
        """Let time pass, and raise `Interrupted` if the user wants the run to end.

        That happens only here, so no monitor is left half updated.
        """
        if done is None:
            self.wait(duration, self._is_interrupted, interval=0.1)
        else:
            self.wait(duration, lambda: self._is_interrupted() or done())
        if self._is_interrupted():
            raise Interrupted

    def wait(self, duration: int, done: Callable[[], bool], interval: float = 0.002) -> None:
        """Let time pass even after an interruption, for work that must be finished."""

        async def until(end: int) -> None:
            while (left := (end - self.now) / SECOND) > 0 and not done():
                await asyncio.sleep(min(left, interval))

        self._loop.run_until_complete(until(self.now + duration))
