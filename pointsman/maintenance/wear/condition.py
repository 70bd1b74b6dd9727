"""What the wear monitor says about a point machine."""

from dataclasses import dataclass, field
from enum import StrEnum

from msgspec import Struct

from transport.sci.telegrams import Side


class WearState(StrEnum):
    LEARNING = "learning"
    NORMAL = "normal"
    WARNING = "warning"
    MUTED = "muted"


class TrendPoint(Struct, frozen=True, gc=False):
    """How far some throws in a row were from the normal, on average. 0.1 is 10% more."""

    throws: int
    time: float
    load: float | None
    """The change of load in the phase that differed most, or None if it was not measured."""


class Summary(Struct, frozen=True):
    """One direction of a machine."""

    state: WearState
    throws: int
    """How many whole throws it has made since it began to learn."""
    quantity: str | None
    """`power` or `current`. None if only the time is watched."""
    normal_time: float | None
    normal_curves: dict[str, list[float]]
    """`current` (A, the mean of the phases) and `power` (W), spread evenly over that time."""
    time_change: float | None
    """The median of the last throws, against the normal. 0.1 is 10% more."""
    load_change: float | None
    trend: tuple[TrendPoint, ...]
    """Every throw since it has learnt, oldest first."""


@dataclass(frozen=True)
class WearCondition:
    state: WearState
    reason: str
    """Such as `PM2 to the right: 24% more power while moving, over the last 9 throws`."""
    directions: dict[Side, Summary] = field(default_factory=dict)
