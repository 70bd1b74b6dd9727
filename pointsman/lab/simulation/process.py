"""One run of a node in virtual time. It is the platform that the real node runs on."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Protocol

import pykka

from actors.core import Note, Topic
from actors.drivers.interface import Driver
from actors.drivers.modbus.owner import Awaited
from actors.drivers.modbus.pdu import Frame
from actors.drivers.modbus.signals import Line
from actors.drivers.sim.driver import SimulatedMachine
from actors.runtime.actor import BusInbox
from pointsman.lab.simulation.bus import VirtualMailbox, VirtualNetwork
from pointsman.lab.simulation.disk import MemoryDisk, Storage
from pointsman.lab.simulation.hub import VirtualHub
from pointsman.lab.simulation.modbus import VirtualConnection
from pointsman.lab.simulation.threads import VirtualThreads
from pointsman.lab.testbed.timeline import Timeline
from supervisor.config.errors import ConfigError
from supervisor.config.model import MachineConfig, PointConfig, StationConfig
from supervisor.node.log_writer import LogWriter
from supervisor.node.node import Node
from supervisor.node.platform import Bus
from supervisor.node.start import (
    NodeOptions,
    prepare_node,
    start_node,
    station_for,
    switch_off_recorded,
)
from supervisor.storage.disk import Disk
from supervisor.storage.folder import StateError
from transport.link import Link
from transport.settings import Address, Port
from transport.threads import Threads

STATE = Path("/simulated/state")
STATION_FILE = Path("/simulated/station.toml")


class Surroundings(Protocol):
    timeline: Timeline

    def open_driver(self, machine: MachineConfig, threads: VirtualThreads) -> Driver: ...

    def connection(self, line: Line) -> VirtualConnection: ...

    def open_link(self, point: str, hub: VirtualHub) -> Link: ...

    def carry(self, sender: str, receiver: str, data: bytes) -> bool: ...

    def log(self, source: str, note: Note) -> None: ...

    def bug(self, text: str) -> None:
        """Report an exception that no injected fault explains."""


class Process:
    def __init__(self, name: str, world: Surroundings, storage: Storage, drift: float) -> None:
        self.name = name
        self._world = world
        self.virtual = VirtualThreads(world.timeline, drift, world.bug)
        self.threads: Threads = self.virtual
        self.disk: Disk = MemoryDisk(storage, self.virtual)
        self.log_writer: LogWriter = _Log(world, self.virtual)
        self.simulated: dict[str, SimulatedMachine] = {}
        self.network: VirtualNetwork | None = None
        self.node: Node | None = None
        """None until it has started."""
        self.exit_code: int | None = None
        self._hub = VirtualHub(self.virtual)
        self._links: list[Link] = []
        self._connections: list[VirtualConnection] = []
        self.threads.start("main", self._run)

    def kill(self) -> None:
        """End every thread where it stands, and close what the kernel would."""
        self.virtual.running = False
        self.close_bus()
        for each in (*self._links, *self._connections):
            assert isinstance(each, Link | VirtualConnection)
            each.close()
        self.virtual.kill()
        for actor in pykka.ActorRegistry.get_all():
            inbox: object = actor.actor_inbox
            if isinstance(inbox, BusInbox) and inbox.dispatcher.threads is self.threads:
                pykka.ActorRegistry.unregister(actor)

    def _run(self) -> None:
        options = NodeOptions(self.name, STATE, STATION_FILE, chaos=True)
        try:
            switch_off_recorded(STATE, self.name, self)
            node = prepare_node(station_for(options, self.disk), options, self)
        except (ConfigError, StateError) as error:
            self._world.log(f"node {self.name}", Note(Topic.FAULT, str(error)))
            self.exit_code = 1
        else:
            start_node(node)
            self.node = node
            node.stopped.wait()
            self.exit_code = 0 if node.failure is None else 1

    # The platform

    def random_bits(self, count: int) -> int:
        return self._world.timeline.random.getrandbits(count)

    def make_room(
        self, node: str, station: StationConfig, running: StationConfig | None = None
    ) -> None:
        pass

    def open_bus(self, station: StationConfig, node: str) -> Bus:
        address = station.nodes.get(node) or Address("127.0.0.1", 1)
        carry = functools.partial(self._world.carry, node)
        self.network = VirtualNetwork(self.virtual, address, station.nodes, carry)
        return Bus(VirtualMailbox(self.virtual), self.network)

    def close_bus(self) -> None:
        if self.network is not None:
            self.network.close()

    def public_keys(self, nodes: Iterable[str]) -> Mapping[str, str]:
        return {node: f"the key of {node}" for node in nodes}

    def try_port(self, port: Port) -> None:
        pass

    def open_hub(self) -> VirtualHub:
        return self._hub

    def prepare_links(self, station: StationConfig, node: str) -> None:
        pass

    def open_link(self, point: PointConfig) -> Link:
        self.virtual.require_alive()
        self._links.append(self._world.open_link(point.name, self._hub))
        return self._links[-1]

    def connection(self, line: Line) -> "_PolledConnection":
        self._connections.append(self._world.connection(line))
        return _PolledConnection(self._connections[-1], self.virtual)

    def driver(self, machine: MachineConfig) -> Callable[[], Driver]:
        return functools.partial(self._world.open_driver, machine, self.virtual)

    def giving_way(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()


class _Log(LogWriter):
    """Hands each note to the world at once."""

    def __init__(self, world: Surroundings, threads: VirtualThreads) -> None:
        super().__init__()
        self._world = world
        self._threads = threads

    def start(self) -> None:
        pass

    def note(self, source: str, note: Note, boot: int = 0) -> None:
        if not self._threads.is_dead:
            self._world.log(source, note)


class _PolledConnection:
    """A connection to a module, with a descriptor that the dispatcher can wait for."""

    def __init__(self, connection: VirtualConnection, threads: VirtualThreads) -> None:
        self._connection = connection
        self._threads = threads
        self._descriptor = threads.new_descriptor()
        connection.wake = functools.partial(threads.signal, self._descriptor)

    def dial(self) -> None:
        self._threads.require_alive()
        self._connection.dial()

    def is_open(self) -> bool:
        return self._connection.is_open()

    def send(self, frame: Frame) -> None:
        self._connection.send(frame)

    def receive(self) -> list[Frame]:
        return self._connection.receive()

    def descriptor(self) -> Awaited:
        return Awaited(self._descriptor, is_writing=False)

    def close(self) -> None:
        self._connection.close()
