"""What the monitor grants beyond a safety rule, and how much of that is used.

docs/safety.md states each allowance. One applies to a deadline only if its cause was present
between the event that set the deadline and now.
"""

from collections import deque
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from pointsman.lab.testbed.findings import NEVER

_REMEMBERED = 64


class Allowance(StrEnum):
    SLOW_MODULE = "slow module"
    LOST_REQUEST = "lost request"
    SHARED_LINE = "shared line"
    DEAD_CONNECTION = "dead connection"
    STRAY_OUTPUT = "stray output"
    WATCHDOG = "watchdog"
    NO_WATCHDOG = "no watchdog"
    REFUSED_WRITES = "refused writes"
    SILENCE = "silence"
    LATE_NEWS = "late news"
    DEAD_NODE = "dead node"
    DELAYS = "delays"


CAUSES = {
    Allowance.SLOW_MODULE: "A module is slow to answer.",
    Allowance.LOST_REQUEST: "A request to a module, or its reply, is lost.",
    Allowance.SHARED_LINE: "Another unit of the same RTU line does not answer.",
    Allowance.DEAD_CONNECTION: "A Modbus connection carries nothing more, and nobody is told.",
    Allowance.STRAY_OUTPUT: "An output comes on by itself, and has to be found.",
    Allowance.WATCHDOG: "No node can reach the module, so its own watchdog stops the motor.",
    Allowance.NO_WATCHDOG: "No node can reach the output, and no watchdog guards it.",
    Allowance.REFUSED_WRITES: "A module refuses writes, so its own watchdog stops the motor.",
    Allowance.SILENCE: "The node keeps silent, so that the module's watchdog expires.",
    Allowance.LATE_NEWS: "A fault holds up news that one machine needs of another.",
    Allowance.DEAD_NODE: "The point's own node is dead or frozen, and can report nothing.",
    Allowance.DELAYS: "Delays together use up the point's lease, so it may fall back.",
}


class Extension(NamedTuple):
    allowance: Allowance
    until: int
    """The deadline with this allowance and those before it."""


@dataclass(slots=True)
class AllowanceUse:
    count: int = 0
    most: int = 0


class Usage:
    """How often each allowance was needed, and the most of it."""

    def __init__(self) -> None:
        self.uses = {allowance: AllowanceUse() for allowance in Allowance}
        self._occasions: dict[tuple[Allowance, str], int] = {}
        self._spent_at: dict[Allowance, int] = {}

    def note(self, allowance: Allowance, subject: str, occasion: int, time: int) -> None:
        """Record a use of an allowance.

        Calls in a row with the same subject and occasion count as one.
        """
        use = self.uses[allowance]
        use.most = max(use.most, time)
        if self._occasions.get((allowance, subject)) != occasion:
            self._occasions[allowance, subject] = occasion
            use.count += 1

    def spend(
        self, subject: str, occasion: int, due: int, extensions: Iterable[Extension], now: int
    ) -> int:
        """Record what `now` needs of each extension, and return the extended deadline."""
        for allowance, until in extensions:
            if until > due:
                if now > due:
                    self.note(allowance, subject, occasion, min(now, until) - due)
                    self._spent_at[allowance] = now
                due = until
        return due

    def spent_since(self, since: int) -> list[Allowance]:
        """Return the allowances that have put a deadline off after that time."""
        return [each for each in Allowance if self._spent_at.get(each, -NEVER) > since]

    def add(self, other: "Usage") -> None:
        for allowance, theirs in other.uses.items():
            ours = self.uses[allowance]
            ours.count += theirs.count
            ours.most = max(ours.most, theirs.most)


@dataclass(slots=True)
class _Cost:
    cause: Hashable
    time: int
    until: int


class TimeCosts:
    """The time that each of several faults adds to a deadline, and until when that fault lasts."""

    def __init__(self) -> None:
        self._costs: deque[_Cost] = deque(maxlen=_REMEMBERED)

    def begin(self, cause: Hashable, time: int, until: int = NEVER) -> None:
        self._costs.append(_Cost(cause, time, until))

    def end(self, cause: Hashable, at: int) -> None:
        for cost in self._costs:
            if cost.cause == cause and cost.until == NEVER:
                cost.until = at

    def times(self, since: int) -> list[int]:
        """Return the most that each cause has cost, of those that were not over at `since`."""
        most: dict[Hashable, int] = {}
        for cost in self._costs:
            if cost.until >= since:
                most[cost.cause] = max(most.get(cost.cause, 0), cost.time)
        return list(most.values())

    def longest(self, since: int) -> int:
        return max(self.times(since), default=0)
