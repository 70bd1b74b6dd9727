"""The current that a simulated three-phase machine draws."""

import functools
import math

from actors.drivers.blades import Blades, FieldFault
from actors.drivers.interface import Load
from transport.clock import MS

_VOLTS = 230
_INRUSH, _RUNNING, _SLIPPING = 5.0, 1.2, 1.8
_BALANCE = (1.0, 0.96, 1.03)


def loads_of(blades: Blades, began: int, instants: range) -> list[Load]:
    """For a motor that was switched on at `began`, if nobody interferes during `instants`."""
    if blades.motor is None or FieldFault.NO_VOLTAGE in blades.faults:
        return [Load(0.0, 0.0, 0.0, 0.0)] * len(instants)
    return [
        _load((now - began) // MS, None if share is None else round(100 * share))
        for now, share in zip(instants, blades.progress(instants), strict=True)
    ]


@functools.lru_cache(4096)
def _load(milliseconds: int, percent: int | None) -> Load:
    """Inrush, the run with more to unlock and to lock, and the clutch's slip against a block."""
    seconds = milliseconds / 1000
    if percent is None:
        amperes = _SLIPPING + 0.06 * math.sin(40 * seconds)
    else:
        locks = math.exp(-((percent - 12) ** 2) / 40) + math.exp(-((percent - 90) ** 2) / 30)
        amperes = _RUNNING + 0.35 * locks + 0.02 * math.sin(23 * seconds)
    amperes += (_INRUSH - amperes) * math.exp(-((seconds / 0.11) ** 2))
    l1, l2, l3 = (amperes * share for share in _BALANCE)
    return Load(l1, l2, l3, _VOLTS * (l1 + l2 + l3))
