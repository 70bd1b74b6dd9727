"""Spoils the bytes of a telegram, and says what bytes mean. Pure."""

from transport.sci.codec import HEADER_BYTES, IDENTIFIER_BYTES, Codec, Padding, identifier
from transport.sci.telegrams import Telegram, TelegramError

_SENDER = slice(3, 3 + IDENTIFIER_BYTES)
_OTHER_SIDE = bytes.maketrans(b"\1\2", b"\2\1")
"""Right is 1 and left is 2, in the position and in the degraded position."""


def with_sides_swapped(position: bytes) -> bytes:
    return position[:HEADER_BYTES] + position[HEADER_BYTES:].translate(_OTHER_SIDE)


def with_wrong_sender(data: bytes, padding: Padding) -> bytes:
    sender = identifier("WRONG", padding)
    if sender == data[_SENDER]:
        sender = identifier("OTHER", padding)
    return data[: _SENDER.start] + sender + data[_SENDER.stop :]


def decoded(data: bytes, receiver: Codec) -> Telegram | None:
    try:
        return receiver.decode(data)
    except TelegramError:
        return None


def describe(data: bytes, receiver: Codec) -> str:
    """Return the telegram that the receiver will read, or else the bytes."""
    return str(decoded(data, receiver) or f"{len(data)} bytes [{data.hex(' ')}]")
