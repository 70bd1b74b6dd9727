"""Whether the delays that touch a point use up its lease, so that it may fall back."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

from pointsman.lab.testbed.allowances import TimeCosts
from pointsman.lab.testbed.findings import NEVER
from pointsman.lab.testbed.machine_state import MachineState


class Delay(NamedTuple):
    cause: Hashable
    """Delays add up only if their causes differ."""
    time: int
    """How much older it makes the newest sample or heartbeat."""
    interval: int = 0
    """How old that may be without the delay. Only the longest interval counts."""
    is_on_bus: bool = False
    """True if the delay also holds up the news of a failure."""


class Delays:
    def __init__(self, lease: int, limit: int) -> None:
        self._lease = lease
        self._limit = limit
        self.scheduling = lease // 4
        """The part of a lease that the host may take to run the threads."""
        self._times = TimeCosts()
        self._intervals = TimeCosts()
        self._on_bus = TimeCosts()

    def begin(self, delay: Delay, until: int = NEVER) -> None:
        self._times.begin(delay.cause, delay.time, until)
        self._intervals.begin(delay.cause, delay.interval, until)
        if delay.is_on_bus:
            self._on_bus.begin(delay.cause, delay.time, until)

    def end(self, cause: Hashable, at: int) -> None:
        for costs in (self._times, self._intervals, self._on_bus):
            costs.end(cause, at)

    def total(self, since: int) -> int:
        return sum(self._times.times(since)) + self._intervals.longest(since)

    def excuse(self, now: int, machines: Iterable[MachineState]) -> int | None:
        """Return the sum of the delays if it explains a fallback that is seen now."""
        since = now - self._limit
        since -= self._on_bus.longest(since)
        total = self.total(since) + max(each.switching_time(since) for each in machines)
        return total if total >= self._lease - self.scheduling else None
