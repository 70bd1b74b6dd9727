"""Reduces a throw to seven numbers: its time, and the mean and peak load of its three phases. Pure.

The phases are taken as shares of the throw's own time, so that a slower throw is still compared
like with like. A phase in which too many samples were missed has no numbers.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from enum import StrEnum
from statistics import fmean
from typing import NamedTuple

Curve = Sequence[float | None]

POWER = "power"
CURRENT = "current"

_INRUSH = 0.5
"""Seconds at the start of a throw that are left out."""
_PEAK = 0.2
"""A peak is the highest mean over so many seconds."""
_SHORT_THROW = 0.8
"""A machine that is faster than this gives too few samples for three phases."""
_BRIDGED_SAMPLES = 3
_BRIDGED_SHARE = 0.2
"""A gap of so many samples, or of this share of its phase, is bridged by a straight line."""
_OUTLINE_POINTS = 60


class Measure(StrEnum):
    """The values are stored, so they must not change."""

    TIME = "time"
    UNLOCK = "unlock"
    MOVE = "move"
    LOCK = "lock"
    UNLOCK_PEAK = "unlock_peak"
    MOVE_PEAK = "move_peak"
    LOCK_PEAK = "lock_peak"


PEAK_OF = {
    Measure.UNLOCK: Measure.UNLOCK_PEAK,
    Measure.MOVE: Measure.MOVE_PEAK,
    Measure.LOCK: Measure.LOCK_PEAK,
}


class Throw(NamedTuple):
    """One run of a machine from one end position to the other."""

    duration: float
    curves: Mapping[str, Curve]
    interval: float
    """Seconds between two samples."""


class _Span(NamedTuple):
    start: float
    end: float


def best_curves(throw: Throw) -> tuple[str, ...]:
    """Name the curves that tell most of the load. Current hardly shows a stall, and power does."""
    return (POWER,) if POWER in throw.curves else _currents(throw)


def measure(
    throw: Throw, curves: tuple[str, ...], first_time: float, lag: float
) -> dict[Measure, float]:
    """Return the numbers that the throw yields, with its load taken from these curves.

    `first_time` is the time of the machine's first throw, which settles what counts as inrush.
    `lag` is how long an output may stay on after the arrival. The motor may stand still by then.
    """
    found = {Measure.TIME: throw.duration}
    load = _load(throw, curves)
    for phase, span in _phases(throw, first_time, lag).items():
        first = math.floor(span.start / throw.interval)
        last = math.ceil(span.end / throw.interval)
        samples = _bridged([load[i] if i < len(load) else None for i in range(first, last)])
        if samples is None:
            continue
        # The samples at the ends count in part, so that the mean does not jump with the time.
        weights = [1.0] * len(samples)
        weights[0] -= span.start / throw.interval - first
        weights[-1] -= last - span.end / throw.interval
        found[phase] = fmean(samples, weights)
        width = max(1, round(_PEAK / throw.interval))
        if len(samples) > width:
            sums = [0.0, *itertools.accumulate(samples)]
            highest = max(b - a for a, b in zip(sums, sums[width:], strict=False))
            found[PEAK_OF[phase]] = highest / width
    return {name: round(value, 4) for name, value in found.items()}


def outlines(throw: Throw) -> dict[str, list[float]]:
    """Return the current and the power at evenly spread times, for drawing."""
    found = {}
    for quantity, curves in ((CURRENT, _currents(throw)), (POWER, (POWER,))):
        if samples := _bridged(_load(throw, curves)):
            step = throw.duration / throw.interval / (_OUTLINE_POINTS - 1)
            places = (min(round(i * step), len(samples) - 1) for i in range(_OUTLINE_POINTS))
            found[quantity] = [round(samples[place], 3) for place in places]
    return found


def _currents(throw: Throw) -> tuple[str, ...]:
    return tuple(sorted(name for name in throw.curves if name != POWER))


def _load(throw: Throw, curves: tuple[str, ...]) -> list[float | None]:
    """Return the mean of the curves, without its sign. It is missed wherever one of them is."""
    columns = zip(*(throw.curves.get(name, ()) for name in curves), strict=False)
    return [None if None in each else sum(map(abs, each)) / len(each) for each in columns]


def _phases(throw: Throw, first_time: float, lag: float) -> dict[Measure, _Span]:
    inrush = min(_INRUSH, 0.4 * first_time)
    end = throw.duration - lag - throw.interval
    if first_time < _SHORT_THROW:
        spans = {Measure.MOVE: _Span(inrush, min(end, first_time - lag - throw.interval))}
    else:
        spans = {
            Measure.UNLOCK: _Span(inrush, 0.3 * end),
            Measure.MOVE: _Span(max(inrush, 0.3 * end), 0.7 * end),
            Measure.LOCK: _Span(max(inrush, 0.7 * end), end),
        }
    return {name: span for name, span in spans.items() if span.end - span.start >= throw.interval}


def _bridged(samples: Curve) -> list[float] | None:
    """Fill the missed samples in. Return None if there are none to go by, or a gap is too long."""
    longest = max(_BRIDGED_SAMPLES, _BRIDGED_SHARE * len(samples))
    filled: list[float] = []
    for i, value in enumerate(samples):
        if value is None:
            continue
        if gap := i - len(filled):
            if gap > longest:
                return None
            before = filled[-1] if filled else value
            filled += [before + (value - before) * (k + 1) / (gap + 1) for k in range(gap)]
        filled.append(value)
    gap = len(samples) - len(filled)
    return filled + [filled[-1]] * gap if filled and gap <= longest else None
