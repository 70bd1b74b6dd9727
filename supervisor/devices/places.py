"""Where an output is, with all that it takes to switch it off. The output record stores these."""

import os
from collections.abc import Hashable
from typing import Protocol

import tomli_w
from msgspec import Struct

from actors.drivers.gpio.settings import GpioSettings
from actors.drivers.modbus.pdu import Function
from actors.drivers.modbus.settings import Part
from actors.drivers.modbus.signals import Bit, Framing, Line
from supervisor.config.model import MachineConfig
from transport.sci.telegrams import Side
from transport.settings import Address


class Resolver(Protocol):
    def line(self, line: Line) -> Line | None:
        """Return the line with a numeric address or a port's real path, if that is known."""


class _Place(Struct, frozen=True, tag_field="driver", forbid_unknown_fields=True):
    pass


class ModbusPlace(_Place, frozen=True, tag="modbus"):
    protocol: Framing
    place: tuple[str, int] | str
    """A host and a port, or a serial port as the station file spells it."""
    baud: int
    parity: str
    stop_bits: int
    unit: int
    number: int
    bit: int | None
    """None for a coil."""
    timeout: float
    watchdog_time: float | None

    @property
    def line(self) -> Line:
        place = self.place if isinstance(self.place, str) else Address(*self.place)
        return Line(self.protocol, place, self.baud, self.parity, self.stop_bits)

    @property
    def signal(self) -> Bit:
        function = Function.READ_COILS if self.bit is None else Function.READ_REGISTERS
        return Bit(function, self.number, self.bit)

    def key(self, resolver: Resolver) -> Hashable:
        return ((resolver.line(self.line) or self.line).place, self.unit, self.number, self.bit)


class GpioPlace(_Place, frozen=True, tag="gpio"):
    chip: str
    line: int
    active_low: bool

    def key(self, resolver: Resolver) -> Hashable:
        return (os.path.realpath(self.chip), self.line)


class DriverPlace(_Place, frozen=True, tag="other"):
    """Both outputs of a machine with a user's driver."""

    table: str
    """The machine's keys, as TOML."""
    settings: str
    """The driver's name and its settings, however the file spells them."""
    twin: int = 0
    """Tells apart the node's machines that have the same."""

    def key(self, resolver: Resolver) -> Hashable:
        return (self.settings, self.twin)


Place = ModbusPlace | GpioPlace | DriverPlace


class Entry(Struct, frozen=True, forbid_unknown_fields=True):
    machine: str
    """The one that has used the output last."""
    place: Place


def places_of(machine: MachineConfig, resolver: Resolver, twin: int = 0) -> dict[Side, Place]:
    """Return the places of the machine's outputs. A host whose address is known is pinned to it."""
    settings = machine.settings
    if machine.modbus_parts:
        return {
            side: _modbus_place(part, bit, resolver)
            for part in machine.modbus_parts
            for side, bit in part.outputs.items()
        }
    if isinstance(settings, GpioSettings):
        lines = settings.motor.items()
        return {Side(side): GpioPlace(settings.chip, n, settings.active_low) for side, n in lines}
    if machine.driver == "sim" or not machine.drives:
        return {}
    place = DriverPlace(tomli_w.dumps(machine.table), f"{machine.driver} {settings!r}", twin)
    return dict.fromkeys(Side, place)


def _modbus_place(part: Part, bit: Bit, resolver: Resolver) -> ModbusPlace:
    line = part.unit.line
    if isinstance(line.place, Address):
        line = resolver.line(line) or line
    return ModbusPlace(
        protocol=line.framing,
        place=line.place if isinstance(line.place, str) else (line.place.host, line.place.port),
        baud=line.baud,
        parity=line.parity,
        stop_bits=line.stop_bits,
        unit=part.unit.number,
        number=bit.number,
        bit=bit.bit,
        timeout=part.settings.timeout,
        watchdog_time=part.watchdog_time,
    )
