"""What actors note about movements, for diagnostics (Eu.P.2126, 2127). Nothing here decides."""

import math
from array import array
from collections.abc import Sequence
from enum import StrEnum
from typing import Any

from actors.samples import SAMPLING_INTERVAL, Load
from transport.bus.packing import Message
from transport.durations import micros
from transport.sci.telegrams import Side

MOTOR_ON = {side: f"motor on, to the {side}" for side in Side}
MOTOR_OFF = "motor off"
CONFIRMED_OFF = "outputs confirmed off"

_INTERVAL = micros(SAMPLING_INTERVAL)


class Outcome(StrEnum):
    ARRIVED = "arrived"
    TIMEOUT = "timeout"
    REVERSED = "reversed"
    STOPPED = "stopped"


class Turning(Message, frozen=True):
    side: Side
    redrive: bool
    orders: tuple[int, ...]
    """For each machine, the first order that belongs to this movement."""
    from_end_position: bool = False
    """The point stood still in the other end position, so every machine has its whole way to go."""


class Turned(Message, frozen=True):
    outcome: Outcome
    lost_drive_voltage: bool = False


class MotorOn(Message, frozen=True):
    """The start of a stroke. Its event ties the node's own clock to the time of day."""

    boot: int
    order: int
    at: int


class Stroke(Message, frozen=True):
    """One run of one motor."""

    boot: int
    order: int
    duration: int
    curves: dict[str, bytes]
    """For each field of `Load` that is measured, 32-bit floats. NaN is a missed sample."""
    began: int | None = None
    """On its node's own clock, which nobody sets. Earlier releases stored none."""


Mark = Turning | Turned | MotorOn | Stroke


class Recorder:
    """Samples one run of a motor."""

    def __init__(self, boot: int, order: int, now: int, tracks: int) -> None:
        """Each track has values of its own, and is sampled by one thread."""
        self._boot = boot
        self._order = order
        self._began = now
        self._tracks: list[list[Load | None]] = [[] for _ in range(tracks)]
        self.dues: list[int | None] = [now] * tracks

    def add(self, load: Load | None, now: int, track: int = 0) -> None:
        if (due := self.dues[track]) is not None and now >= due:
            missed = (now - due) // _INTERVAL
            self._tracks[track] += [*[None] * missed, load]
            self.dues[track] = due + (missed + 1) * _INTERVAL

    def finish(self, now: int, curve: Sequence[Load] = ()) -> Stroke:
        """`curve` is from a device that samples by itself."""
        curves: dict[str, bytes] = {}
        for samples in [list(track) for track in self._tracks if track] or [list(curve)]:
            curves |= _curves(samples)
        return Stroke(self._boot, self._order, now - self._began, curves, self._began)


def _curves(samples: Sequence[Load | None]) -> dict[str, bytes]:
    columns = zip(*[sample or Load() for sample in samples], strict=True)
    return {
        name: _floats(column)
        for name, column in zip(Load._fields, columns, strict=False)
        if any(value is not None for value in column)
    }


def _floats(values: Sequence[Any]) -> bytes:
    try:
        return array("f", values).tobytes()
    except TypeError:
        return array("f", [math.nan if value is None else value for value in values]).tobytes()
