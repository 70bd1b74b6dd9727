"""Learns the normal throw of one machine to one side, and compares later throws with it. Pure.

The normal of each measure is its median over the first throws. It never follows the machine after
that, since slow wear would then go unseen. Two things are worth a warning:

- An *odd throw* has a measure beyond its allowance. A machine that scattered while it was learnt
  gets a wider allowance, up to a cap.
- *Drift* is a median of the last nine throws beyond the plain allowance. It ends only well within
  that, so that a machine at the limit does not warn again and again.
"""

from statistics import median
from typing import NamedTuple

from msgspec import Struct, field

from pointsman.maintenance.wear.condition import Summary, TrendPoint, WearState
from pointsman.maintenance.wear.measures import (
    CURRENT,
    PEAK_OF,
    POWER,
    Measure,
    Throw,
    best_curves,
    measure,
    outlines,
)

DRIFT_THROWS = 9
ODD_THROWS = 3
"""A warning of an odd throw stands until this many sound throws have followed."""
TREND_POINTS = 80
"""The points of a trend. The newer half are single throws, and the older half are averages."""

_PEAK_FACTOR = 5 / 3
_TIME_DRIFT_FACTOR = 3 / 4
_DRIFT_END_FACTOR = 2 / 3
_DEVIATIONS = 6
_WIDEST_FACTOR = 5 / 3
_MAD_TO_DEVIATION = 1.4826
_HOST_DELAY = 0.1
"""Seconds that a busy host may add to one throw. A median is spared most of that."""
_OUTLINES = 5

Changes = dict[Measure, float]
"""For each measure, the share by which it is above its normal."""


class Limits(NamedTuple):
    learn: int
    load: float
    time: float
    lag: float
    """Seconds by which the machine's arrival may be seen late: a poll and a debounce."""


class Normal(Struct, frozen=True, gc=False):
    value: float
    scatter: float
    """A robust standard deviation, as a share of the value."""


class Finding(NamedTuple):
    changes: Changes
    """The measures that are beyond their allowance."""
    throws_ago: int | None
    """0 for the last throw. None for drift."""


class Direction(Struct):
    """What is known of one direction. To rename or drop a field needs a new store version."""

    throws: int = 0
    first_time: float = 0.0
    curves: tuple[str, ...] = ()
    """The names of the curves from which the load is taken."""
    learning: dict[Measure, list[float]] = field(default_factory=dict)
    """The values so far of the measures that have no normal yet."""
    normals: dict[Measure, Normal] = field(default_factory=dict)
    outlines: dict[str, list[list[float]]] = field(default_factory=dict)
    """The outlines of the last throws, for each quantity that has no normal curve yet."""
    normal_curves: dict[str, list[float]] = field(default_factory=dict)
    recent: list[Changes] = field(default_factory=list)
    drifting: list[Measure] = field(default_factory=list)
    trend: list[TrendPoint] = field(default_factory=list)
    unmeasured: int = 0
    """How many of the last throws in a row gave no load."""

    @property
    def has_learnt(self) -> bool:
        return Measure.TIME in self.normals

    @property
    def quantity(self) -> str | None:
        """Return what the load is judged by, or None if it is not judged."""
        if not any(normal.value for name, normal in self.normals.items() if name in PEAK_OF):
            return None
        return POWER if POWER in self.curves else CURRENT

    def take(self, throw: Throw, limits: Limits) -> None:
        self.throws += 1
        self.first_time = self.first_time or throw.duration
        self._choose_curves(best_curves(throw))
        values = measure(throw, self.curves, self.first_time, limits.lag)
        self.unmeasured = 0 if values.keys() & PEAK_OF else self.unmeasured + 1
        if self.has_learnt:
            self._compare(values, limits)
        self._learn(values, limits.learn)
        self._learn_curves(throw)

    def finding(self, limits: Limits) -> Finding | None:
        """Return the drift, or else the latest odd throw, if there is either."""
        if drift := self._drift(limits):
            return Finding(drift, None)
        for ago, changes in enumerate(reversed(self.recent[-ODD_THROWS:])):
            odd = {m: by for m, by in changes.items() if abs(by) > self._odd_allowance(m, limits)}
            if odd:
                return Finding(odd, ago)
        return None

    def summary(self, limits: Limits) -> Summary:
        medians = self._medians(at_least=1)
        state = WearState.WARNING if self.finding(limits) else WearState.NORMAL
        return Summary(
            state=state if self.has_learnt else WearState.LEARNING,
            throws=self.throws,
            quantity=self.quantity,
            normal_time=self.normals[Measure.TIME].value if self.has_learnt else None,
            normal_curves=dict(self.normal_curves),
            time_change=medians.get(Measure.TIME),
            load_change=_load_change(medians),
            trend=tuple(self.trend),
        )

    def _choose_curves(self, curves: tuple[str, ...]) -> None:
        """Learn the load anew if a better curve turns up, which the first throws had missed."""
        if POWER in self.curves or (POWER not in curves and len(curves) <= len(self.curves)):
            return
        self.curves = curves
        for name in set(Measure) - {Measure.TIME}:
            self.learning.pop(name, None)
            self.normals.pop(name, None)
            for changes in self.recent:
                changes.pop(name, None)

    def _learn(self, values: dict[Measure, float], count: int) -> None:
        """Collect the values, and set each measure's normal once it has `count` of them."""
        for name, value in values.items():
            if name in self.normals:
                continue
            known = self.learning.setdefault(name, [])
            known.append(value)
            if len(known) >= count:
                self.normals[name] = _normal_of(self.learning.pop(name))

    def _learn_curves(self, throw: Throw) -> None:
        """Collect outlines, and make the normal curves of them once the time has been learnt."""
        quantities = {POWER if name == POWER else CURRENT for name in throw.curves}
        if quantities <= self.normal_curves.keys():
            return
        for quantity, outline in outlines(throw).items():
            if quantity not in self.normal_curves:
                self.outlines[quantity] = [*self.outlines.get(quantity, []), outline][-_OUTLINES:]
        if self.has_learnt:
            for quantity, known in self.outlines.items():
                self.normal_curves[quantity] = [median(each) for each in zip(*known, strict=True)]
            self.outlines = {}

    def _compare(self, values: dict[Measure, float], limits: Limits) -> None:
        changes = {
            name: round(value / normal.value - 1, 4)
            for name, value in values.items()
            if (normal := self.normals.get(name)) and normal.value  # a dead meter reads 0
        }
        self.recent = [*self.recent, changes][-DRIFT_THROWS:]
        self.drifting = list(self._drift(limits))
        self.trend.append(TrendPoint(1, changes[Measure.TIME], _load_change(changes)))
        if len(self.trend) > TREND_POINTS:
            older = range(TREND_POINTS // 2)
            i = min(older, key=lambda i: self.trend[i].throws + self.trend[i + 1].throws)
            self.trend[i : i + 2] = [_merged(self.trend[i], self.trend[i + 1])]

    def _medians(self, at_least: int) -> Changes:
        found = {}
        for name in self.normals:
            known = [changes[name] for changes in self.recent if name in changes]
            if len(known) >= at_least:
                found[name] = round(median(known), 4)
        return found

    def _drift(self, limits: Limits) -> Changes:
        if len(self.recent) < DRIFT_THROWS:
            return {}
        medians = self._medians(at_least=DRIFT_THROWS // 2 + 1)
        return {m: by for m, by in medians.items() if abs(by) > self._drift_allowance(m, limits)}

    def _odd_allowance(self, name: Measure, limits: Limits) -> float:
        plain = _plain_allowance(name, limits)
        scattered = _DEVIATIONS * self.normals[name].scatter
        allowance = min(max(plain, scattered), _WIDEST_FACTOR * plain)
        return max(allowance, self._time_floor(limits)) if name is Measure.TIME else allowance

    def _drift_allowance(self, name: Measure, limits: Limits) -> float:
        allowance = _plain_allowance(name, limits)
        if name is Measure.TIME:
            allowance = max(_TIME_DRIFT_FACTOR * allowance, self._time_floor(limits) / 3)
        return _DRIFT_END_FACTOR * allowance if name in self.drifting else allowance

    def _time_floor(self, limits: Limits) -> float:
        """Return the share of the normal time to which one throw's time is known."""
        return (limits.lag + _HOST_DELAY) / self.normals[Measure.TIME].value


def _plain_allowance(name: Measure, limits: Limits) -> float:
    if name is Measure.TIME:
        return limits.time
    return limits.load if name in PEAK_OF else _PEAK_FACTOR * limits.load


def _normal_of(values: list[float]) -> Normal:
    middle = median(values)
    deviation = _MAD_TO_DEVIATION * median(abs(value - middle) for value in values)
    return Normal(round(middle, 4), round(deviation / middle, 4) if middle else 0.0)


def _load_change(changes: Changes) -> float | None:
    return max((by for name, by in changes.items() if name in PEAK_OF), key=abs, default=None)


def _merged(one: TrendPoint, other: TrendPoint) -> TrendPoint:
    throws = one.throws + other.throws

    def mean(a: float, b: float) -> float:
        return round((a * one.throws + b * other.throws) / throws, 4)

    if one.load is None or other.load is None:
        load = other.load if one.load is None else one.load
    else:
        load = mean(one.load, other.load)
    return TrendPoint(throws, mean(one.time, other.time), load)
