"""What befalls the I/O modules of a station under test. The monitors are told of each fault."""

from collections import defaultdict
from collections.abc import Mapping
from enum import StrEnum

from actors.drivers.modbus.settings import ModbusSettings
from actors.drivers.modbus.signals import Line
from actors.messages import point_of
from pointsman.lab.field.module import IoModule, Wired, modules_for
from pointsman.lab.testbed.machine import FieldMachine
from pointsman.lab.testbed.timeline import Timeline
from pointsman.lab.testbed.versions import Versions
from transport.durations import MS, micros
from transport.sci.telegrams import Side


class Glitch(StrEnum):
    BUSY = "answers one request with busy"
    LOST = "loses one reply"
    UNHEARD = "loses one request"
    HANGS_UP = "drops its connection"


class ModuleFaults:
    """A module is named by any of its machines. A simulated machine can only go silent."""

    def __init__(
        self, field: Mapping[str, FieldMachine], versions: Versions, timeline: Timeline
    ) -> None:
        self._field, self._versions, self._timeline = field, versions, timeline
        self._lease = micros(versions.newest.supervision.lease)
        self.silent: dict[str, int] = {}
        """Since when."""
        self._troubled: set[str] = set()
        self._sharing: dict[str, list[str]] = {name: [name] for name in field}
        self._wiring: dict[str, ModbusSettings] = {}
        users: dict[Line, list[str]] = defaultdict(list)
        for machine in versions.newest.machines:
            if isinstance(machine.settings, ModbusSettings):
                self._wiring[machine.actor] = machine.settings
                self._sharing[machine.actor] = users[machine.settings.parts[0].unit.line]
                self._sharing[machine.actor].append(machine.actor)
        wired = [
            Wired(keys, field[n].blades, field[n].switched) for n, keys in self._wiring.items()
        ]
        self.modules = modules_for(wired, next(iter(field.values())).monitor.watchdog)

    def sharing(self, machine: str) -> list[str]:
        return self._sharing[machine]

    def module(self, machine: str) -> IoModule:
        """Of several, the one with its outputs."""
        return self.modules[self._wiring[machine].parts[0].unit]

    def judge(self, machine: str, what: str, *, certain: bool, since: int | None = None) -> None:
        """While a point changes over, its actors may not be there to fail."""
        for name in self._sharing[machine]:
            monitor, versions = self._field[name].monitor, self._versions
            if certain and versions.is_fixed(name) and versions.is_steady(point_of(name)):
                ridden_out = self._lease if name in self._wiring else 0
                monitor.fail(f"the module of {name} {what}", self._timeline.now, since, ridden_out)
            elif any(versions.places(name)):
                monitor.disturb(f"the module of {name} {what}", self._timeline.now)

    def silence(self, machine: str, *, silent: bool) -> bool:
        """A silence must last a lease, or it need not be a failure."""
        now = self._timeline.now
        if silent == (machine in self.silent):
            return False
        if silent:
            self.judge(machine, "is silent", certain=True)
        elif machine in self._wiring and now < self.silent[machine] + self._lease * 11 // 10:
            return False
        for name in self._sharing[machine]:
            self.silent.update({name: now}) if silent else self.silent.pop(name)
            self._field[name].monitor.unreachable(name, silent, now)
        if machine in self._wiring:
            self.module(machine).silent = silent
        return True

    def slow_down(self, machine: str, delay: int) -> bool:
        self._trouble(machine, f"takes {delay // MS} ms to answer", harmless=False)
        # A cut may find two requests ahead of it, and each machine has two outputs.
        self._allow(machine, 3 * delay, 2 * len(self._sharing[machine]) * delay)
        self.module(machine).delay = delay
        return True

    def lag(self, machine: str, lag: int) -> bool:
        self._trouble(machine, f"shows its coils {lag // MS} ms late", harmless=True)
        self.module(machine).begin_to_lag(lag)
        return True

    def glitch(self, machine: str, glitch: Glitch) -> bool:
        self._trouble(machine, glitch, harmless=True)
        module = self.module(machine)
        module.busy_for += glitch is Glitch.BUSY
        module.lost_replies += glitch is Glitch.LOST
        module.lost_requests += glitch is Glitch.UNHEARD
        self._allow_for_losses(machine)
        if glitch is Glitch.HANGS_UP:
            module.hang_up()
        return True

    def restart(self, machine: str, duration: int, comes_back_on: Side | None = None) -> bool:
        module, timeline = self.module(machine), self._timeline
        if module.is_down:
            return False
        is_long = duration > self._lease * 11 // 10
        self._troubled.update(self._sharing[machine])
        self.judge(machine, f"restarts, which takes {duration // MS} ms", certain=is_long)
        module.go_down(timeline.now)

        def come_back() -> None:
            module.is_down = False
            output = (
                self._wiring[machine].parts[0].outputs.get(comes_back_on) if comes_back_on else None
            )
            if output is not None and is_long and self._is_looked_after(machine):
                self._field[machine].monitor.expect_stray(machine, timeline.now)
                self._allow_for_losses(machine)
                module.switch_on(output, timeline.now)

        timeline.at(timeline.now + duration, come_back)
        return True

    def repair(self, machine: str) -> None:
        self.silence(machine, silent=False)
        if machine in self._wiring:
            self.module(machine).delay = self.module(machine).lag = 0

    def forget(self) -> None:
        """Every fault is long over."""
        self._troubled.clear()

    def _trouble(self, machine: str, what: str, *, harmless: bool) -> None:
        """S4: one harmless fault must not disturb a point. Two in a row may."""
        if not harmless or machine in self._troubled:
            self.judge(machine, what, certain=False)
            self._allow(machine, self._lease // 2)
        else:
            for name in self._sharing[machine]:
                self._field[name].monitor.remark(f"the module of {name} {what}", self._timeline.now)
        self._troubled.update(self._sharing[machine])

    def _allow(self, machine: str, slack: int, for_stray: int = 0) -> None:
        for name in self._sharing[machine]:
            self._field[name].monitor.allow(name, slack, for_stray)

    def _allow_for_losses(self, machine: str) -> None:
        """Losses add up while nobody asks. Each one but the first may cost a timeout."""
        module = self.module(machine)
        more = module.lost_requests + module.lost_replies - 1
        self._allow(machine, 0, more * micros(self._wiring[machine].timeout))

    def _is_looked_after(self, machine: str) -> bool:
        """A machine that changes nodes has no owner for a moment, and may never get one."""
        versions = self._versions
        is_held = versions.is_fixed(machine) and versions.is_steady(point_of(machine))
        return is_held or machine not in versions.movable
