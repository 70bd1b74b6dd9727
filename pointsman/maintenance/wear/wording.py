"""Puts what is known of a machine into plain words. Pure."""

from collections.abc import Mapping

from pointsman.maintenance.wear.direction import (
    DRIFT_THROWS,
    ODD_THROWS,
    Direction,
    Finding,
    Limits,
)
from pointsman.maintenance.wear.measures import PEAK_OF, Measure
from transport.sci.telegrams import Side

_WHILE = {Measure.UNLOCK: "unlocking", Measure.MOVE: "moving", Measure.LOCK: "locking"}
_PHASE_OF = {peak: phase for phase, peak in PEAK_OF.items()}


def reason(machine: str, directions: Mapping[Side, Direction], limits: Limits) -> str:
    """Describe these directions, and say only once what holds for both."""
    texts = {side: _describe(direction, limits) for side, direction in directions.items()}
    if len(texts) > 1 and texts[Side.LEFT] == texts[Side.RIGHT]:
        return f"{machine} to the left and to the right: {texts[Side.LEFT]}"
    return f"{machine} " + "; ".join(f"to the {side}: {text}" for side, text in texts.items())


def _describe(direction: Direction, limits: Limits) -> str:
    if not direction.has_learnt:
        return f"{direction.throws} of {max(limits.learn, direction.throws + 1)} throws learnt"
    if finding := direction.finding(limits):
        return _warning(finding, direction.quantity)
    if direction.quantity is None:
        return "time as learnt, and no load is measured"
    if direction.unmeasured >= ODD_THROWS:
        when = f"in the last {direction.unmeasured} throws"
        return f"time as learnt, but no {direction.quantity} was measured {when}"
    return f"{direction.quantity} and time as learnt"


def _warning(finding: Finding, quantity: str | None) -> str:
    """Name the phase that differs most, and the time. A peak is named only if no mean differs."""
    changes = finding.changes
    means = [name for name in changes if name in PEAK_OF]
    peaks = [name for name in changes if name in _PHASE_OF]
    parts = []
    if means or peaks:
        worst = max(means or peaks, key=lambda name: abs(changes[name]))
        what = quantity if means else f"peak {quantity}"
        phase = _WHILE[_PHASE_OF.get(worst, worst)]
        parts.append(f"{_amount(changes[worst])} {what} while {phase}")
    if Measure.TIME in changes:
        parts.append(f"{_amount(changes[Measure.TIME])} time")
    return f"{' and '.join(parts)}, {_when(finding.throws_ago)}"


def _amount(change: float) -> str:
    return f"{abs(change):.0%} {'more' if change > 0 else 'less'}"


def _when(throws_ago: int | None) -> str:
    if throws_ago is None:
        return f"over the last {DRIFT_THROWS} throws"
    return f"in one of the last {throws_ago + 1} throws" if throws_ago else "in the last throw"
