"""A station, its field and its interlocking, in virtual time. One seed gives one run."""

import functools
import itertools
import re
from collections import deque
from collections.abc import Callable

from actors.core import Note, Topic
from actors.drivers.interface import Driver
from actors.drivers.modbus.signals import Line
from actors.messages import NODE, Envelope, Wake
from pointsman.lab.field.module import by_line
from pointsman.lab.simulation.disk import MemoryDisk, Storage
from pointsman.lab.simulation.field import FieldDriver, switch
from pointsman.lab.simulation.hub import VirtualHub
from pointsman.lab.simulation.modbus import Server, VirtualConnection
from pointsman.lab.simulation.process import STATE, STATION_FILE, Process
from pointsman.lab.simulation.rasta import RastaWire
from pointsman.lab.simulation.relay_driver import DRIVER, RelayDevice, RelayDriver
from pointsman.lab.simulation.threads import VirtualThreads
from pointsman.lab.simulation.wire import StreamWire, Tapped, Wire
from pointsman.lab.testbed.findings import TimedText
from pointsman.lab.testbed.operations import DamagedFile
from pointsman.lab.testbed.pipe import Pipe
from pointsman.lab.testbed.rig import Answer, Rig
from pointsman.lab.testbed.signaller import Signaller
from pointsman.lab.testbed.timeline import Timeline
from supervisor.config.model import MachineConfig, StationConfig
from supervisor.node import requests
from supervisor.node.node import Node
from transport.bus.packing import Unpacker, pack
from transport.durations import SECOND
from transport.link import Link
from transport.rasta.settings import RastaSettings

_PATIENCE = 2 * SECOND
_START_PATIENCE = 30 * SECOND
_RAISED = re.compile(r"(crashed|failed to start|failed): \w+(Error|Exception|Iteration): ")
"""How a node words an exception that is not one of its own errors."""
_unpack: Unpacker[requests.Reply] = Unpacker(requests.Reply)


class World(Rig):
    def __init__(
        self,
        station: StationConfig,
        seed: int = 0,
        jitter: int = 200,
        drift: float = 0.0,
        wired: StationConfig | None = None,
    ) -> None:
        """Build the station, with no node running yet.

        A thread wakes within `jitter`, and a node's clock runs up to `drift` fast or slow.
        """
        super().__init__(station, wired or station, Timeline(seed, jitter))
        self.disks = {node: Storage() for node in station.nodes}
        for node in station.nodes:
            self.write_file(node, (wired or station).text)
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
        machines = (wired or station).machines
        self.relays = {each.actor: RelayDevice() for each in machines if each.driver == DRIVER}
        self._simulated = {each.actor for each in machines if each.driver == "sim"}

    def close(self) -> None:
        """End the nodes' threads, which the garbage collector would never free."""
        while self.processes:
            self.processes.popitem()[1].kill()

    def node(self, name: str) -> Node:
        node = self.processes[name].node
        assert node is not None
        return node

    def share(self, node: str, point: str) -> requests.PointStatus:
        """Return what the node would answer to `status`, without letting time pass."""
        return self.node(node).parts.requests.status_of(self.node(node).core.groups[point])

    def write_file(self, node: str, text: str) -> None:
        self.disks[node].files[STATION_FILE] = text.encode()

    def notify_inputs(self, machine: str) -> None:
        """Wake the actor of a simulated machine, since no owner polls its inputs."""
        if machine not in self._simulated:
            return
        for process in self.processes.values():
            if process.node is not None and machine in process.node.parts.actors.running:
                process.node.parts.actors.send(Envelope(NODE, machine, 0, 0, 0, 0, Wake()))

    # What the nodes see of it

    def open_driver(self, machine: MachineConfig, threads: VirtualThreads) -> Driver:
        field = self.field[machine.actor]
        if machine.driver != DRIVER:
            return FieldDriver(field, self.modules.silent, threads)
        driver = RelayDriver(field, self.modules.silent, threads)
        driver.relay = self.relays[machine.actor]
        return driver

    def connections(self, machine: str) -> list[VirtualConnection]:
        """Return the connections over which the machine's module has answered."""
        module = self.modules.module(machine)
        servers = (each for each in self._servers.values() if module in each.units.values())
        return [
            connection
            for server in servers
            for connection in server.connections
            if connection.has_served
        ]

    def connection(self, line: Line) -> VirtualConnection:
        return VirtualConnection(self._servers[line])

    def open_link(self, point: str, hub: VirtualHub) -> Link:
        return Tapped(self.wires[point], hub, self.station.points[point], self.monitors[point])

    def carry(self, sender: str, receiver: str, data: bytes) -> bool:
        if receiver in self.processes:
            self.pipes[sender, receiver].send(data)
        return receiver in self.processes

    def log(self, source: str, note: Note) -> None:
        self.notes.append((self.timeline.now, source, note))
        if note.topic is Topic.FAULT and _RAISED.search(note.text):
            self.bug(note.text)

    def _recent_log(self) -> tuple[TimedText, ...]:
        return tuple(TimedText(at, f"{source}: {note.text}") for at, source, note in self.notes)

    # How faults are carried out

    def damage(self, node: str, what: str) -> Callable[[], None]:
        files = self.disks[node].files
        folder = STATE / what
        paths = (
            [STATION_FILE]
            if what == DamagedFile.STATION_FILE
            else [p for p in files if p.parent == folder]
        )
        intact = {path: files[path] for path in paths}
        files |= {path: data[: len(data) // 2] + b"= [" for path, data in intact.items()}
        return lambda: files.update(intact)

    def ask_to_stop(self, node: str) -> None:
        self.node(node).stop()

    def exit_code(self, node: str) -> int | None:
        return self.processes[node].exit_code

    def _has_met_a_full_disk(self, node: str) -> bool:
        disk = self.processes[node].disk
        return isinstance(disk, MemoryDisk) and disk.has_been_full

    def _start(self, node: str) -> bool:
        drift = self.timeline.random.uniform(-self._drift, self._drift)
        process = self.processes[node] = Process(node, self, self.disks[node], drift)
        self.timeline.run(
            _START_PATIENCE, lambda: process.node is not None or process.exit_code is not None
        )
        if process.node is None:
            self._kill_node(node)
        return process.node is not None

    def _kill_node(self, node: str) -> None:
        self.processes.pop(node).kill()

    def _set_frozen(self, node: str, *, frozen: bool) -> None:
        if frozen:
            self.processes[node].virtual.running = False
        else:
            self.processes[node].virtual.thaw()

    def _cut_off_outputs(self, node: str, machines: list[str]) -> None:
        super()._cut_off_outputs(node, machines)
        for machine in machines:
            self._start_watchdog(machine)

    def silence(self, machine: str, *, silent: bool) -> bool:
        if (changed := super().silence(machine, silent=silent)) and silent:
            self._start_watchdog(machine)
        return changed

    def _start_watchdog(self, machine: str) -> None:
        """Stand in for the watchdog of a simulated machine, which has no module."""
        field = self.field[machine]
        since = self.timeline.now

        def expire() -> None:
            if field.monitor.unreachable_since(machine) == since:
                switch(field, None)

        if machine in self._simulated:
            self.timeline.at(since + field.monitor.watchdog, expire)

    def _ask(self, node: str, request: requests.Request) -> Answer | None:
        answers: list[Answer] = []
        process = self.processes[node]
        assert process.network is not None
        process.network.ask(
            pack(request), lambda data: answers.append(Answer(_unpack(data), self.timeline.now))
        )
        self.timeline.run(_PATIENCE, lambda: bool(answers) or process.exit_code is not None)
        return next(
            (each for each in answers if not isinstance(each.reply, requests.Refusal)), None
        )

    def _deliver(self, sender: str, receiver: str, data: bytes) -> None:
        if (process := self.processes.get(receiver)) is not None and process.network is not None:
            process.network.arrive(sender, data)
