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


class Extension(NamedTuple):
    allowance: Allowance
    until: int
    """The deadline with this allowance and those before it."""


@dataclass(slots=True)
class Use:
    count: int = 0
    most: int = 0


class Usage:
    """How often each allowance was needed, and the most of it."""

    def __init__(self) -> None:
        self.uses = {allowance: Use() for allowance in Allowance}
        self._occasions: dict[tuple[Allowance, str], int] = {}

    def note(self, allowance: Allowance, subject: str, occasion: int, time: int) -> None:
        """Record a use. Calls in a row with the same subject and occasion count as one."""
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
                due = until
        return due

    def add(self, other: "Usage") -> None:
        for allowance, theirs in other.uses.items():
            ours = self.uses[allowance]
            ours.count += theirs.count
            ours.most = max(ours.most, theirs.most)


@dataclass(slots=True)
class _Spell:
    cause: Hashable
    time: int
    until: int


class Spells:
    """Causes that each cost some time, and last for a while."""

    def __init__(self) -> None:
        self._spells: deque[_Spell] = deque(maxlen=_REMEMBERED)

    def begin(self, cause: Hashable, time: int, until: int = NEVER) -> None:
        self._spells.append(_Spell(cause, time, until))

    def end(self, cause: Hashable, at: int) -> None:
        for spell in self._spells:
            if spell.cause == cause and spell.until == NEVER:
                spell.until = at

    def times(self, since: int) -> list[int]:
        """Return the most that each cause has cost, of those that were not over at `since`."""
        most: dict[Hashable, int] = {}
        for spell in self._spells:
            if spell.until >= since:
                most[spell.cause] = max(most.get(spell.cause, 0), spell.time)
        return list(most.values())

    def longest(self, since: int) -> int:
        return max(self.times(since), default=0)
