"""The platform of `pointsman run`: this host's clock, disk, sockets and devices."""

import functools
import secrets
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import zmq

from actors.drivers import registry
from actors.drivers.interface import Driver
from actors.drivers.modbus.connections import connection_for
from actors.drivers.sim.driver import SimulatedMachine
from actors.drivers.sim.settings import SimSettings
from supervisor.config.model import MachineConfig, PointConfig, StationConfig
from supervisor.node import capacity, ports, scheduling
from supervisor.node.log_writer import LogWriter
from supervisor.node.platform import Bus
from supervisor.storage import keys
from supervisor.storage.disk import HOST_DISK
from transport.bus.mailbox import ZmqMailbox
from transport.bus.network import Network
from transport.link import Link
from transport.links.hub import Hub
from transport.links.kinds import PointEnds
from transport.settings import Address
from transport.threads import RealThreads, Threads


class LivePlatform:
    random_bits = staticmethod(secrets.randbits)
    make_room = staticmethod(capacity.make_room)
    try_port = staticmethod(ports.try_port)
    connection = staticmethod(connection_for)
    giving_way = staticmethod(scheduling.giving_way)

    def __init__(self, state: Path, threads: Threads | None = None) -> None:
        self.threads: Threads = threads or RealThreads()
        self.disk = HOST_DISK
        self.log_writer = LogWriter()
        self.simulated: dict[str, SimulatedMachine] = {}
        self._state = state
        self._context: zmq.Context[zmq.Socket[bytes]] | None = None
        self._hub: Hub | None = None
        self._ends = PointEnds()

    def open_bus(self, station: StationConfig, node: str) -> Bus:
        if station.on_loopback:
            keys.create_missing(self._state, station.nodes)
        own = keys.key_pair(self._state, node)
        known = {**self.public_keys(station.nodes), node: own.public}
        listen = station.nodes.get(node) or Address("127.0.0.1", 0)
        peers = {name: at for name, at in station.nodes.items() if at and name != node}
        context = self._context = zmq.Context()
        return Bus(ZmqMailbox(context), Network(context, own, known, listen, peers))

    def close_bus(self) -> None:
        if self._context is not None:
            self._context.destroy()

    def public_keys(self, nodes: Iterable[str]) -> Mapping[str, str]:
        return keys.public_keys(self._state, nodes)

    def open_hub(self) -> Hub:
        self._hub = Hub()
        return self._hub

    def prepare_links(self, station: StationConfig, node: str) -> None:
        points = station.points.values()
        self._ends.prepare({point.name: point.sci for point in points if point.node == node})

    def open_link(self, point: PointConfig) -> Link:
        return self._ends.make(point.sci, self._hub)

    def driver(self, machine: MachineConfig) -> Callable[[], Driver]:
        if not isinstance(machine.settings, SimSettings):
            driver: Callable[..., Driver] = registry.find(machine.driver)
            return functools.partial(driver, machine.settings)
        old = self.simulated.get(machine.actor)
        if old is None or old.settings != machine.settings:
            self.simulated[machine.actor] = SimulatedMachine(machine.settings, succeeding=old)
        return self.simulated[machine.actor].open
