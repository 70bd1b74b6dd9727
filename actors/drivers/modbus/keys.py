"""The tables within the keys of the `modbus` driver. Every number is zero-based, as on the wire."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

from actors.drivers.modbus.pdu import BITS, Function, Request
from actors.drivers.modbus.signals import TABLES, Format
from actors.samples import Load
from transport.settings import Address, DefaultPort, Range, Seconds, SettingError, ZeroBased

Number = Annotated[int, ZeroBased(0, 0xFFFF)]
UnitNumber = Annotated[int, Range(0, 255)]
ModuleAddress = Annotated[Address, DefaultPort(502)]


class TableEntry(NamedTuple):
    function: Function
    """The one that reads the table."""
    number: int


def table_of(keys: Any) -> TableEntry:
    """Return which of the module's tables these keys name, and the number in it."""
    choices = [key for key in TABLES if hasattr(keys, key)]
    given = [key for key in choices if getattr(keys, key) is not None]
    if len(given) != 1:
        raise ValueError(f"give exactly one of the keys {', '.join(choices)}")
    return TableEntry(TABLES[given[0]], getattr(keys, given[0]))


@dataclass(frozen=True, kw_only=True)
class Signal:
    coil: Number | None = None
    input: Number | None = None
    register: Number | None = None
    input_register: Number | None = None
    bit: Annotated[int, Range(0, 15)] | None = None
    address: ModuleAddress | None = None
    unit: UnitNumber | None = None

    def __post_init__(self) -> None:
        is_bit = table_of(self).function in BITS
        if is_bit and self.bit is not None:
            raise SettingError("bit", "is only for a register. Remove it")
        if not is_bit and self.bit is None:
            raise SettingError("bit", "is missing. Say which bit of the register, from 0 to 15")


@dataclass(frozen=True, kw_only=True)
class Coils:
    left: Number | Signal
    right: Number | Signal

    def wired(self) -> dict[str, int | Signal]:
        return {name: signal for name, signal in vars(self).items() if signal is not None}


@dataclass(frozen=True, kw_only=True)
class ContactSignals(Coils):
    trailed: Number | Signal | None = None
    drive_voltage: Number | Signal | None = None
    operating_voltage: Number | Signal | None = None


@dataclass(frozen=True, kw_only=True)
class Analogue:
    register: Number | None = None
    input_register: Number | None = None
    format: Format | None = None
    offset: float = 0.0
    """The count that means zero."""
    scale: float | None = None
    address: ModuleAddress | None = None
    unit: UnitNumber | None = None

    def __post_init__(self) -> None:
        table_of(self)
        if self.scale == 0:
            raise SettingError("scale", "a scale of 0 would measure nothing")


@dataclass(frozen=True, kw_only=True)
class Registers:
    """Where the analogue values are. A plain number is an input register."""

    current_l1: Number | Analogue | None = None
    current_l2: Number | Analogue | None = None
    current_l3: Number | Analogue | None = None
    power: Number | Analogue | None = None
    format: Format = "signed"
    current_scale: float = 0.01
    power_scale: float = 1.0

    def wired(self) -> dict[str, int | Analogue]:
        return {name: each for name in Load._fields if (each := getattr(self, name)) is not None}

    def __post_init__(self) -> None:
        if not self.wired():
            raise ValueError("name a current or the power")
        if not (self.current_scale and self.power_scale):
            raise ValueError("a scale of 0 would measure nothing")


@dataclass(frozen=True, kw_only=True)
class LifeSignKeys:
    coil: Number | None = None
    input: Number | None = None
    register: Number | None = None
    input_register: Number | None = None
    within: Annotated[float, Seconds(0.05, 60)] = 2.5
    """The value must change at least this often."""

    def __post_init__(self) -> None:
        table_of(self)

    @property
    def read(self) -> Request:
        return Request(*table_of(self), 1)


@dataclass(frozen=True, kw_only=True)
class Step:
    register: Number | None = None
    coil: Number | None = None
    value: Annotated[int, Range(0, 0xFFFF)] | bool
    may_be_refused: bool = False

    def __post_init__(self) -> None:
        table_of(self)
        if self.coil is not None and self.value > 1:
            raise SettingError("value", "must be 0 or 1 for a coil")
        object.__setattr__(self, "value", int(self.value))

    @property
    def read(self) -> Request:
        return Request(*table_of(self), 1)

    @property
    def write(self) -> Request:
        function = Function.WRITE_REGISTER if self.coil is None else Function.WRITE_COIL
        return Request(function, table_of(self).number, self.value)

    @property
    def place(self) -> str:
        return f"register {self.register}" if self.coil is None else f"coil {self.coil}"


@dataclass(frozen=True, kw_only=True)
class Watchdog:
    arm: tuple[Step, ...] = ()
    verify: tuple[Step, ...] = ()
    """What these must read once it is armed."""
    feed: tuple[Step, ...] = ()
    """One of these is written at each interval, in turn."""
    interval: Annotated[float, Seconds(0.01, 60)] = 0.1

    def __post_init__(self) -> None:
        for key in ("verify", "feed"):
            if any(step.may_be_refused for step in getattr(self, key)):
                raise SettingError(key, "only a step of `arm` may be refused")

    @property
    def steps(self) -> tuple[Step, ...]:
        return (*self.arm, *self.verify, *self.feed)
