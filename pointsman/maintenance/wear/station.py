"""The wear of all of a station's machines, and which of its turns tell anything about that."""

from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

from actors.drivers.modbus.settings import ModbusSettings
from actors.turns import Outcome
from pointsman.maintenance.turns import Turn
from pointsman.maintenance.wear.direction import Limits
from pointsman.maintenance.wear.machine import Machine, Orders, Record, TurnId
from pointsman.maintenance.wear.measures import Throw
from supervisor.config.checksums import machine_wiring
from supervisor.config.model import MachineConfig, StationConfig


class News(NamedTuple):
    machine: str
    time: float
    text: str


class StationWear:
    def __init__(self, station: StationConfig, records: Mapping[str, Record], now: float) -> None:
        self.machines: dict[str, Machine] = {}
        """The machines that drive, under names such as `W1/PM1`."""
        self.changed: set[str] = set()
        """The machines whose records have changed. Whoever reads this or the news clears it."""
        self.news: list[News] = []
        wear = station.maintenance.wear
        for point in station.points.values():
            for config in (each for each in point.machines if each.drives):
                wiring = machine_wiring(point, config.name).hex()
                limits = Limits(wear.learn, wear.load, wear.time, _lag(config))
                machine = Machine(config.name, limits, records.get(config.actor, Record(wiring)))
                self.machines[config.actor] = machine
                if news := machine.rewire(wiring):
                    self._note(config.actor, now, news)

    def obey(self, orders: Mapping[str, Orders], now: float) -> None:
        for name, each in orders.items():
            if (machine := self.machines.get(name)) and machine.record.orders != each:
                self._note(name, now, machine.obey(each, now))

    def take(self, turn: Turn, now: float) -> None:
        """Give each machine its throw, if it went from end position to end position in one run."""
        self._take(turn, self.machines, now)

    def catch_up(self, turns: Iterable[Turn], now: float) -> None:
        """Take those of the journal's last turns that an earlier process did not get to save.

        A machine that has taken no turn gets none, because they may be of an earlier wiring.
        """
        for turn in turns:
            names = (f"{turn.point}/{motor.machine}" for motor in turn.motors)
            self._take(turn, [name for name in names if self._has_missed(name, turn)], now)

    def _has_missed(self, name: str, turn: Turn) -> bool:
        last = self.machines[name].record.last_turn if name in self.machines else None
        return last is not None and last.number < (turn.number or 0)

    def _take(self, turn: Turn, machines: Container[str], now: float) -> None:
        if turn.outcome is not Outcome.ARRIVED or not turn.from_end_position:
            return
        turn_id = TurnId(turn.number or 0, turn.started)
        for motor in turn.motors:
            name = f"{turn.point}/{motor.machine}"
            if name in machines and motor.runs == 1 and motor.duration:
                throw = Throw(motor.duration, motor.curves, turn.sampling_interval)
                news = self.machines[name].take(turn.side, throw, turn_id, now)
                self._note(name, turn.started + (motor.delay or 0) + motor.duration, news)

    def _note(self, machine: str, at: float, texts: Iterable[str]) -> None:
        self.changed.add(machine)
        self.news += [News(machine, at, text) for text in texts]


def _lag(machine: MachineConfig) -> float:
    poll = machine.settings.poll if isinstance(machine.settings, ModbusSettings) else 0.0
    return poll + machine.motion.debounce
