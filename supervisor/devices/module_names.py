"""Keeps the names of a station's modules looked up, and finds those that lead to one output."""

from collections.abc import Iterable

from actors.drivers.modbus.signals import Line
from actors.drivers.permits import LONG_AGO
from supervisor.config.clashes import wiring_clashes
from supervisor.config.model import MachineConfig, StationConfig
from supervisor.devices.lines import LineResolver
from transport.durations import SECOND

_LOOK_UP_EVERY = 1 * SECOND


class ModuleNames:
    def __init__(self, resolver: LineResolver) -> None:
        self.resolver = resolver
        self.clashes: dict[str, str] = {}
        """The machines whose names lead to another's outputs, each with the problem."""
        self._look_up_at = LONG_AGO

    @property
    def answers(self) -> dict[str, str]:
        """The last address that was found for each host's name."""
        return self.resolver.names.answers

    def lines_of(self, machine: MachineConfig) -> list[Line | None]:
        return [self.resolver.line(part.unit.line) for part in machine.modbus_parts]

    def look_up(
        self, station: StationConfig, troubled: Iterable[Line], now: int, *, is_new: bool
    ) -> None:
        """Ask for every host of a new station. Later, ask for the unknown and the `troubled`."""
        if not is_new and now < self._look_up_at:
            return
        self._look_up_at = now + _LOOK_UP_EVERY
        lines = {part.unit.line for each in station.machines for part in each.modbus_parts}
        for line in lines:
            if not isinstance(line.place, str) and (is_new or self.resolver.line(line) is None):
                self.resolver.ask(line)
        for line in troubled:
            self.resolver.ask(line)

    def find_clashes(self, station: StationConfig) -> None:
        names = self.resolver.names
        self.clashes = {}
        for clash in wiring_clashes(station, names.resolve) if names.answers else ():
            problem = f"{clash.actor}: {clash.problem}"
            self.clashes |= dict.fromkeys((clash.actor, clash.other), problem)
