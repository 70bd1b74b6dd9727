"""How well the wear monitor tells changed throws from sound ones, on simulated curves.

Of real healthy throws, 1 in 1,000 had a phase's mean 14% off what was learnt, a peak 19% off, or a
time 1.7% off. The curves here scatter about that much, and the first line of each result says
how much. The shape of the real scatter is not known, so there are two: normal and heavy-tailed.
"""

import copy
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median
from typing import NamedTuple

from actors.samples import SAMPLING_INTERVAL
from pointsman.maintenance.wear.direction import Direction, Limits
from pointsman.maintenance.wear.measures import PEAK_OF, Measure, Throw
from supervisor.config.maintenance import Wear

LIMITS = Limits(Wear.learn, Wear.load, Wear.time, lag=0.03)
_RAMP = 0.01 / 6
"""The load's growth with each throw."""


class Scatter(NamedTuple):
    """The scale of each random share."""

    freedom: int | None
    """The degrees of freedom of Student's t. None for a normal distribution."""
    throw: float
    phase: float
    ripple: float
    time: float


SCATTERS = {
    "normal": Scatter(None, throw=0.026, phase=0.026, ripple=0.05, time=0.005),
    "heavy-tailed": Scatter(4, throw=0.011, phase=0.011, ripple=0.075, time=0.002),
}


class SimulatedMachine:
    """One direction of a machine with a time, a power and a shape of its own."""

    def __init__(self, seed: int, scatter: Scatter, missed: float = 0.0) -> None:
        self._random = draw = random.Random(seed)
        self._scatter = scatter
        self._missed = missed
        self._time = draw.uniform(3, 7)
        self._watts = draw.uniform(280, 900)
        self._unlocking = draw.uniform(0.1, 0.5)
        self._locking = draw.uniform(0.1, 0.5)

    def throw(self, factors: Sequence[float] = (1, 1, 1)) -> Throw:
        """Return one throw, with the power of its three phases multiplied by `factors`."""
        scatter = self._scatter
        duration = self._time * (1 + self._share(scatter.time))
        level = self._watts * (1 + self._share(scatter.throw))
        levels = [level * factor * (1 + self._share(scatter.phase)) for factor in factors]
        ripple = 0.0
        curve: list[float | None] = []
        for i in range(math.ceil(duration / SAMPLING_INTERVAL)):
            age = i * SAMPLING_INTERVAL
            done = age / duration
            shape = 1 + self._unlocking * _bump(done, 0.18) + self._locking * _bump(done, 0.88)
            ripple = 0.6 * ripple + 0.8 * self._random.gauss(0, scatter.ripple)
            watts = levels[0 if done < 0.3 else 1 if done < 0.7 else 2] * shape * (1 + ripple)
            watts += 5 * self._watts * math.exp(-((age / 0.11) ** 2))
            curve.append(None if self._random.random() < self._missed else watts)
        return Throw(duration, {"power": curve}, SAMPLING_INTERVAL)

    def _share(self, scale: float) -> float:
        share = self._random.gauss(0, scale)
        if (freedom := self._scatter.freedom) is None:
            return share
        return share / math.sqrt(self._random.gammavariate(freedom / 2, 2) / freedom)


def _bump(done: float, at: float) -> float:
    return math.exp(-((done - at) ** 2) / 0.004)


@dataclass
class Result:
    throws: int
    false_alarms: int
    """Sound throws that were odd, or with which drift began."""
    raised: int
    found: int
    """How many of the `raised` throws, which had one phase raised by 30%, gave an alarm."""
    ramps: list[float]
    """For each machine, how far its load had grown when drift was found."""
    scatter: dict[str, float]
    """What 1 in 1,000 sound throws exceeded."""


def trial(scatter: Scatter, machines: int, throws: int, *, missed: float = 0.0) -> Result:
    result = Result(machines * throws, 0, 0, 0, [], {})
    worst: dict[str, list[float]] = {"mean": [], "peak": [], "time": []}
    for seed in range(machines):
        machine = SimulatedMachine(seed, scatter, missed)
        learnt = Direction()
        for _ in range(LIMITS.learn):
            learnt.take(machine.throw(), LIMITS)
        sound = copy.deepcopy(learnt)
        for _ in range(throws):
            if _alarms(sound, machine.throw()):
                result.false_alarms += 1
            changes = sound.recent[-1]
            worst["mean"].append(max(abs(changes.get(each, 0)) for each in PEAK_OF))
            worst["peak"].append(max(abs(changes.get(each, 0)) for each in PEAK_OF.values()))
            worst["time"].append(abs(changes[Measure.TIME]))
        for factors in [(1.3, 1, 1), (1, 1.3, 1), (1, 1, 1.3)] * 5:
            result.raised += 1
            if _alarms(copy.deepcopy(learnt), machine.throw(factors)):
                result.found += 1
        result.ramps.append(_ramp(machine, learnt))
    result.scatter = {name: sorted(each)[-1 - len(each) // 1000] for name, each in worst.items()}
    return result


def _alarms(direction: Direction, throw: Throw) -> bool:
    was_drifting = bool(direction.drifting)
    direction.take(throw, LIMITS)
    finding = direction.finding(LIMITS)
    return finding is not None and not finding.throws_ago and not was_drifting


def _ramp(machine: SimulatedMachine, direction: Direction) -> float:
    factor = 1.0
    while not direction.drifting and factor < 2:
        factor += _RAMP
        direction.take(machine.throw((factor, factor, factor)), LIMITS)
    return factor - 1


def measure() -> Iterator[str]:
    for name, scatter in SCATTERS.items():
        for missed in (0.0, 0.1):
            result = trial(scatter, machines=100, throws=500, missed=missed)
            spread = ", ".join(f"{what} {share:.1%}" for what, share in result.scatter.items())
            yield f"{name} scatter, {missed:.0%} of samples missed; 1 in 1,000 is off by: {spread}"
            rate = 1000 * result.false_alarms / result.throws
            yield f"  false alarms: {result.false_alarms} in {result.throws}, {rate:.2f} in 1,000"
            yield f"  one phase 30% up: {result.found / result.raised:.1%} of {result.raised} found"
            middle = median(result.ramps)
            latest = max(result.ramps)
            yield f"  a ramp of 1% in six throws: found at +{middle:.0%}, at worst +{latest:.0%}"
