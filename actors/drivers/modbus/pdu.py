"""The requests that Pointsman makes, as bytes, and what each part of a reply must be."""

import functools
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from msgspec import Struct

from actors.drivers.interface import DriverError


class Function(IntEnum):
    READ_COILS = 1
    READ_INPUTS = 2
    READ_REGISTERS = 3
    READ_INPUT_REGISTERS = 4
    WRITE_COIL = 5
    WRITE_REGISTER = 6
    WRITE_COILS = 15
    WRITE_REGISTERS = 16
    """Always of a single register."""


class ExceptionCode(IntEnum):
    """The exception codes that mean something to us."""

    FUNCTION = 1
    ADDRESS = 2
    VALUE = 3
    FAILURE = 4
    ACKNOWLEDGED = 5
    BUSY = 6
    NO_PATH = 10
    NO_ANSWER = 11


PASSING = frozenset(
    {ExceptionCode.ACKNOWLEDGED, ExceptionCode.BUSY, ExceptionCode.NO_PATH, ExceptionCode.NO_ANSWER}
)
"""These say nothing of the request, or of the module's state."""
FROM_GATEWAY = (ExceptionCode.NO_PATH, ExceptionCode.NO_ANSWER)
"""With these, a gateway says that its unit has not answered."""

BITS = (Function.READ_COILS, Function.READ_INPUTS)
READS = (*BITS, Function.READ_REGISTERS, Function.READ_INPUT_REGISTERS)
MAX_BITS = 2000
"""In one request."""
MAX_WORDS = 125

_ON = 0xFF00
_ONE_REGISTER = struct.Struct(">BHHBH")
_REQUEST = struct.Struct(">BHH")


class Request(NamedTuple):
    function: Function
    address: int
    value: int
    """How many to read, or what to write."""

    @property
    def is_write(self) -> bool:
        return self.function >= Function.WRITE_COIL


class WriteCoils(NamedTuple):
    function: Function
    address: int
    value: tuple[bool, ...]
    """For each coil of the run, whether it is to be on."""

    @property
    def is_write(self) -> bool:
        return True


AnyRequest = Request | WriteCoils


class Frame(Struct, frozen=True, gc=False):
    number: int
    unit: int
    pdu: bytes


Answer = Sequence[int] | int
"""The values that were read, or an exception code."""


@functools.lru_cache(4096)
def encode_request(request: AnyRequest) -> bytes:
    if isinstance(request, WriteCoils):
        data = _packed(request.value)
        head = _REQUEST.pack(request.function, request.address, len(request.value))
        return head + bytes([len(data)]) + data
    function, address, value = request
    if function is Function.WRITE_REGISTERS:
        return _ONE_REGISTER.pack(function, address, 1, 2, value)
    return _REQUEST.pack(function, address, value * (_ON if function is Function.WRITE_COIL else 1))


def reply_size(request: AnyRequest) -> int:
    """Return the length of the PDU that answers this request."""
    if isinstance(request, WriteCoils) or request.is_write:
        return _REQUEST.size
    function, _, count = request
    return 2 + ((count + 7) // 8 if function in BITS else 2 * count)


@functools.lru_cache(4096)
def decode_answer(request: AnyRequest, pdu: bytes) -> Answer:
    """Return what a reply says. Raise `DriverError` if it does not fit the request.

    Equal bytes give the very same answer, so a poll that finds nothing new costs no decoding.
    """
    function = request.function
    if len(pdu) == 2 and pdu[0] == function | 0x80:
        return pdu[1]
    if pdu[:1] != bytes([function]):
        raise DriverError(f"function {pdu[0] if pdu else 'missing'}, expected {function}")
    if isinstance(request, WriteCoils) or request.is_write:
        if pdu != (echo := encode_request(request)[: _REQUEST.size]):
            raise DriverError(f"the echo {pdu.hex(' ')}, expected {echo.hex(' ')}")
        return ()
    size = reply_size(request) - 2
    if len(pdu) != 2 + size or pdu[1] != size:
        raise DriverError(f"{max(0, len(pdu) - 2)} bytes of data, expected {size}")
    if function in BITS:
        bits = int.from_bytes(pdu[2:], "little")
        return tuple(bits >> i & 1 for i in range(request.value))
    return struct.unpack(f">{request.value}H", pdu[2:])


def decode_request(pdu: bytes) -> AnyRequest | None:
    """Return the request, as a simulated module reads it, or None for an unknown function."""
    if len(pdu) == _ONE_REGISTER.size and pdu[0] == Function.WRITE_REGISTERS:
        return Request(Function.WRITE_REGISTERS, *_ONE_REGISTER.unpack(pdu)[1::3])
    if len(pdu) > _REQUEST.size + 1 and pdu[0] == Function.WRITE_COILS:
        _, address, count = _REQUEST.unpack_from(pdu)
        bits = int.from_bytes(pdu[_REQUEST.size + 1 :], "little")
        levels = tuple(bool(bits >> i & 1) for i in range(min(count, MAX_BITS)))
        return WriteCoils(Function.WRITE_COILS, address, levels)
    if len(pdu) != _REQUEST.size or not Function.READ_COILS <= pdu[0] <= Function.WRITE_REGISTER:
        return None
    code, address, value = _REQUEST.unpack(pdu)
    return Request(Function(code), address, value == _ON if code == Function.WRITE_COIL else value)


def encode_answer(request: AnyRequest, answer: Answer) -> bytes:
    if isinstance(answer, int):
        return bytes([request.function | 0x80, answer])
    if request.is_write:
        return encode_request(request)[: _REQUEST.size]
    is_bits = request.function in BITS
    data = _packed(answer) if is_bits else struct.pack(f">{len(answer)}H", *answer)
    return bytes([request.function, len(data)]) + data


def _packed(bits: Sequence[int]) -> bytes:
    number = sum(bit << i for i, bit in enumerate(bits))
    return number.to_bytes((len(bits) + 7) // 8, "little")
