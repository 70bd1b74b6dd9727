"""Gives a node's machines and its unused outputs to the owners of their devices."""

import functools
import tomllib
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

from actors.core import Note
from actors.drivers.driver_owner import DriverOwner
from actors.drivers.gpio.driver import OffLineDriver
from actors.drivers.interface import Driver
from actors.drivers.modbus.connection_state import LATEST_REPLY
from actors.drivers.modbus.owner import Connection, ModbusOwner
from actors.drivers.modbus.reads import Attachment
from actors.drivers.modbus.signals import Line
from actors.drivers.owner import NodeView, Owner
from actors.drivers.permits import MachineIo
from supervisor.config.loading import machine_from
from supervisor.config.model import MachineConfig
from supervisor.devices.machine import HeldMachine
from supervisor.devices.output_table import Row
from supervisor.devices.owners import OwnerHost, OwnerSupervisor
from supervisor.devices.places import GpioPlace, ModbusPlace, Resolver
from transport.sci.telegrams import Side


class DeviceHost(OwnerHost, Protocol):
    @property
    def connection(self) -> Callable[[Line], Connection]: ...

    @property
    def driver(self) -> Callable[[MachineConfig], Callable[[], Driver]]: ...

    @property
    def note(self) -> Callable[[str, Note, int], None]: ...


@dataclass(eq=False)
class Device:
    """One connection, or one machine's driver."""

    line: Line | None
    supervisor: OwnerSupervisor = field(init=False)
    attachments: list[Attachment] = field(default_factory=list)
    slots: dict[MachineIo, list[int]] = field(default_factory=dict)
    """Its machines, each with the slots that this device samples."""


@dataclass
class _Wanted:
    line: Line | None
    make: Callable[[Device], Owner]
    attachments: list[Attachment] = field(default_factory=list)
    slots: dict[MachineIo, list[int]] = field(default_factory=dict)


class Wiring:
    def __init__(self, view: NodeView, host: DeviceHost, resolver: Resolver) -> None:
        self._view = view
        self._host = host
        self._resolver = resolver
        self.devices: dict[Hashable, Device] = {}
        self._unused: dict[Row, MachineIo] = {}
        self._last_owners: dict[Hashable, ModbusOwner] = {}
        """Of each line, for a while even if `apply` has left it without a machine."""

    def rewire(self, machines: Iterable[HeldMachine], unused: Iterable[Row]) -> None:
        """Have one owner for each device that these are on, and none for any other."""
        self._forget_idle_lines()
        wanted: dict[Hashable, _Wanted] = {}
        self._unused = {row: self._unused.get(row) or self._io_for(row) for row in unused}
        for row, io in self._unused.items():
            self._want_output(wanted, row, io)
        for held in machines:  # they come last, so their settings of a line count
            self._want_machine(wanted, held.config, held.io)
        for key, device in list(self.devices.items()):
            if key not in wanted or wanted[key].line != device.line:
                self.devices.pop(key).supervisor.stop()
        owners: dict[MachineIo, list[OwnerSupervisor]] = {}
        for key, each in wanted.items():
            device = self._provide(key, each)
            for io in each.slots:
                owners.setdefault(io, []).append(device.supervisor)
        for io, supervisors in owners.items():
            io.wake_owners = functools.partial(_wake, supervisors)

    def trouble_of(self, row: Row) -> str | None:
        io = self._unused.get(row)
        return io.trouble.text if io and io.trouble else None

    def close(self) -> list[Owner]:
        """Stop every owner, and return those that may still be running."""
        return [owner for each in self.devices.values() for owner in each.supervisor.stop()]

    def _forget_idle_lines(self) -> None:
        """Drop the last owner of each line that has been out of use for too long to owe a reply."""
        long_ago = self._view.now() - LATEST_REPLY - self._view.timing.lease
        self._last_owners = {
            place: owner
            for place, owner in self._last_owners.items()
            if place in self.devices or owner.due > long_ago
        }

    def _provide(self, key: Hashable, wanted: _Wanted) -> Device:
        if (device := self.devices.get(key)) is None:
            device = self.devices[key] = Device(wanted.line)
            make = functools.partial(wanted.make, device)
            device.supervisor = OwnerSupervisor(make, self._host, self._view.timing)
        device.slots = wanted.slots
        if device.attachments != wanted.attachments:
            device.attachments = wanted.attachments
            if isinstance(owner := device.supervisor.owner, ModbusOwner):
                owner.attach(device.attachments)
                owner.wake()
        return device

    def _io_for(self, row: Row) -> MachineIo:
        io = MachineIo(functools.partial(self._host.note, row.entry.machine), slots=0)
        io.outputs = {Side.LEFT: row.output}
        io.awaited_since = self._view.now()
        return io

    def _want_machine(
        self, wanted: dict[Hashable, _Wanted], machine: MachineConfig, io: MachineIo
    ) -> None:
        for part in machine.modbus_parts:
            outputs = {side: (io.outputs[side], bit) for side, bit in part.outputs.items()}
            unit = part.unit.number
            attachment = Attachment(
                io, unit, outputs, part.settings.timeout, part.watchdog_time, part
            )
            self._want_attachment(wanted, part.unit.line, attachment)
        if not machine.modbus_parts:
            self._want_driver(wanted, machine.actor, io, lambda: self._host.driver(machine)())

    def _want_output(self, wanted: dict[Hashable, _Wanted], row: Row, io: MachineIo) -> None:
        name = row.entry.machine
        match place := row.entry.place:
            case ModbusPlace():
                outputs = {Side.LEFT: (row.output, place.signal)}
                attachment = Attachment(
                    io, place.unit, outputs, place.timeout, place.watchdog_time, None
                )
                self._want_attachment(wanted, place.line, attachment)
            case GpioPlace(chip, line, active_low):
                self._want_driver(
                    wanted, name, io, lambda: OffLineDriver(chip, (line,), active_low=active_low)
                )
            case _:
                table = place.table
                self._want_driver(
                    wanted,
                    name,
                    io,
                    lambda: self._host.driver(machine_from(name, "node", tomllib.loads(table)))(),
                )

    def _want_attachment(
        self, wanted: dict[Hashable, _Wanted], named: Line, attachment: Attachment
    ) -> None:
        if (line := self._resolver.line(named)) is None:
            return

        def make(device: Device) -> Owner:
            owner = ModbusOwner(named, self._view, self._host.connection(line))
            owner.attach(device.attachments)
            if (former := self._last_owners.get(line.place)) is not None:
                owner.take_over(former)
            self._last_owners[line.place] = owner
            return owner

        each = wanted.setdefault(line.place, _Wanted(line, make))
        each.line = line
        each.make = make
        each.attachments.append(attachment)
        blocks = attachment.part.blocks if attachment.part else []
        each.slots.setdefault(attachment.io, []).extend(block.slot for block in blocks)

    def _want_driver(
        self,
        wanted: dict[Hashable, _Wanted],
        name: str,
        io: MachineIo,
        open_driver: Callable[[], Driver],
    ) -> None:
        def make(device: Device) -> Owner:
            return DriverOwner(f"the device of {name}", self._view, io, open_driver)

        wanted[io] = _Wanted(None, make, slots={io: list(range(len(io.sampled_at)))})


def _wake(supervisors: list[OwnerSupervisor]) -> None:
    for supervisor in supervisors:
        if (owner := supervisor.owner) is not None:
            owner.wake()
