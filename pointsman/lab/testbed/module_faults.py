"""Injects faults into the I/O modules of a station under test, and tells the monitors of each."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping
from enum import StrEnum

from actors.drivers.modbus.pdu import ExceptionCode
from actors.drivers.modbus.settings import ModbusSettings
from actors.drivers.modbus.signals import Bit, Line, Unit
from actors.messages import point_of
from pointsman.lab.field.module import IoModule, Wired, modules_for
from pointsman.lab.testbed.delays import Delay
from pointsman.lab.testbed.findings import NEVER
from pointsman.lab.testbed.machine import FieldMachine
from pointsman.lab.testbed.machine_state import MachineState
from pointsman.lab.testbed.timeline import Timeline
from pointsman.lab.testbed.versions import Versions
from pointsman.lab.testbed.wiring import spare_outputs
from transport.durations import MS, micros
from transport.sci.telegrams import Side

_REPLIES_PER_SAMPLE = 3
"""A sample ages by its own reply, by a write, and by the reply that brings the next sample."""


class Glitch(StrEnum):
    BUSY = "answers one request with busy"
    LOST = "loses one reply"
    UNHEARD = "loses one request"
    HANGS_UP = "drops its connection"


class ModuleFaults:
    """The faults of a station's modules, each of which is named by any of its machines.

    A simulated machine can only go silent.
    """

    def __init__(
        self, field: Mapping[str, FieldMachine], versions: Versions, timeline: Timeline
    ) -> None:
        self._field = field
        self._versions = versions
        self._timeline = timeline
        self._lease = micros(versions.newest.supervision.lease)
        self._numbers = itertools.count()
        self.silent: dict[str, int] = {}
        """The machines whose module is silent, each with the time at which it fell silent."""
        self._gaps: dict[str, int] = {}
        """Since when each machine's module has given no sample, for a fault that still lasts."""
        self._on_line: dict[str, list[str]] = {name: [name] for name in field}
        self._on_module: dict[str, list[str]] = {name: [name] for name in field}
        self._wiring: dict[str, ModbusSettings] = {}
        lines: dict[Line, list[str]] = defaultdict(list)
        units: dict[Unit, list[str]] = defaultdict(list)
        for machine in versions.newest.machines:
            if isinstance(machine.settings, ModbusSettings):
                name = machine.actor
                unit = machine.settings.parts[0].unit
                self._wiring[name] = machine.settings
                lines[unit.line].append(name)
                units[unit].append(name)
                self._on_line[name] = lines[unit.line]
                self._on_module[name] = units[unit]
        wired = [
            Wired(keys, field[n].blades, field[n].switched, spare_outputs(keys))
            for n, keys in self._wiring.items()
        ]
        self.modules = modules_for(wired, next(iter(field.values())).monitor.watchdog)
        for name in self._wiring:
            driving = [each for each in self._on_line[name] if self._wiring[each].outputs]
            self._state(name).motors_on_line = len(driving)
            self._state(name).on_line = [self._state(each) for each in self._on_line[name]]
            self.module(name).has_lost = functools.partial(self._lost, name)

    def sharing(self, machine: str) -> list[str]:
        """Return the machines that have the same connection, and so the same owner."""
        return self._on_line[machine]

    def other_units(self, machine: str) -> list[str]:
        """Return the machines on the other units of its line."""
        return [name for name in self._on_line[machine] if name not in self._on_module[machine]]

    def module(self, machine: str) -> IoModule:
        """Return the machine's module. If it has several, return the one with its outputs."""
        return self.modules[self._wiring[machine].parts[0].unit]

    @property
    def measuring(self) -> list[str]:
        """The machines that have an `operating_voltage` input."""
        return [n for n, keys in self._wiring.items() if keys.inputs.operating_voltage is not None]

    @property
    def wired(self) -> list[str]:
        """The machines that are on Modbus."""
        return list(self._wiring)

    def is_sound(self, machine: str) -> bool:
        """True if the machine's device has no fault at present."""
        if self._state(machine).access.blocking_faults > 1 or machine in self.silent:
            return False
        modules = [self.module(name) for name in self._on_line[machine] if name in self._wiring]
        return not any(
            each.faults.is_down or each.faults.silent or each.faults.refuses_writes
            for each in modules
        )

    def judge(self, machine: str, what: str, *, certain: bool) -> None:
        """Tell the monitors of a fault of the machine's whole connection."""
        self._judge(self._on_line[machine], what, certain=certain)

    def judge_lost_owner(self, machine: str, node: str, what: str, since: int) -> None:
        """Tell the monitors that this node's owner of the machine's connection has failed.

        A machine that `apply` is moving may be served by another node's owner.
        """
        for name in self._on_line[machine]:
            certain = set(self._versions.places(name)) <= {node, None}
            self._judge([name], what, certain=certain, since=since)

    def silence(self, machine: str, *, silent: bool) -> bool:
        """Begin or end a module's silence, and return True if that changed anything.

        A silence is not ended within a lease, since it then need not be a failure.
        """
        now = self._timeline.now
        if silent == (machine in self.silent):
            return False
        if silent:
            self._judge(self._on_module[machine], "is silent", certain=True)
        elif machine in self._wiring and not self._outlasts_lease(now - self.silent[machine]):
            return False
        for name in self._on_module[machine]:
            if silent:
                self.silent[name] = now
            elif machine in self._wiring:
                access = self._state(name).access
                access.silent_from = self.silent.pop(name)
                access.silent_until = now
            else:
                del self.silent[name]
            self._field[name].monitor.unreachable(name, silent, now)
        if machine in self._wiring:
            self.module(machine).faults.silent = silent
            self._follow_answers(machine)
        return True

    def slow_down(self, machine: str, delay: int) -> bool:
        """Make the module take `delay` for each reply.

        On an RTU line, the other units wait for its replies too.
        """
        self._end_slowness(machine)
        cause = (self.module(machine), "slow")
        slow = Delay(cause, _REPLIES_PER_SAMPLE * delay)
        self._delay(machine, self._on_line[machine], f"takes {delay // MS} ms to answer", slow)
        for name in self._on_line[machine]:
            self._state(name).costs.reply_times.begin(cause, delay)
        self.module(machine).faults.delay = delay
        return True

    def lag(self, machine: str, lag: int) -> bool:
        what = f"shows its coils {lag // MS} ms late"
        self._delay(
            machine, self._on_module[machine], what, Delay((self.module(machine), "lag"), lag)
        )
        self.module(machine).begin_to_lag(lag)
        return True

    def glitch(self, machine: str, glitch: Glitch) -> bool:
        """Give the module a glitch.

        The monitors are told when it strikes, which is at the module's next request.
        """
        module = self.module(machine)
        match glitch:
            case Glitch.BUSY:
                module.faults.busy_for += 1
            case Glitch.LOST:
                module.faults.lost_replies += 1
            case Glitch.UNHEARD:
                module.faults.lost_requests += 1
            case Glitch.HANGS_UP:
                self._lose(machine, glitch, self._lease // 10)
                self._may_stop_registers(machine)
                module.hang_up()
        return True

    def connection_dies(self, machine: str) -> None:
        """Tell the monitors that a connection has died unnoticed.

        The node finds that out within a lease.
        """
        self._judge(self._on_line[machine], "loses its connection unnoticed", certain=False)
        until = self._timeline.now + 2 * self._lease  # the next request may be a while away
        for name in self._on_line[machine]:
            self._state(name).costs.dead_connections.begin(next(self._numbers), self._lease, until)
        self._lose(machine, "gets no request", self._lease)

    def lose_replies(self, machine: str, duration: int) -> bool:
        """Lose every reply of the module for `duration`.

        The module obeys every request meanwhile, so its motors get no allowance.
        """
        module = self.module(machine)
        if module.faults.loses_replies:
            return False
        what = f"obeys and does not answer for {duration // MS} ms"
        self._judge(self._on_module[machine], what, certain=self._outlasts_lease(duration))

        def follow(loses: bool) -> None:
            module.faults.loses_replies = loses
            for name in self._on_module[machine]:
                self._state(name).access.readable_at = NEVER if loses else self._timeline.now
            self._follow_answers(machine)

        self._for_a_time(duration, follow)
        return True

    def refuse_writes(
        self, machine: str, duration: int, code: ExceptionCode = ExceptionCode.FAILURE
    ) -> bool:
        """Make the module refuse writes for `duration`.

        That is a failure only once something has to be written.
        """
        module = self.module(machine)
        if module.faults.refuses_writes is not None:
            return False
        what = f"refuses writes for {duration // MS} ms"
        self._judge(self._on_module[machine], what, certain=False)

        def follow(refuses: bool) -> None:
            module.faults.refuses_writes = code if refuses else None
            for name in self._on_module[machine]:
                self._field[name].monitor.check(self._timeline.now)
                self._state(name).access.writable_at = NEVER if refuses else self._timeline.now

        self._for_a_time(duration, follow)
        return True

    def cut_voltage(self, machine: str, duration: int) -> bool:
        """Hold the module's `operating_voltage` inputs low for `duration`."""
        module = self.module(machine)
        if not module.powered:
            return False
        measuring = [name for name in self._on_module[machine] if name in self.measuring]

        def follow(is_low: bool) -> None:
            now = self._timeline.now
            module.powered = not is_low
            for name in measuring:
                monitor = self._field[name].monitor
                if is_low:
                    is_seen = self._outlasts_lease(duration) and self._is_settled(name)
                    monitor.voltage_falls(name, now, is_seen=is_seen)
                else:
                    monitor.voltage.was_not_sampled(name, self._gaps.get(name, now), now)
                    monitor.voltage_rises(name, now)

        self._for_a_time(duration, follow)
        return True

    def restart(
        self, machine: str, duration: int, comes_back_on: Side | None = None, blank_for: int = 0
    ) -> bool:
        """Restart the module, which takes `duration`.

        With `blank_for`, every input reads 0 for that long once the module is back.
        """
        module = self.module(machine)
        timeline = self._timeline
        if module.faults.is_down:
            return False
        is_long = self._outlasts_lease(duration)
        what = f"restarts, which takes {duration // MS} ms"
        self._judge(self._on_module[machine], what, certain=is_long)
        module.go_down(timeline.now, hangs_up=not self.other_units(machine))
        self._follow_answers(machine)

        def come_back() -> None:
            module.faults.is_down = False
            self._follow_answers(machine)
            if blank_for:
                self._blank(machine, blank_for)
            output = self._output_in_use(machine, comes_back_on) if comes_back_on else None
            if output is not None and is_long:
                self._field[machine].monitor.expect_stray(machine, timeline.now)
                module.switch_on(output, timeline.now)

        timeline.at(timeline.now + duration, come_back)
        return True

    def repair(self, machine: str) -> None:
        """End the faults that do not end by themselves."""
        self.silence(machine, silent=False)
        if machine not in self._wiring:
            return
        self._end_slowness(machine)
        module = self.module(machine)
        for name in self._on_module[machine]:
            self._field[name].monitor.end_delay((module, "lag"), self._timeline.now)
        module.faults.delay = 0
        module.faults.lag = 0
        module.faults.busy_for = 0
        module.faults.lost_replies = 0
        module.faults.lost_requests = 0

    def _blank(self, machine: str, duration: int) -> None:
        if not self.cut_voltage(machine, duration):
            return
        for name in self._on_module[machine]:
            self._state(name).voltage_since = self._timeline.now + duration

        def follow(is_blank: bool) -> None:
            self.module(machine).faults.is_blank = is_blank

        self._for_a_time(duration, follow)

    def _for_a_time(self, duration: int, follow: Callable[[bool], None]) -> None:
        follow(True)
        self._timeline.at(self._timeline.now + duration, lambda: follow(False))

    def _follow_answers(self, machine: str) -> None:
        """Tell the monitors that the module may have stopped answering, or begun again."""
        module = self.module(machine)
        now = self._timeline.now
        is_answering = not (
            module.faults.silent or module.faults.is_down or module.faults.loses_replies
        )
        if is_answering == (machine not in self._gaps):
            return
        for name in self._on_module[machine]:
            if is_answering:
                self._field[name].monitor.voltage.was_not_sampled(name, self._gaps.pop(name), now)
                self._state(name).access.answers_since = now
            else:
                self._gaps[name] = now
                self._state(name).stops_answering(now)
        # Each try of this unit holds the line for one timeout.
        cause = (module, "no answer")
        timeout = micros(self._wiring[machine].timeout)
        if is_answering and self.other_units(machine):  # a silent unit is tried seldom
            for name in self._on_module[machine]:
                self._state(name).costs.line_waits.begin(cause, timeout, now + timeout)
        for name in self.other_units(machine):
            if is_answering:
                self._field[name].monitor.end_delay(cause, now + timeout)
                self._state(name).costs.line_waits.end(cause, now + timeout)
            else:
                wait = Delay(cause, timeout, micros(self._wiring[name].poll))
                self._delay(machine, [name], "does not answer", wait)
                self._state(name).costs.line_waits.begin(cause, timeout)

    def _end_slowness(self, machine: str) -> None:
        """Tell the monitors that the module's slowness ends with the reply under way."""
        module = self.module(machine)
        over_at = self._timeline.now + module.faults.delay
        for name in self._on_line[machine]:
            self._field[name].monitor.end_delay((module, "slow"), over_at)
            self._state(name).costs.reply_times.end((module, "slow"), over_at)

    def _lost(self, machine: str, is_refused: bool) -> None:
        if is_refused:
            self._lose(machine, Glitch.BUSY, self._lease // 10)
            return
        self._lose(machine, "loses one request or reply", micros(self._wiring[machine].timeout))
        if self._state(machine).motors_on_line > 1:  # the node hangs up on a neighbour's lost "on"
            self._may_stop_registers(machine)

    def _may_stop_registers(self, machine: str) -> None:
        """Tell the monitors that a lost connection may stop a motor that runs on a register bit.

        The manual admits that.
        """
        states = map(self._state, self._on_line[machine])
        running = [
            state.name for state in states if state.traits.is_in_register and state.motor.side
        ]
        self._judge(running, "may lose its connection in mid-throw", certain=False)

    def _lose(self, machine: str, what: str, time: int) -> None:
        """Tell the monitors that one request failed, and that it takes `time` to repeat it."""
        cause = next(self._numbers)
        until = self._timeline.now + time
        delay = Delay((self.module(machine), cause), time, micros(self._wiring[machine].poll))
        self._delay(machine, self._on_line[machine], what, delay, until)
        for name in self._on_line[machine]:
            self._state(name).costs.losses.begin(cause, time, until)

    def _delay(
        self, machine: str, names: list[str], what: str, delay: Delay, until: int = NEVER
    ) -> None:
        for name in names:
            if any(self._versions.places(name)):
                subject = name if name in self._on_module[machine] else f"{machine}, on its line,"
                text = f"the module of {subject} {what}"
                self._field[name].monitor.delay(text, delay, self._timeline.now, until)

    def _judge(
        self, names: list[str], what: str, *, certain: bool, since: int | None = None
    ) -> None:
        for name in names:
            monitor = self._field[name].monitor
            if certain and self._is_settled(name):
                monitor.fail(f"the module of {name} {what}", self._timeline.now, since)
            elif certain and self._is_needed(name):
                monitor.interrupt(f"the module of {name} {what}", self._timeline.now, since)
            elif any(self._versions.places(name)):
                monitor.disturb(f"the module of {name} {what}", self._timeline.now)

    def _state(self, machine: str) -> MachineState:
        return self._field[machine].monitor.machines[machine]

    def _outlasts_lease(self, duration: int) -> bool:
        return duration >= self._lease * 11 // 10  # clocks drift

    def _is_settled(self, machine: str) -> bool:
        """True unless the machine's point is changing over, when its actors may not be there to
        fail.
        """
        return self._versions.is_fixed(machine) and self._versions.is_steady(point_of(machine))

    def _is_needed(self, machine: str) -> bool:
        """True if any movement of the point needs the machine, whichever version its nodes run."""
        points = self._versions.of_point(point_of(machine))
        return bool(points) and all(machine in point.placement for point in points)

    def _output_in_use(self, machine: str, side: Side) -> Bit | None:
        """Return the machine's output for `side`.

        Return None while its point changes over, when the output may belong to no node.
        """
        if not self._is_settled(machine):
            return None
        config = self._versions.newest.points[point_of(machine)].machine(machine)
        assert config is not None
        return config.modbus_parts[0].outputs.get(side)
