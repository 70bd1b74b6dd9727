"""The detection of n machines as one position (Eu.P.950)."""

from collections.abc import Sequence

from actors.messages import Detection
from transport.sci.telegrams import Degraded, Position, Side


def aggregate(detections: Sequence[Detection | None], if_trailed: Position) -> Position:
    """A function of the present states alone (R3), in which every machine counts (R4)."""
    seen = set(detections)
    if seen == {Detection.LEFT}:  # Eu.P.4555
        return Position.LEFT
    if seen == {Detection.RIGHT}:  # Eu.P.4557
        return Position.RIGHT
    if Detection.TRAILED in seen and Detection.ERROR not in seen:
        return if_trailed  # Eu.P.4558, 4560, R1
    return Position.NO_END_POSITION  # Eu.P.4556


def degradation(
    position: Position, crucial: Sequence[Detection | None], others: Sequence[Detection | None]
) -> Degraded:
    """Baseline 4: all crucial machines hold one side, and no other machine contradicts them."""
    if not others:
        return Degraded.NOT_APPLICABLE
    for side in () if position in (Position.LEFT, Position.RIGHT) else Side:
        if set(crucial) == {Detection(side)} and Detection(side.opposite) not in others:
            return Degraded(side)
    return Degraded.NOT_DEGRADED
