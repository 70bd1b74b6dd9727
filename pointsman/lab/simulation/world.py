"""A station, its field and its interlocking, in virtual time. One seed gives one run."""

import functools
import itertools
from collections import deque

from actors.core import Note
from actors.drivers.interface import Driver
from actors.drivers.modbus.signals import Line
from actors.messages import Poison, Wake
from pointsman.lab.field.module import by_line
from pointsman.lab.simulation.field import Wiring, switch
from pointsman.lab.simulation.modbus import Connection, Server
from pointsman.lab.simulation.process import Disk, Process
from pointsman.lab.simulation.rasta import RastaWire
from pointsman.lab.simulation.wire import StreamWire, Tapped, Wire
from pointsman.lab.testbed.pipe import Pipe
from pointsman.lab.testbed.rig import Rig
from pointsman.lab.testbed.signaller import Signaller
from pointsman.lab.testbed.timeline import Task, Timeline
from supervisor.config.model import PointConfig, StationConfig
from supervisor.supervision.own_point import OwnPoint
from supervisor.supervision.peer_messages import Frame
from transport.link import Link
from transport.rasta.settings import RastaSettings


class World(Rig):
    def __init__(
        self,
        station: StationConfig,
        seed: int = 0,
        jitter: int = 200,
        drift: float = 0.0,
        wired: StationConfig | None = None,
    ) -> None:
        """A thread wakes within `jitter`, and a node's clock runs up to `drift` fast or slow."""
        super().__init__(station, wired or station, Timeline(seed, jitter))
        self.disks = {node: Disk(wired or station) for node in station.nodes}
        self._servers = {
            line: Server(line, units, self.timeline)
            for line, units in by_line(self.modules.modules).items()
        }
        self.notes: deque[tuple[int, str, Note]] = deque(maxlen=200)
        self.processes: dict[str, Process] = {}
        self.wires: dict[str, Wire] = {
            name: RastaWire(point.sci, self.media[name], self.timeline)
            if isinstance(point.sci, RastaSettings)
            else StreamWire()
            for name, point in station.points.items()
        }
        self.signallers = {
            name: Signaller(point, self.wires[name].interlocking_end, self.timeline)
            for name, point in station.points.items()
        }
        self.pipes = {
            pair: Pipe(self.timeline, functools.partial(self._deliver, *pair))
            for pair in itertools.permutations(station.nodes, 2)
        }
        self._drift = drift

    def nudge(self, machine: str) -> None:
        """No owner polls a simulated machine."""
        for process in self.processes.values() if not self._servers else ():
            process.tell(machine, Wake())

    # What the nodes see of it

    def open_driver(self, machine: str) -> Driver:
        return Wiring(self.field[machine], self.modules.silent)

    def connection(self, line: Line) -> Connection:
        return Connection(self._servers[line])

    def open_link(self, point: str, wake: Task, owner: Process) -> Link:
        config = self.station.points[point]
        codecs = (config.codec(), config.codec(of_interlocking=True))
        link = self.wires[point].point_end(wake, owner)
        return Tapped(link, codecs, self.monitors[point], self.timeline)

    def carry(self, sender: str, receiver: str, frame: Frame) -> bool:
        if receiver in self.processes:
            self.pipes[sender, receiver].send(frame)
        return receiver in self.processes

    def log(self, source: str, note: Note) -> None:
        self.notes.append((self.timeline.now, source, note))

    def _recent_log(self) -> tuple[tuple[int, str], ...]:
        return tuple((at, f"{source}: {note.text}") for at, source, note in self.notes)

    # How faults are carried out

    def _start(self, node: str, *, crashed: bool) -> None:
        latch = f"node {node} did not stop cleanly" if crashed else None
        drift = self.timeline.random.uniform(-self._drift, self._drift)
        self.processes[node] = Process(node, self, self.disks[node], latch, drift)
        if crashed:
            self._restore(node)

    def _kill_node(self, node: str) -> None:
        self.processes.pop(node).die()

    def _set_frozen(self, node: str, *, frozen: bool) -> None:
        if frozen:
            self.processes[node].running = False
        else:
            self.processes[node].resume()

    def _cut_off_outputs(self, node: str, machines: list[str]) -> None:
        super()._cut_off_outputs(node, machines)
        for machine in machines:
            self._start_watchdog(machine)

    def silence(self, machine: str, *, silent: bool) -> bool:
        if (changed := super().silence(machine, silent=silent)) and silent:
            self._start_watchdog(machine)
        return changed

    def _start_watchdog(self, machine: str) -> None:
        """For a simulated machine, which has no module to do that."""
        field, since = self.field[machine], self.timeline.now

        def expire() -> None:
            if field.monitor.unreachable_since(machine) == since:
                switch(field, None)

        if not self._servers:
            self.timeline.at(since + field.monitor.watchdog, expire)

    def _stall(self, node: str, duration: int) -> int | None:
        if not self.processes[node].is_up:  # it has no owners yet, and so counts as dead
            return None
        self.processes[node].stall(duration)
        return self.timeline.now

    def _kill_actor(self, node: str, actor: str, *, hang: bool) -> int | None:
        return self.timeline.now if self.processes[node].tell(actor, Poison(hang)) else None

    def _kill_owner(self, node: str, machine: str, *, hang: bool) -> int | None:
        found = self.processes[node].devices.poison(machine, Poison(hang))
        return self.timeline.now if found else None

    def _install(self, node: str, version: StationConfig) -> bool:
        process = self.processes[node]
        process.install(version)
        return process.core.station is version and not process.core.is_installing

    def _order(self, point: PointConfig, supply: bool | None) -> bool:
        process = self.processes[point.node]
        if point.name not in process.core.groups:
            return False
        own = process.core.group(point.name, process.now())
        assert isinstance(own, OwnPoint)
        if supply is None:
            own.reset(process.now())
        else:
            own.switched_on = supply
        process.perform()
        return supply is not None or own.powered

    def _deliver(self, sender: str, receiver: str, frame: Frame) -> None:
        if (process := self.processes.get(receiver)) is not None:
            process.arrive(sender, frame)
