"""Where a machine's signals are on the wire: on which line, unit, table and bit."""

import math
import struct
from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import Generic, Literal, NamedTuple, Protocol, TypeVar

from actors.drivers.modbus.pdu import BITS, MAX_BITS, MAX_WORDS, Function, Request
from actors.samples import Inputs, shared_inputs
from transport.durations import SECOND
from transport.settings import Address, Resolve

Format = Literal["signed", "unsigned", "float", "float-swapped"]

TABLES = {
    "coil": Function.READ_COILS,
    "input": Function.READ_INPUTS,
    "register": Function.READ_REGISTERS,
    "input_register": Function.READ_INPUT_REGISTERS,
}
_TABLE_NAMES = {function: key.replace("_", " ") for key, function in TABLES.items()}
_START_AND_DATA_BITS = 9
_WIDEST_GAP = 16
"""Bytes. Reading that much for nothing costs no more than a second request."""


class Framing(StrEnum):
    TCP = "tcp"
    RTU_OVER_TCP = "rtu-over-tcp"
    RTU = "rtu"


class Line(NamedTuple):
    """One connection, or one serial port."""

    framing: Framing
    place: Address | str
    baud: int = 0
    parity: str = "even"
    stop_bits: int = 1

    def __str__(self) -> str:
        return str(self.place)

    @property
    def character_time(self) -> int:
        """The time for one character, or 0 if the baud rate is not known."""
        parity_bits = 0 if self.parity == "none" else 1
        bits = _START_AND_DATA_BITS + parity_bits + self.stop_bits
        return math.ceil(bits * SECOND / self.baud) if self.baud else 0

    def resolved(self, resolve: Resolve) -> "Line | None":
        place = resolve(self.place) if isinstance(self.place, Address) else self.place
        return None if place is None else self._replace(place=place)


class Unit(NamedTuple):
    """One module."""

    line: Line
    number: int

    def name(self, resolve: Resolve) -> str:
        return f"unit {self.number} at {self.line.resolved(resolve) or self.line}"


class Bit(NamedTuple):
    function: Function
    """The one that reads it."""
    number: int
    bit: int | None = None

    def __str__(self) -> str:
        table = f"{_TABLE_NAMES[self.function]} {self.number}"
        return table if self.bit is None else f"bit {self.bit} of {table}"

    @property
    def read(self) -> Request:
        return Request(self.function, self.number, 1)

    @property
    def written_by(self) -> Function:
        return Function.WRITE_COIL if self.bit is None else Function.WRITE_REGISTERS

    def level(self, values: Sequence[int], first: int) -> bool:
        """Return whether it is set in these values, which were read from `first` on."""
        return bool(values[self.number - first] >> (self.bit or 0) & 1)


class Located(NamedTuple):
    """A bit on one of a machine's modules."""

    unit: Unit
    bit: Bit


class Contact(NamedTuple):
    name: str
    bit: Bit
    is_inverted: bool

    @property
    def read(self) -> Request:
        return self.bit.read


class Meter(NamedTuple):
    """One analogue value. Its name is a field of `Load`."""

    name: str
    function: Function
    number: int
    format: Format
    offset: float
    scale: float

    def __str__(self) -> str:
        return f"{_TABLE_NAMES[self.function]} {self.number}"

    @property
    def read(self) -> Request:
        return Request(self.function, self.number, 2 if "float" in self.format else 1)

    def value(self, words: Sequence[int], first: int) -> float | None:
        own = words[self.number - first :][: self.read.value]
        data = struct.pack(f">{len(own)}H", *(own[::-1] if "swapped" in self.format else own))
        (count,) = struct.unpack(self._layout, data)
        value: float = (count - self.offset) * self.scale
        return value if abs(value) < 1e30 else None  # neither NaN nor too much for the journal

    def words(self, value: float) -> Sequence[int]:
        """Return the registers in which a simulated module shows this value."""
        count = value / self.scale + self.offset
        if "float" not in self.format:
            return [round(count) & 0xFFFF]
        own = struct.unpack(">2H", struct.pack(self._layout, count))
        return own[::-1] if "swapped" in self.format else own

    @property
    def _layout(self) -> str:
        return {"signed": ">h", "unsigned": ">H"}.get(self.format, ">f")


class Block(NamedTuple):
    """Contacts of one machine that one request samples."""

    slot: int
    """Its number among all blocks of the machine."""
    read: Request
    contacts: tuple[Contact, ...]

    def sample(self, values: Sequence[int], first: int) -> Inputs:
        levels = {name: bit.level(values, first) != flip for name, bit, flip in self.contacts}
        return shared_inputs(**{"left": False, "right": False} | levels)


class Readable(Protocol):
    @property
    def read(self) -> Request: ...


T = TypeVar("T", bound=Readable)


class Group(NamedTuple, Generic[T]):
    request: Request
    members: list[T]


def grouped(items: Iterable[T]) -> list[Group[T]]:
    """Return as few requests as will read all of the items, each with those that it reads."""
    groups: list[Group[T]] = []
    for item in sorted(items, key=lambda each: each.read):
        if groups and (request := _joined(groups[-1].request, item.read)) is not None:
            groups[-1] = Group(request, [*groups[-1].members, item])
        else:
            groups.append(Group(item.read, [item]))
    return groups


def _joined(first: Request, second: Request) -> Request | None:
    """Return one read that covers both, or None if they are too far apart."""
    if first.function is not second.function:
        return None
    is_bits = first.function in BITS
    gap = second.address - first.address - first.value
    count = max(first.value, second.address + second.value - first.address)
    if count > (MAX_BITS if is_bits else MAX_WORDS):
        return None
    if gap > (8 * _WIDEST_GAP if is_bits else _WIDEST_GAP // 2):
        return None
    return first._replace(value=count)
