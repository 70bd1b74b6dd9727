"""What the `operating_voltage` inputs of one point show, and whether that is a cycle (S5)."""

from pointsman.lab.testbed.findings import NEVER
from transport.durations import SECOND

CYCLE = 1 * SECOND
"""For how long an input must be low to clear a latch."""


class OperatingVoltage:
    def __init__(self, lease: int) -> None:
        self._lease = lease
        self.low: set[str] = set()
        """The machines whose input is low."""
        self._low_since = NEVER
        self._has_gap = False
        self.high_since = -NEVER
        """NEVER while any input is low."""

    def falls(self, machine: str, now: int) -> None:
        if not self.low:
            self._low_since = now
            self._has_gap = False
        self.low.add(machine)
        self.high_since = NEVER

    def was_not_sampled(self, machine: str, since: int, until: int) -> None:
        """Note a time in which the input was not sampled.

        Such a gap spoils the cycle if it takes more than a lease of the time that must be seen.
        """
        overlap = min(until, self._low_since + CYCLE) - max(since, self._low_since)
        if self.low == {machine} and overlap > self._lease * 11 // 10:
            self._has_gap = True

    def rises(self, machine: str, now: int) -> bool:
        """Note that the machine's input is high again.

        Return True if this ends a cycle of the supply.
        """
        self.low.discard(machine)
        if self.low:
            return False
        self.high_since = now
        # A sample is dated by its request, which may have waited in the module.
        return not self._has_gap and now - self._low_since >= CYCLE * 9 // 10
