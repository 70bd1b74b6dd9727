"""A station under test, live or simulated. Whatever is done to it, the monitors are told."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from actors.drivers.blades import FieldFault
from actors.drivers.sim import SimSettings
from actors.messages import Detection, point_of
from pointsman.testbed.machine import FieldMachine
from pointsman.testbed.medium import Impairment, Medium
from pointsman.testbed.monitor import Monitor, Violation
from pointsman.testbed.pipe import Pipe
from pointsman.testbed.signaller import Signaller
from pointsman.testbed.timeline import Timeline
from supervisor.config.model import PointConfig, StationConfig
from transport.clock import MS, micros
from transport.rasta.settings import RastaSettings


class Rig(ABC):
    """A fault that cannot be injected just now, as into a dead node, returns False."""

    signallers: Mapping[str, Signaller]
    pipes: Mapping[tuple[str, str], Pipe[Any]]
    """From one node to another."""

    def __init__(self, station: StationConfig, timeline: Timeline) -> None:
        """Every machine of the station is a `sim` one."""
        self.station, self.timeline = station, timeline
        self.lease = micros(station.supervision.lease)
        self.field: dict[str, FieldMachine] = {}
        self.monitors: dict[str, Monitor] = {}
        self.running: set[str] = set()
        self.frozen: dict[str, int] = {}
        """Until when."""
        self.silent: set[str] = set()
        self.media = {
            name: Medium(timeline, len(point.sci.channels))
            for name, point in station.points.items()
            if isinstance(point.sci, RastaSettings)
        }
        self._killed: set[str] = set()
        for name, point in station.points.items():
            settings: dict[str, SimSettings] = {m.actor: m.settings for m in point.machines}
            machines = [FieldMachine(*each, timeline) for each in settings.items()]
            monitor = Monitor(point, {m.name: m.detection for m in machines}, timeline.now)
            self.monitors[name] = monitor
            for machine in machines:
                self.field[machine.name], machine.monitor = machine, monitor

    def verdict(self) -> Violation | None:
        for monitor in self.monitors.values():
            monitor.check(self.timeline.now)
        found = [each.violation for each in self.monitors.values() if each.violation]
        return min(found, key=lambda violation: violation.at, default=None)

    def start(self, node: str) -> None:
        self.running.add(node)
        self._start(node, crashed=node in self._killed)

    def kill_node(self, node: str) -> bool:
        if node not in self.running:
            return False
        self._judge(self._points_on(node), f"node {node} is killed", certain=True)
        if self.frozen.pop(node, None) is None:
            self._cut_off(node)
        self.running.remove(node)
        self._killed.add(node)
        self._kill_node(node)
        return True

    def freeze(self, node: str, duration: int) -> bool:
        if not self.answers(node):
            return False
        self._set_frozen(node, frozen=True)
        what = f"node {node} is frozen for {duration // MS} ms"
        self._judge(self._points_on(node), what, certain=self._outlasts_lease(duration))
        self._cut_off(node)
        until = self.frozen[node] = self.timeline.now + duration

        def thaw() -> None:
            if self.frozen.get(node) == until:
                del self.frozen[node]
                self._restore(node)
                self._set_frozen(node, frozen=False)

        self.timeline.at(until, thaw)
        return True

    def partition(self, sender: str, receiver: str, duration: int, *, keep: bool = True) -> None:
        """With `keep`, what is held up arrives afterwards."""
        what = f"nothing passes from node {sender} to {receiver} for {duration // MS} ms"
        certain = self._outlasts_lease(duration)
        self._judge(self._points_across(sender, receiver), what, certain=certain)
        pipe = self.pipes[sender, receiver]
        pipe.block()
        self.timeline.at(self.timeline.now + duration, lambda: pipe.unblock(keep=keep))

    def delay(self, sender: str, receiver: str, delay: int) -> None:
        if delay:
            what = f"frames from node {sender} to {receiver} take {delay // MS} ms"
            self._judge(self._points_across(sender, receiver), what, certain=False)
        self.pipes[sender, receiver].delay = delay

    def kill(self, actor: str, *, hang: bool = False) -> bool:
        point = point_of(actor)
        if not self.answers(self.station.points[point].placement[actor]):
            return False
        monitor = self.monitors[point]
        monitor.disturb(f"{actor} is to {'hang' if hang else 'crash'}", self.timeline.now)
        if (since := self._kill_actor(actor, hang=hang)) is not None:
            monitor.fail(f"{actor} has {'hung' if hang else 'crashed'}", self.timeline.now, since)
        return since is not None

    def inject(self, machine: str, fault: FieldFault) -> None:
        field = self.field[machine]
        field.inject(fault)
        if field.detection is Detection.ERROR:
            field.monitor.fail(f"{machine}: {fault}", self.timeline.now)
        self.nudge(machine)

    def silence(self, machine: str, *, silent: bool) -> bool:
        if silent == (machine in self.silent):
            return False
        if silent:
            self.field[machine].monitor.fail(
                f"the module of {machine} is silent", self.timeline.now
            )
        self.silent ^= {machine}
        self._set_unreachable(machine, silent)
        self._set_silent(machine, silent=silent)
        return True

    def drop_link(self, point: str) -> None:
        self.monitors[point].disturb("the interlocking drops the link", self.timeline.now)
        self.signallers[point].drop()

    def impair(self, point: str, impairment: Impairment) -> None:
        self.media[point].impairments.add(impairment)
        if self.media[point].may_break(impairment):
            self.monitors[point].disturb(f"the {impairment}", self.timeline.now)

    def reset(self, point: str) -> bool:
        return self._reboot(point, "reset", None)

    def supply(self, point: str, *, on: bool) -> bool:
        return self._reboot(point, f"power {'on' if on else 'off'}", on)

    def nudge(self, machine: str) -> None:  # noqa: B027
        """The machine's inputs have changed. A driver that polls needs no telling."""

    @abstractmethod
    def _start(self, node: str, *, crashed: bool) -> None:
        """Calls `_restore` once a node that had crashed is running."""

    @abstractmethod
    def _kill_node(self, node: str) -> None: ...

    @abstractmethod
    def _set_frozen(self, node: str, *, frozen: bool) -> None: ...

    @abstractmethod
    def _set_silent(self, machine: str, *, silent: bool) -> None: ...

    @abstractmethod
    def _kill_actor(self, actor: str, *, hang: bool) -> int | None:
        """The earliest that it can have happened, if it did."""

    @abstractmethod
    def _order(self, point: PointConfig, supply: bool | None) -> bool:
        """A reset, or else a change of the supply."""

    def _reboot(self, point: str, what: str, supply: bool | None) -> bool:
        config, monitor = self.station.points[point], self.monitors[point]
        if not self.answers(config.node):
            return False
        monitor.reset(what, self.timeline.now)
        done = self._order(config, supply)
        monitor.reset(f"{what}: {'done' if done else 'refused'}", self.timeline.now)
        return done

    def answers(self, node: str) -> bool:
        return node in self.running and node not in self.frozen

    def _set_unreachable(self, machine: str, unreachable: bool) -> None:
        self.field[machine].monitor.unreachable(machine, unreachable, self.timeline.now)

    def _cut_off(self, node: str, cut: bool = True) -> None:
        for point in self._points_on(node):
            for machine in point.machines:
                if machine.node == node:
                    self._set_unreachable(machine.actor, cut)
            if point.node == node:
                self.monitors[point.name].mute(cut, self.timeline.now)

    def _restore(self, node: str) -> None:
        self._cut_off(node, cut=False)

    def _judge(self, points: list[PointConfig], what: str, *, certain: bool) -> None:
        for monitor in (self.monitors[point.name] for point in points):
            if certain:
                monitor.fail(what, self.timeline.now)
            else:
                monitor.disturb(what, self.timeline.now)

    def _outlasts_lease(self, duration: int) -> bool:
        return duration > self.lease * 11 // 10  # clocks drift

    def _points_on(self, node: str) -> list[PointConfig]:
        return [each for each in self.station.points.values() if node in each.placement.values()]

    def _points_across(self, one: str, other: str) -> list[PointConfig]:
        both = [point for point in self._points_on(one) if other in point.placement.values()]
        return [point for point in both if point.node in (one, other)]
