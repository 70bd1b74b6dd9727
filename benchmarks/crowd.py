"""The interlocking of any number of points, on one thread."""

import contextlib
import functools
import heapq
import time
from collections.abc import Callable, Iterable

from benchmarks.link_poller import LinkPoller
from pointsman.interlocking.core import InterlockingCore, Observation, Received, terms_for
from pointsman.interlocking.shell import InterlockingShell
from supervisor.config.model import PointConfig
from supervisor.node.capacity import allow_descriptors
from transport import clock
from transport.links.kinds import interlocking_end
from transport.sci.telegrams import MsgPointPosition, Position, Side


class Crowd(contextlib.AbstractContextManager["Crowd"]):
    def __init__(self, points: Iterable[PointConfig]) -> None:
        allow_descriptors(0, "")
        self._poller: LinkPoller[str] = LinkPoller()
        self._timers: list[tuple[int, str]] = []
        self.heard_at: dict[str, float] = {}
        self.pending: set[str] = set()
        """Points that have yet to report what is `wanted`."""
        self.wanted: Position | None = None
        self.shells: dict[str, InterlockingShell] = {}
        for point in points:
            core = InterlockingCore(terms_for(point))
            observe = functools.partial(self._observe, point.name)
            link = interlocking_end(point.sci, hub=self._poller.hub)
            self.shells[point.name] = InterlockingShell(core, link, observe)
            self._timers.append((0, point.name))

    def __exit__(self, *_: object) -> None:
        for shell in self.shells.values():
            shell.link.close()
        self._poller.close()

    def connect(self, patience: float = 60) -> bool:
        waiting = list(self.shells.values())

        def all_there() -> bool:
            while waiting and waiting[-1].core.position is not None:
                waiting.pop()
            return not waiting

        return self.run(patience, all_there)

    def expect(self, position: Position, points: Iterable[str] = ()) -> None:
        self.wanted = position
        self.pending = set(points or self.shells)

    def wait(self, patience: float = 5) -> bool:
        return self.run(patience, lambda: not self.pending)

    def command(self, side: Side, points: Iterable[str] = ()) -> None:
        for name in points or self.shells:
            self.shells[name].move(side)

    def run(self, seconds: float, done: Callable[[], bool] = lambda: False) -> bool:
        end = time.perf_counter() + seconds
        while not done():
            if (left := end - time.perf_counter()) <= 0:
                return False
            while self._timers and self._timers[0][0] <= clock.now():
                self._turn(heapq.heappop(self._timers)[1])
            for name in self._poller.ready(min(left, 0.005)):
                self._turn(name)
        return True

    def _turn(self, name: str) -> None:
        shell = self.shells[name]
        deadline = shell.core.deadline
        shell.turn(clock.now())
        while shell.link.has_event():
            shell.turn(clock.now())
        if shell.core.deadline not in (None, deadline):
            heapq.heappush(self._timers, (shell.core.deadline or 0, name))
        self._poller.watch(name, shell.link)

    def _observe(self, name: str, observation: Observation) -> None:
        report = observation.telegram if isinstance(observation, Received) else None
        if (
            isinstance(report, MsgPointPosition)
            and report.position is self.wanted
            and name in self.pending
        ):
            self.pending.remove(name)
            self.heard_at[name] = time.perf_counter()
