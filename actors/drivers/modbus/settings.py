"""The keys of the `modbus` driver, and what they give the machine on each module."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

from actors.drivers.modbus.keys import (
    Analogue,
    Coils,
    ContactSignals,
    LifeSignKeys,
    ModuleAddress,
    Registers,
    Signal,
    UnitNumber,
    Watchdog,
    table_of,
)
from actors.drivers.modbus.pdu import Function, Request
from actors.drivers.modbus.signals import (
    Bit,
    Block,
    Contact,
    Framing,
    Line,
    Located,
    Meter,
    Unit,
    grouped,
)
from actors.drivers.wiring import Claim, InputName, check_wiring
from actors.timing import Timing
from transport.durations import SECOND, micros
from transport.sci.telegrams import Side
from transport.settings import NOT_SAFETY, Range, Resolve, Seconds, SettingError, as_written

USUAL_WATCHDOG_TIME = 1.0
"""Seconds. No built-in profile has a longer one."""

_PARITIES = {"N": "none", "E": "even", "O": "odd"}
_NO_LINE = (None, "even", 1)
"""The defaults of `baud`, `parity` and `stop_bits`."""
_PRINTED_AS = {1: "input", 3: "input_register", 4: "register"}
"""Manuals put the table in front of a number that counts from 1."""


class Track(NamedTuple):
    """Analogue values of one machine that one request reads."""

    number: int
    read: Request
    meters: list[Meter]


class LocatedMeter(NamedTuple):
    unit: Unit
    meter: Meter


class Part(NamedTuple):
    """What one machine has on one module."""

    unit: Unit
    outputs: dict[Side, Bit]
    blocks: list[Block]
    tracks: list[Track]
    settings: "ModbusSettings"

    @property
    def watchdog(self) -> Watchdog | None:
        return self.settings.watchdog if self.outputs else None

    @property
    def life_sign(self) -> LifeSignKeys | None:
        """The life sign, if this module has the contact for the left end position."""
        is_there = self.unit == self.settings.contacts["left"].unit
        return self.settings.life_sign if is_there else None

    @property
    def watchdog_time(self) -> float | None:
        """After how long the module's watchdog ends the outputs, if it is known to have one."""
        is_described = self.watchdog is not None and self.watchdog.steps
        time = self.settings.watchdog_time or (USUAL_WATCHDOG_TIME if is_described else None)
        return time if self.outputs else None


@dataclass(frozen=True, kw_only=True)
class ModbusSettings:
    protocol: Literal["tcp", "rtu-over-tcp", "rtu"] = "tcp"
    address: ModuleAddress | None = None
    device: str | None = None
    baud: Annotated[int, Range(300, 4_000_000)] | None = None
    parity: Literal["none", "even", "odd", "N", "E", "O"] = "even"
    stop_bits: Literal[1, 2] = 1
    unit: UnitNumber = 1
    profile: Annotated[str | None, NOT_SAFETY] = None
    """Only its name. What it says is in the other keys by now."""
    coils: Coils | None = None
    inputs: ContactSignals
    inverted: tuple[InputName, ...] = ()
    poll: Annotated[float, Seconds(0.001, 0.04)] = 0.01
    timeout: Annotated[float, Seconds(0.01, 60)] = 0.1
    watchdog: Watchdog | None = None
    watchdog_time: Annotated[float | None, Seconds(0.01, 60), NOT_SAFETY] = None
    life_sign: LifeSignKeys | None = None
    registers: Annotated[Registers | None, NOT_SAFETY] = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "parity", _PARITIES.get(self.parity, self.parity))
        self._check_line()
        for name, (_, bit) in self.outputs.items():
            if bit.function not in (Function.READ_COILS, Function.READ_REGISTERS):
                raise SettingError("coils", f"{name} is {bit}, which cannot be written")
        check_wiring(self, "coils", self.outputs, self.contacts, self.inverted, self._spell)
        for part in self.parts:
            if self.protocol != "tcp" and not 0 < part.unit.number < 248:
                problem = f"is {part.unit.number}, and a unit on an RTU line is from 1 to 247"
                raise SettingError("unit", problem)
            taken = {bit.read for bit in part.outputs.values()}
            for step in (*part.watchdog.arm, *part.watchdog.feed) if part.watchdog else ():
                if step.read in taken:
                    raise SettingError("watchdog", f"writes {step.place}, which drives the motor")

    @cached_property
    def outputs(self) -> dict[str, Located]:
        wired = self.coils.wired() if self.coils else {}
        return {name: self._locate(each, Function.READ_COILS) for name, each in wired.items()}

    @cached_property
    def contacts(self) -> dict[str, Located]:
        wired = self.inputs.wired()
        return {name: self._locate(each, Function.READ_INPUTS) for name, each in wired.items()}

    @cached_property
    def meters(self) -> dict[str, LocatedMeter]:
        found = {}
        registers = self.registers
        for name, each in registers.wired().items() if registers else ():
            assert registers is not None
            keys = Analogue(input_register=each) if isinstance(each, int) else each
            form = keys.format or registers.format
            scale = registers.power_scale if name == "power" else registers.current_scale
            if "float" in form and scale == Registers.current_scale:
                scale = 1.0  # a float is in amperes already
            meter = Meter(name, *table_of(keys), form, keys.offset, keys.scale or scale)
            if meter.number + meter.read.value > 0x10000:
                raise SettingError("registers", f"{name} is a float, and takes two registers")
            found[name] = LocatedMeter(self._unit(keys), meter)
        return found

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """What the machine has on each module. Modules with outputs come first."""
        wired = (*self.outputs.values(), *self.contacts.values(), *self.meters.values())
        parts = []
        slots = itertools.count()
        numbers = itertools.count()
        for unit in dict.fromkeys(unit for unit, _ in wired):
            outputs = {Side(side): bit for side, (at, bit) in self.outputs.items() if at == unit}
            contacts = [
                Contact(name, bit, name in self.inverted)
                for name, (at, bit) in self.contacts.items()
                if at == unit
            ]
            blocks = [Block(next(slots), read, tuple(each)) for read, each in grouped(contacts)]
            if outputs and not blocks:  # S4: its silence must be found like any other
                blocks = [Block(next(slots), next(iter(outputs.values())).read, ())]
            meters = grouped(meter for at, meter in self.meters.values() if at == unit)
            tracks = [Track(next(numbers), *each) for each in meters]
            parts.append(Part(unit, outputs, blocks, tracks, self))
        return tuple(parts)

    def claims(self, resolve: Resolve = as_written) -> Iterator[Claim]:
        ends = [self.contacts[side] for side in Side]
        for key, signals in (("coils", self.outputs.values()), ("inputs", ends)):
            for unit, bit in signals:
                node = " on node {node}" if isinstance(unit.line.place, str) else ""
                yield Claim(key, f"{bit} of {unit.name(resolve)}{node}")

    def warnings(self, lease: float) -> Iterator[str]:
        if self.coils and not (self.watchdog and self.watchdog.steps):
            yield (
                "has no `watchdog`: if its node dies or freezes in mid-throw, the motor runs on. "
                "Set up the module's watchdog with those keys, or with the maker's tool"
            )
        for end in ("left", "right"):
            if end in self.inverted:
                yield (
                    f'has "{end}" in `inverted`: a broken wire reads as that end position, unless '
                    "the module inverts that input too. Use a contact that closes there"
                )
        if self.timeout >= lease:
            advised = Timing(micros(lease)).start_timeout / SECOND
            yield (
                f"has timeout = {self.timeout:g}, which is not less than the lease: one lost reply "
                f"puts the point in fallback. Set it to {advised:g} or less"
            )
        numbers = [bit.number for _, bit in (*self.outputs.values(), *self.contacts.values())]
        for written in [*numbers, *(meter.number for _, meter in self.meters.values())]:
            table, number = divmod(written, 10_000)
            if table in _PRINTED_AS and number:
                yield (
                    f"uses the number {written}, which goes on the wire as it is. If it is "
                    f"from a manual that counts from {table}0001, it means "
                    f"{_PRINTED_AS[table]} = {number - 1}"
                )
                break

    def _check_line(self) -> None:
        if self.protocol == "rtu":
            if not self.device or "\0" in self.device:
                raise SettingError("device", 'is missing. Name the port, as in "/dev/ttyUSB0"')
            if self.address is not None:
                problem = 'is not for a serial port. Remove it, or set protocol = "rtu-over-tcp"'
                raise SettingError("address", problem)
        elif self.device is not None:
            raise SettingError("device", 'is for a serial port. Add protocol = "rtu"')
        elif self.address is None:
            raise SettingError("address", 'is missing. Add it, as in address = "10.0.0.5"')
        elif self.protocol == "tcp" and (self.baud, self.parity, self.stop_bits) != _NO_LINE:
            raise SettingError("protocol", 'is "tcp", which has no baud, parity or stop_bits')

    def _locate(self, signal: int | Signal, usual: Function) -> Located:
        if isinstance(signal, int):
            return Located(self._unit(None), Bit(usual, signal))
        return Located(self._unit(signal), Bit(*table_of(signal), signal.bit))

    def _unit(self, keys: Signal | Analogue | None) -> Unit:
        """Return the module that a signal is on.

        A signal's own address is on the same kind of line as the machine, or on Modbus TCP if the
        machine is on a serial port.
        """
        number = self.unit if keys is None or keys.unit is None else keys.unit
        place = (keys and keys.address) or self.address or self.device or ""
        if self.protocol == "tcp" or (self.protocol == "rtu" and place != self.device):
            return Unit(Line(Framing.TCP, place), number)
        baud = self.baud or (19_200 if self.protocol == "rtu" else 0)
        return Unit(Line(Framing(self.protocol), place, baud, self.parity, self.stop_bits), number)

    @staticmethod
    def _spell(signal: Located) -> str:
        bit = signal.bit
        return str(bit.number if bit.bit is None else bit)
