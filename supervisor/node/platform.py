"""What a node is given to run on: a clock and threads, a disk, a bus, links and devices.

`pointsman run` gives it the host's, and the simulation gives it virtual ones.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

from actors.drivers.interface import Driver
from actors.drivers.modbus.owner import Connection
from actors.drivers.modbus.signals import Line
from actors.drivers.sim.driver import SimulatedMachine
from actors.runtime.hub_task import NodeHub
from supervisor.config.model import MachineConfig, PointConfig, StationConfig
from supervisor.node.log_writer import LogWriter
from supervisor.storage.disk import Disk
from transport.bus.mailbox import Mailbox
from transport.bus.network import Arrival
from transport.link import Link
from transport.settings import Address, Port
from transport.threads import Threads


class NodeNetwork(Protocol):
    """The bus between nodes, as `transport.bus.network.Network` describes it."""

    address: Address

    def descriptors(self) -> list[int]: ...

    def has_input(self) -> bool: ...

    def authenticate(self) -> str | None: ...

    def receive(self) -> Arrival | None: ...

    def reply(self, route: bytes, data: bytes) -> None: ...

    def send(self, node: str, data: bytes) -> bool: ...

    def redial(self, node: str) -> None: ...

    def stop_redialling(self, node: str) -> None: ...

    def listen(self, address: Address) -> None: ...

    def is_bound(self, address: Address) -> bool: ...

    def admit(self, node: str, key: str, address: Address | None) -> None: ...

    def revoke(self, node: str) -> None: ...

    def close(self) -> None: ...


class Bus(NamedTuple):
    mailbox: Mailbox
    network: NodeNetwork


class Platform(Protocol):
    threads: Threads
    disk: Disk
    log_writer: LogWriter
    simulated: dict[str, SimulatedMachine]
    """The machines of the `sim` driver. They belong to the node, and so outlive their actors."""

    def random_bits(self, count: int) -> int: ...

    def make_room(
        self, node: str, station: StationConfig, running: StationConfig | None = None
    ) -> None:
        """Raise `CapacityError` if the node may not open enough file descriptors."""

    def open_bus(self, station: StationConfig, node: str) -> Bus:
        """Take the node's address."""

    def close_bus(self) -> None: ...

    def public_keys(self, nodes: Iterable[str]) -> Mapping[str, str]: ...

    def try_port(self, port: Port) -> None:
        """Raise `LinkError` if the port is taken."""

    def open_hub(self) -> NodeHub:
        """Return what serves the RaSTA links that are opened from now on."""

    def prepare_links(self, station: StationConfig, node: str) -> None:
        """Read files and look names up, so that `open_link` need not. It may raise `LinkError`."""

    def open_link(self, point: PointConfig) -> Link: ...

    def connection(self, line: Line) -> Connection: ...

    def driver(self, machine: MachineConfig) -> Callable[[], Driver]:
        """Return what opens the driver of a machine that is not on Modbus."""

    def giving_way(self) -> AbstractContextManager[None]:
        """Let the node's other threads run during a long computation."""
