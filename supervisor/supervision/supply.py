"""What a node's machines show of a point's operating voltage, and when that is a cycle (S5)."""

from typing import NamedTuple

from actors.messages import Condition
from transport.durations import SECOND

CYCLE = 1 * SECOND
"""For how long an input must be low to count as a cycle of the supply."""


class Sampled(NamedTuple):
    """A time in which a machine was sampled without a gap, up to its last change."""

    since: int
    until: int


NEVER_SAMPLED = Sampled(0, 0)


class Conditions:
    """What the machines' running actors have last seen."""

    def __init__(self, machines: list[str]) -> None:
        self._seen: dict[str, Condition | None] = dict.fromkeys(machines)
        self._high: frozenset[str] = frozenset()
        """Those whose running actor has last seen the voltage on."""
        self._fell_at: dict[str, int] = {}
        self.cycles = 0

    def hear(self, machine: str, condition: Condition, before: Sampled, now: int) -> None:
        self._seen[machine] = condition
        if condition.operating_voltage:
            self._high |= {machine}
            fell_at = self._fell_at.pop(machine, None)
            if fell_at is not None and before.since < fell_at <= before.until - CYCLE:
                self.cycles += 1
        elif machine in self._high:
            self._high -= {machine}
            self._fell_at[machine] = now

    def interrupt(self, machine: str) -> None:
        """Forget what an actor that is down has seen, so that it is no part of a cycle."""
        self._high -= {machine}
        self._fell_at.pop(machine, None)

    @property
    def is_supplied(self) -> bool | None:
        """Whether the voltage is on. None if none has seen it off, and one has yet to look."""
        known = [each.operating_voltage for each in self._seen.values() if each is not None]
        return all(known) if False in known or len(known) == len(self._seen) else None

    @property
    def is_contradictory(self) -> bool:
        return any(each is not None and each.contradictory for each in self._seen.values())
