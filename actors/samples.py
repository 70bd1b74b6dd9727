"""What is sampled at a point machine."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

SAMPLING_INTERVAL = 0.04
"""Seconds between two samples of a running motor (Eu.P.1416)."""


@dataclass(frozen=True, slots=True)
class Inputs:
    """One sample of a machine's contacts."""

    left: bool
    right: bool
    trailed: bool = False
    drive_voltage: bool | None = None
    """None where it is not measured."""
    operating_voltage: bool = True


shared_inputs = functools.cache(Inputs)
"""Returns one object for equal arguments. Samples then compare quickly, by their identity."""


class Load(NamedTuple):
    """What a motor draws: active current in A, and active power in W. None is not measured."""

    current_l1: float | None = None
    current_l2: float | None = None
    current_l3: float | None = None
    power: float | None = None
