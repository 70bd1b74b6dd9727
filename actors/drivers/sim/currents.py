"""The current that a simulated three-phase machine draws."""

import functools
import math

from actors.drivers.sim.blades import Course
from actors.samples import Load
from transport.durations import SECOND

_VOLTS = 230
_INRUSH = 5.0
_RUNNING = 1.2
_SLIPPING = 1.8
_BALANCE = (1.0, 0.96, 1.03)


@functools.lru_cache(256)
def loads_of(course: Course | None, ages: range) -> tuple[Load, ...]:
    """Return the loads at these times from the motor's start. Most strokes are alike."""
    return tuple(load_of(course, age) for age in ages)


def load_of(course: Course | None, age: int) -> Load:
    """Return the load: an inrush, more to unlock and to lock, and a slipping clutch at a block."""
    if course is None:
        return Load(0.0, 0.0, 0.0, 0.0)
    seconds = age / SECOND
    done = 1 - (course.arrival - age) / course.travel
    if age >= course.stop:
        amperes = _SLIPPING + 0.06 * math.sin(40 * seconds)
    else:
        locks = math.exp(-((done - 0.12) ** 2) / 0.004) + math.exp(-((done - 0.9) ** 2) / 0.003)
        amperes = _RUNNING + 0.35 * locks + 0.02 * math.sin(23 * seconds)
        amperes *= course.stiffness
    amperes += (_INRUSH - amperes) * math.exp(-((seconds / 0.11) ** 2))
    l1, l2, l3 = (amperes * share for share in _BALANCE)
    return Load(l1, l2, l3, _VOLTS * (l1 + l2 + l3))
