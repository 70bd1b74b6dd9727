"""Typed msgpack: every message on the bus is `[version, message]`."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import msgpack
import msgspec

VERSION = 3
"""The bus protocol's version. Nodes and tools talk only to their own."""

MAX_BYTES = 1 << 20
_MAX_ITEMS = 512

T = TypeVar("T")

_encode = msgspec.msgpack.Encoder().encode


class Message(
    msgspec.Struct, frozen=True, tag=True, array_like=True, forbid_unknown_fields=True, gc=False
):
    """Base of everything that crosses the bus."""


class Malformed(ValueError):
    """The bytes are not a message of the expected type and version."""


def pack(message: Any) -> bytes:
    return _encode((VERSION, message))


def own_unpacker(expected: type[T]) -> Callable[[bytes], T]:
    """Return a quick unpacker for what this process has packed. It checks no size or version."""
    decode = msgspec.msgpack.Decoder(tuple[int, expected]).decode  # type: ignore[valid-type]
    return lambda data: decode(data)[1]


class Unpacker(Generic[T]):
    """Unpacks a message from another process, and raises Malformed for anything else.

    It parses with `msgpack`, because msgspec cannot limit the length of lists and maps as it reads.
    """

    def __init__(self, expected: Any) -> None:
        # msgspec keeps what it learns about a type only on a Struct.
        self._holder = msgspec.defstruct("Holder", [("message", expected)], array_like=True)

    def __call__(self, data: bytes) -> T:
        if len(data) > MAX_BYTES:
            raise Malformed(f"{len(data)} bytes, and the limit is {MAX_BYTES}")
        try:
            raw = msgpack.unpackb(data, max_array_len=_MAX_ITEMS, max_map_len=_MAX_ITEMS)
            if type(raw) is not list or len(raw) != 2 or type(raw[0]) is not int:
                raise Malformed("not a bus message")
            if raw[0] != VERSION:
                raise Malformed(f"bus protocol version {raw[0]}, and this is version {VERSION}")
            holder: Any = msgspec.convert(raw[1:], self._holder, builtin_types=(bytes,))
        except (ValueError, TypeError, RecursionError, msgspec.MsgspecError) as error:
            raise Malformed(str(error)[:200] or type(error).__name__) from error
        message: T = holder.message
        return message
