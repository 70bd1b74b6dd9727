"""Judges whether one point comes back and obeys a command, once its faults are over (S6)."""

from pointsman.lab.testbed.findings import Findings
from transport.sci.telegrams import Position, Side


class Recovery:
    def __init__(self, findings: Findings, *, confirms_position: bool) -> None:
        self._findings = findings
        self._confirms_position = confirms_position
        self.is_needed = False
        """Whether anything since the last recovery may have put the point out of service."""
        self._due: int | None = None
        self._target: Position | None = None

    @property
    def is_expected(self) -> bool:
        return self._due is not None

    def disturbed(self) -> None:
        self.is_needed = True
        self._expect_nothing()

    def expect(self, due: int) -> None:
        self._target = None
        self._due = due

    def commanded(self, side: Side) -> None:
        if self.is_expected:
            self._target = Position(side)

    def reported(self, position: Position) -> None:
        if position is self._target:
            self._recovered()

    def check(self, claim: Position | None, now: int) -> None:
        if self._due is None or now <= self._due:
            return
        if self._target is claim is not None and not self._confirms_position:
            self._recovered()
        else:
            what = f"obey the command to go {self._target}" if self._target else "come back"
            self._findings.violate("S6", self._due, f"the point did not {what}")

    def _recovered(self) -> None:
        if self.is_needed:
            self._findings.trials["S6"] += 1
        self.is_needed = False
        self._expect_nothing()

    def _expect_nothing(self) -> None:
        self._target = None
        self._due = None
