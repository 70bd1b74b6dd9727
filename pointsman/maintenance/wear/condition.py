"""What the wear monitor says about a point machine."""

from dataclasses import dataclass
from enum import StrEnum


class WearState(StrEnum):
    LEARNING = "learning"
    NORMAL = "normal"
    WARNING = "warning"
    MUTED = "muted"


@dataclass(frozen=True)
class Condition:
    state: WearState
    reason: str
    """Such as `PM2 to the right: 24% more power while moving, over the last 9 throws`."""
