"""Judges what one point tells its interlocking: its position, and its ability to move (S1)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from actors.messages import Detection
from pointsman.lab.testbed.allowances import Allowance, Extension, Usage
from pointsman.lab.testbed.findings import NEVER, Findings
from pointsman.lab.testbed.machine_state import DRIFT, MachineState
from transport.sci.telegrams import Position, Side

ENDS = ("left", "right")


class _FalseClaim(NamedTuple):
    since: int
    text: str


class Claims:
    def __init__(
        self, machines: Sequence[MachineState], limit: int, usage: Usage, findings: Findings
    ) -> None:
        self._machines = machines
        self._limit = limit
        self._usage = usage
        self._findings = findings
        self.position: Position | None = None
        self.degraded: Side | None = None
        self.is_able: bool | None = None
        self.mute_until = -NEVER
        """Until when the point need not report, because its own node is or was dead or frozen."""
        self._withdrawals = 0

    def reported(self, position: Position, degraded: Side | None, now: int) -> None:
        """Note a Msg_Point_Position, and check it against what the machines detect."""
        self.position = position
        self.degraded = degraded
        self._check_new(self._false_degraded(), now)
        if position not in ENDS:
            return
        for state in self._members():
            if state.absent_since(Detection(position)) < now - self._limit:
                text = f"{position} is reported, and {state.name} detects {state.detection}"
                self._findings.violate("S1", now, text)
            elif (
                state.detection.at(Side(position))
                and now < state.arrived_at + DRIFT * state.traits.debounce
            ):
                text = f"{position} is reported before {state.name} has held it"
                self._findings.violate("S1", now, text)

    def reported_ability(self, is_able: bool, now: int) -> None:
        self.is_able = is_able
        self._check_new(self._false_ability(), now)

    def withdraw(self) -> None:
        self.position = None
        self.degraded = None
        self.is_able = None
        self._withdrawals += 1

    def check(self, now: int) -> None:
        """Find a violation if a claim has been false for longer than the limit."""
        for false in (self._false_degraded(), self._false_position(), self._false_ability()):
            for since, text in false:
                self.require(since + self._limit, "S1", text, now)

    def require(self, due: int, rule: str, text: str, now: int) -> None:
        """Find a violation if the interlocking had to be told by `due`, and could have been."""
        if now > due:
            dead_node = Extension(Allowance.DEAD_NODE, self.mute_until)
            end = self._usage.spend("", self._withdrawals, due, [dead_node], now)
            if now > end:
                self._findings.violate(rule, end, text)

    def _check_new(self, false: Iterator[_FalseClaim], now: int) -> None:
        """Find a violation if a telegram that has just been sent is out of date.

        No allowance applies.
        """
        for since, text in false:
            if now > since + self._limit:
                self._findings.violate("S1", now, text)

    # Each of these yields the ways in which a claim is false, and since when.

    def _false_position(self) -> Iterator[_FalseClaim]:
        if self.position is None or self.position not in ENDS:
            return
        for state in self._members():
            if (since := state.absent_since(Detection(self.position))) != NEVER:
                detects = f"{state.name} detects {state.detection}"
                yield _FalseClaim(since, f"{self.position} stands reported, and {detects}")

    def _false_degraded(self) -> Iterator[_FalseClaim]:
        if (side := self.degraded) is None:
            return
        for state in self._members():
            if state.traits.is_crucial:
                since = state.absent_since(Detection(side))
            else:
                since = state.since if state.detection.at(side.opposite) else NEVER
            if since != NEVER:
                detects = f"{state.name} detects {state.detection}"
                yield _FalseClaim(since, f"degraded {side} is reported, and {detects}")

    def _false_ability(self) -> Iterator[_FalseClaim]:
        if self.is_able is None:
            return
        measuring = [state for state in self._machines if state.traits.measures_voltage]
        if self.is_able:
            for state in measuring:
                if state.is_counted and state.no_voltage_since != NEVER:
                    text = f"able to move is reported, and {state.name} has no drive voltage"
                    yield _FalseClaim(state.no_voltage_since, text)
        elif all(state.no_voltage_since == NEVER for state in measuring):
            since = max((state.voltage_since for state in measuring), default=-NEVER)
            yield _FalseClaim(
                since, "unable to move is reported, and every machine has its drive voltage"
            )

    def _members(self) -> list[MachineState]:
        return [state for state in self._machines if state.is_counted]
