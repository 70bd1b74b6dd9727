"""The current that a simulated three-phase machine draws."""

import math

from actors.drivers.blades import Blades
from actors.drivers.interface import Load
from transport.clock import SECOND

_VOLTS = 230
_INRUSH, _RUNNING, _SLIPPING = 5.0, 1.2, 1.8
_BALANCE = (1.0, 0.96, 1.03)


def load_of(blades: Blades, running_for: int, now: int) -> Load:
    """Inrush, the run with more to unlock and to lock, and the clutch's slip against a block."""
    seconds, progress = running_for / SECOND, blades.progress(now)
    if blades.motor is None or not blades.inputs(now).drive_voltage:
        amperes = 0.0
    elif progress is None:
        amperes = _SLIPPING + 0.06 * math.sin(40 * seconds)
    else:
        locks = math.exp(-((progress - 0.12) ** 2) / 0.004) + math.exp(
            -((progress - 0.9) ** 2) / 0.003
        )
        amperes = _RUNNING + 0.35 * locks + 0.02 * math.sin(23 * seconds)
    if amperes:
        amperes += (_INRUSH - amperes) * math.exp(-((seconds / 0.11) ** 2))
    l1, l2, l3 = (amperes * share for share in _BALANCE)
    return Load(l1, l2, l3, _VOLTS * (l1 + l2 + l3))
