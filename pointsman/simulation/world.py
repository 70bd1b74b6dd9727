"""A station, its field and its interlocking. Whatever is done to it, the monitors are told."""

import functools
import itertools
from collections import Counter, deque
from collections.abc import Iterator

from actors.core import Note
from actors.drivers.blades import FieldFault
from actors.drivers.interface import Driver
from actors.messages import Detection, Poison, Wake, point_of
from pointsman.interlocking.core import InterlockingCore, Observation, terms_for
from pointsman.interlocking.shell import InterlockingShell
from pointsman.monitor import Monitor, Violation
from pointsman.simulation.bus import Pipe
from pointsman.simulation.field import FieldMachine
from pointsman.simulation.process import Process
from pointsman.simulation.timeline import Alarm, Task, Timeline
from pointsman.simulation.wire import StreamWire, Tapped, Wire
from supervisor.config.model import PointConfig, StationConfig
from supervisor.node.frames import Frame
from supervisor.node.home import Home
from transport.clock import micros
from transport.link import Link
from transport.telegrams import Side


class Signaller:
    """The interlocking of one point."""

    def __init__(self, point: PointConfig, wire: Wire, timeline: Timeline) -> None:
        self._timeline = timeline
        self.seen: deque[Observation] = deque(maxlen=200)
        self.absent = False
        """It makes no new connection."""
        self._alarm = Alarm(timeline, self._turn)
        self.core = InterlockingCore(terms_for(point))
        self.link = wire.interlocking_end(self._alarm.soon)
        self._shell = InterlockingShell(self.core, self.link, self.seen.append)
        self._alarm.soon()

    def move(self, side: Side) -> bool:
        return self._shell.move(side)

    def drop(self) -> None:
        self._shell.drop(self._timeline.now)
        self.wake()

    def wake(self) -> None:
        self._alarm.soon()

    def _turn(self) -> None:
        if not self.absent:
            self._shell.turn(self._timeline.now)
            if (wake_at := self._shell.wake_at()) is not None:
                self._alarm.set(wake_at)


class World:
    """Every machine of the station must be a `sim` one."""

    def __init__(self, station: StationConfig, seed: int = 0, jitter: int = 200) -> None:
        self.station = station
        self.timeline = timeline = Timeline(seed, jitter)
        self.lease = micros(station.supervision.lease)
        self.notes: deque[tuple[int, str, Note]] = deque(maxlen=200)
        self.field: dict[str, FieldMachine] = {}
        self.monitors: dict[str, Monitor] = {}
        self.wires: dict[str, Wire] = {}
        self.signallers: dict[str, Signaller] = {}
        self.processes: dict[str, Process] = {}
        self.pipes = {
            (one, other): Pipe(timeline, functools.partial(self._deliver, one, other))
            for one, other in itertools.permutations(station.nodes, 2)
        }
        self._pauses: Counter[Process] = Counter()
        self._killed: set[str] = set()
        self._bug: Violation | None = None
        for name, point in station.points.items():
            machines = [FieldMachine(m.actor, m.settings, timeline) for m in point.machines]
            monitor = Monitor(point, {m.name: m.detection for m in machines}, 0)
            for machine in machines:
                self.field[machine.name], machine.monitor = machine, monitor
            self.monitors[name], self.wires[name] = monitor, StreamWire()
            self.signallers[name] = Signaller(point, self.wires[name], timeline)

    def verdict(self) -> Violation | None:
        for monitor in self.monitors.values():
            monitor.check(self.timeline.now)
        found = [each.violation for each in self.monitors.values() if each.violation]
        return self._bug or min(found, key=lambda violation: violation.at, default=None)

    # What a tester can do

    def start(self, node: str, drift: float = 0.0) -> None:
        latch = f"node {node} did not stop cleanly" if node in self._killed else None
        self.processes[node] = Process(node, self, latch, drift)
        if latch is not None:
            self._restore(node)

    def kill_node(self, node: str) -> None:
        process = self.processes.pop(node)
        self._killed.add(node)
        self._judge(self._points_on(node), f"node {node} is killed", certain=True)
        if process.running:
            self._cut_off(node)
        process.die()

    def pause(self, node: str, duration: int) -> None:
        process = self.processes[node]
        what = f"node {node} is frozen for {duration // 1000} ms"
        self._judge(self._points_on(node), what, certain=self._outlasts_lease(duration))
        if process.running:
            self._cut_off(node)
        process.running = False
        self._pauses[process] += 1
        self.timeline.at(self.timeline.now + duration, lambda: self._thaw(process))

    def partition(self, sender: str, receiver: str, duration: int, *, keep: bool = True) -> None:
        what = f"nothing passes from node {sender} to {receiver} for {duration // 1000} ms"
        points = self._points_across(sender, receiver)
        self._judge(points, what, certain=self._outlasts_lease(duration))
        pipe = self.pipes[sender, receiver]
        pipe.block()
        self.timeline.at(self.timeline.now + duration, lambda: pipe.unblock(keep=keep))

    def delay(self, sender: str, receiver: str, delay: int) -> None:
        if delay:
            what = f"frames from node {sender} to {receiver} take {delay // 1000} ms"
            self._judge(self._points_across(sender, receiver), what, certain=False)
        self.pipes[sender, receiver].delay = delay

    def kill(self, actor: str, *, hang: bool = False) -> None:
        process = self._process_of(actor)
        if process is not None and actor in process.actors:
            what = f"{actor} {'hangs' if hang else 'crashes'}"
            self.monitors[point_of(actor)].fail(what, self.timeline.now)
            process.tell(actor, Poison(hang))

    def inject(self, machine: str, fault: FieldFault) -> None:
        self.field[machine].inject(fault)
        if self.field[machine].detection is Detection.ERROR:
            self.monitors[point_of(machine)].fail(f"{machine}: {fault}", self.timeline.now)
        self.nudge(machine)

    def silence(self, machine: str, *, silent: bool) -> None:
        module = self.field[machine]
        if silent == module.silent:
            return
        module.silent = silent
        if silent:
            module.monitor.fail(f"the I/O module of {machine} falls silent", self.timeline.now)
            module.starve()
            self.nudge(machine)
        else:
            module.feed()

    def nudge(self, machine: str) -> None:
        if (process := self._process_of(machine)) is not None:
            process.tell(machine, Wake())

    def drop_link(self, point: str) -> None:
        self.monitors[point].disturb("the interlocking drops the link", self.timeline.now)
        self.signallers[point].drop()

    def reset(self, point: str) -> None:
        for process, home in self._home(point):
            self.monitors[point].reset("reset", self.timeline.now)
            home.reset(process.now())

    def supply(self, point: str, *, on: bool) -> None:
        for _, home in self._home(point):
            if home.switched_on != on:
                self.monitors[point].reset(f"power {'on' if on else 'off'}", self.timeline.now)
                home.switched_on = on

    # What the nodes see of it

    def open_driver(self, machine: str) -> Driver:
        return self.field[machine].open()

    def open_link(self, point: str, wake: Task) -> Link:
        config = self.station.points[point]
        codecs = (config.sci.codec(point, config.interlocking), terms_for(config).codec)
        link = self.wires[point].point_end(wake)
        return Tapped(link, codecs, self.monitors[point], self.timeline)

    def carry(self, sender: str, receiver: str, frame: Frame) -> bool:
        if receiver in self.processes:
            self.pipes[sender, receiver].send(frame)
        return receiver in self.processes

    def log(self, source: str, note: Note) -> None:
        self.notes.append((self.timeline.now, source, note))

    def bug(self, text: str) -> None:
        timeline = tuple((at, f"{source}: {note.text}") for at, source, note in self.notes)
        self._bug = self._bug or Violation(
            "An invariant", "an actor", self.timeline.now, text, timeline
        )

    def _deliver(self, sender: str, receiver: str, frame: Frame) -> None:
        if (process := self.processes.get(receiver)) is not None:
            process.arrive(sender, frame)

    def _thaw(self, process: Process) -> None:
        self._pauses[process] -= 1
        if not self._pauses[process]:
            del self._pauses[process]
            if self.processes.get(process.name) is process:
                self._restore(process.name)
                process.resume()

    def _cut_off(self, node: str) -> None:
        for machine in self._machines_on(node):
            machine.starve()
        for point in self._points_on(node):
            if point.node == node:
                self.monitors[point.name].cut_off([], self.timeline.now, home=True)

    def _restore(self, node: str) -> None:
        for machine in self._machines_on(node):
            machine.feed()
        for point in self._points_on(node):
            if point.node == node:
                self.monitors[point.name].restored([], self.timeline.now, home=True)

    def _judge(self, points: list[PointConfig], what: str, *, certain: bool) -> None:
        for monitor in (self.monitors[point.name] for point in points):
            (monitor.fail if certain else monitor.disturb)(what, self.timeline.now)

    def _outlasts_lease(self, duration: int) -> bool:
        return duration > self.lease * 11 // 10  # clocks drift

    def _points_on(self, node: str) -> list[PointConfig]:
        return [each for each in self.station.points.values() if node in each.placement.values()]

    def _points_across(self, one: str, other: str) -> list[PointConfig]:
        both = [point for point in self._points_on(one) if other in point.placement.values()]
        return [point for point in both if point.node in (one, other)]

    def _machines_on(self, node: str) -> list[FieldMachine]:
        points = self._points_on(node)
        return [self.field[m.actor] for point in points for m in point.machines if m.node == node]

    def _process_of(self, actor: str) -> Process | None:
        return self.processes.get(self.station.points[point_of(actor)].placement[actor])

    def _home(self, point: str) -> Iterator[tuple[Process, Home]]:
        """The point's ward, if its node is running, for a request that changes it."""
        process = self.processes.get(self.station.points[point].node)
        if process is not None and process.running:
            home = process.core.ward(point, process.now())
            assert isinstance(home, Home)
            yield process, home
            process.perform()
