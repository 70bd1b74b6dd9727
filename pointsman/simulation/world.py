"""A station, its field and its interlocking, in virtual time. One seed gives one run."""

import functools
import itertools
from collections import deque

from actors.core import Note
from actors.drivers.interface import Driver
from actors.messages import Poison, Wake, point_of
from pointsman.interlocking.core import terms_for
from pointsman.simulation.field import Wiring, switch
from pointsman.simulation.process import Process
from pointsman.simulation.rasta import RastaWire
from pointsman.simulation.wire import StreamWire, Tapped, Wire
from pointsman.testbed.monitor import Violation
from pointsman.testbed.pipe import Pipe
from pointsman.testbed.rig import Rig
from pointsman.testbed.signaller import Signaller
from pointsman.testbed.timeline import Task, Timeline
from supervisor.config.model import PointConfig, StationConfig
from supervisor.node.frames import Frame
from supervisor.node.home import Home
from transport.link import Link
from transport.rasta.settings import RastaSettings


class World(Rig):
    def __init__(
        self, station: StationConfig, seed: int = 0, jitter: int = 200, drift: float = 0.0
    ) -> None:
        """A thread wakes within `jitter`, and a node's clock runs up to `drift` fast or slow."""
        super().__init__(station, Timeline(seed, jitter))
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
        self._bug: Violation | None = None

    def verdict(self) -> Violation | None:
        return self._bug or super().verdict()

    def nudge(self, machine: str) -> None:
        if (process := self._process_of(machine)) is not None:
            process.tell(machine, Wake())

    # What the nodes see of it

    def open_driver(self, machine: str) -> Driver:
        return Wiring(self.field[machine], self.silent)

    def open_link(self, point: str, wake: Task, owner: Process) -> Link:
        config = self.station.points[point]
        codecs = (config.sci.codec(point, config.interlocking), terms_for(config).codec)
        link = self.wires[point].point_end(wake, owner)
        return Tapped(link, codecs, self.monitors[point], self.timeline)

    def carry(self, sender: str, receiver: str, frame: Frame) -> bool:
        if receiver in self.processes:
            self.pipes[sender, receiver].send(frame)
        return receiver in self.processes

    def log(self, source: str, note: Note) -> None:
        self.notes.append((self.timeline.now, source, note))

    def bug(self, text: str) -> None:
        timeline = tuple((at, f"{source}: {note.text}") for at, source, note in self.notes)
        found = Violation("An invariant", "an actor", self.timeline.now, text, timeline)
        self._bug = self._bug or found

    # How faults are carried out

    def _start(self, node: str, *, crashed: bool) -> None:
        latch = f"node {node} did not stop cleanly" if crashed else None
        drift = self.timeline.random.uniform(-self._drift, self._drift)
        self.processes[node] = Process(node, self, latch, drift)
        if crashed:
            self._restore(node)

    def _kill_node(self, node: str) -> None:
        self.processes.pop(node).die()

    def _set_frozen(self, node: str, *, frozen: bool) -> None:
        if frozen:
            self.processes[node].running = False
        else:
            self.processes[node].resume()

    def _set_silent(self, machine: str, *, silent: bool) -> None:
        self.nudge(machine)

    def _set_unreachable(self, machine: str, unreachable: bool) -> None:
        super()._set_unreachable(machine, unreachable)
        field, since = self.field[machine], self.timeline.now

        def bite() -> None:
            if field.monitor.unreachable_since(machine) == since:
                switch(field, None)

        if unreachable:
            self.timeline.at(since + field.monitor.watchdog, bite)

    def _kill_actor(self, actor: str, *, hang: bool) -> int | None:
        process = self._process_of(actor)
        return self.timeline.now if process and process.tell(actor, Poison(hang)) else None

    def _order(self, point: PointConfig, supply: bool | None) -> bool:
        process = self.processes[point.node]
        home = process.core.ward(point.name, process.now())
        assert isinstance(home, Home)
        if supply is None:
            home.reset(process.now())
        else:
            home.switched_on = supply
        process.perform()
        return supply is not None or home.powered

    def _deliver(self, sender: str, receiver: str, frame: Frame) -> None:
        if (process := self.processes.get(receiver)) is not None:
            process.arrive(sender, frame)

    def _process_of(self, actor: str) -> Process | None:
        return self.processes.get(self.station.points[point_of(actor)].placement[actor])
