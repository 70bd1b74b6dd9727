"""The SCI-P codec of EULYNX Baseline 4. The generic telegrams are those of Eu.Doc.93."""

from transport.sci.codec import SHARED, Codec, PayloadByte, from_one
from transport.sci.telegrams import (
    ERRORS,
    CdClosePdi,
    CdReleaseForMaintenance,
    Degraded,
    MsgAbilityToMove,
    MsgMovementFailed,
    MsgPdiAvailable,
    MsgPdiNotAvailable,
    MsgPointPosition,
    MsgResetPdi,
    MsgStatusReportCompleted,
    Position,
    Reason,
)

_POSITION = from_one(
    "position", Position.RIGHT, Position.LEFT, Position.NO_END_POSITION, Position.UNINTENDED
)
_DEGRADED = PayloadByte(
    "degraded position",
    {1: Degraded.RIGHT, 2: Degraded.LEFT, 3: Degraded.NOT_DEGRADED, 0xFF: Degraded.NOT_APPLICABLE},
)


class Baseline4(Codec):
    LAYOUT = SHARED | {
        MsgPointPosition: (0x000B, (_POSITION, _DEGRADED)),
        MsgMovementFailed: (0x000C, ()),
        MsgAbilityToMove: (0x000D, (from_one("ability", True, False),)),
        MsgStatusReportCompleted: (0x0026, ()),
        CdClosePdi: (0x0027, (from_one("close reason", *Reason),)),
        CdReleaseForMaintenance: (0x0028, ()),
        MsgPdiAvailable: (0x0029, ()),
        MsgPdiNotAvailable: (0x002A, ()),
        MsgResetPdi: (0x002B, (from_one("reset reason", *ERRORS),)),
    }
    MAX_BYTES = 1024
    MIN_FRAME_BYTES = 1
    ACCEPTED_PADDINGS = ("underscore", "nul")
