"""The SCI-P codec of EULYNX Baseline 3."""

from transport.sci.codec import HEADER_BYTES, SHARED, Codec, from_one
from transport.sci.telegrams import MsgPointPosition, MsgTimeout, Position

_POSITION = from_one(
    "position", Position.RIGHT, Position.LEFT, Position.NO_END_POSITION, Position.TRAILED
)


class Baseline3(Codec):
    LAYOUT = SHARED | {MsgPointPosition: (0x000B, (_POSITION,)), MsgTimeout: (0x000C, ())}
    MAX_BYTES = 128
    MIN_FRAME_BYTES = HEADER_BYTES
    ACCEPTED_PADDINGS = ("underscore",)
