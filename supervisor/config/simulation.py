"""Turns a station into its simulation: simulated machines, and addresses of this host.

The station's text stays as it is. The station and each point keep what the file says as `real`,
which is what checksums are made of and what `apply` compares.
"""

import hashlib
import itertools
from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from enum import Enum, auto
from ipaddress import IPv4Address
from pathlib import Path
from typing import NamedTuple

from actors.drivers.sim.settings import SimSettings
from supervisor.config.maintenance import Maintenance
from supervisor.config.model import MachineConfig, PointConfig, Simulation, StationConfig
from transport.link import LinkSettings
from transport.links.grpc_settings import GrpcSettings
from transport.links.tcp import TcpSettings
from transport.rasta.settings import Channel, RastaSettings, Tls
from transport.settings import Address

LOOPBACK = "127.0.0.1"

_USUAL_TRAVEL = 1.0
_SHORTEST_TRAVEL = 0.001
_SHARE_OF_TMAX = 0.25


@dataclass(frozen=True)
class MissingDriver:
    """The settings of a driver that is not installed here. Nothing can check its keys."""

    keys: str


class Use(Enum):
    """What an address is for. Of two that want one port, the earlier use gets it."""

    LINK = auto()
    PEER = auto()
    SERVER = auto()
    PRIVATE = auto()
    """Never beyond loopback: a node's bus, or OPC UA without its certificate."""


class Endpoint(NamedTuple):
    """An address of the real station."""

    use: Use
    address: Address
    host: str
    """The host that it is written for. It is empty for the only host, and where any would do."""

    @property
    def name(self) -> str:
        return f"{self.address} on {self.host}" if self.host else str(self.address)


Place = Callable[[Endpoint], Address]


def simulated(real: StationConfig, simulation: Simulation) -> StationConfig:
    """Return the station as it is simulated. An address with no place yet is on loopback."""
    places = dict(simulation.places)
    taken = set(places.values())

    def place(endpoint: Endpoint) -> Address:
        if endpoint.name not in places:
            places[endpoint.name] = loopback_place(endpoint.address, taken)
            taken.add(places[endpoint.name])
        return places[endpoint.name]

    return _station(real, simulation, place)


def loopback_place(address: Address, taken: Container[Address]) -> Address:
    """Return the first loopback address at which this port is not taken."""
    if address.is_loopback and address not in taken:
        return address
    hosts = (str(IPv4Address(LOOPBACK) + step) for step in itertools.count())
    return next(place for host in hosts if (place := Address(host, address.port)) not in taken)


def endpoints(real: StationConfig, simulation: Simulation) -> list[Endpoint]:
    """Return the addresses that `simulated` needs a place for."""
    found = []

    def note(endpoint: Endpoint) -> Address:
        found.append(endpoint)
        return Address(LOOPBACK, len(found))  # any will do that the settings accept

    _station(real, simulation, note)
    return list(dict.fromkeys(found))


def _station(real: StationConfig, simulation: Simulation, place: Place) -> StationConfig:
    """Return the simulated station, with each address replaced by what `place` returns for it."""

    def host(node: str) -> _Host:
        address = real.nodes[node]
        name = "" if address is None or address.is_loopback else address.host
        return _Host(name, simulation, place)

    points = {name: _point(point, host(point.node)) for name, point in real.points.items()}
    nodes = {node: at and host(node).place(Use.PRIVATE, at) for node, at in real.nodes.items()}
    return replace(
        real,
        nodes=nodes,
        points=points,
        maintenance=_maintenance(real.maintenance, host(real.maintenance.node)),
        real=real,
        simulation=simulation,
    )


class _Host(NamedTuple):
    """One host of the real station."""

    name: str
    simulation: Simulation
    place_of: Place

    def place(self, use: Use, address: Address) -> Address:
        is_local = address.is_loopback or address.is_wildcard
        return self.place_of(Endpoint(use, address.numeric, self.name if is_local else ""))


def _point(point: PointConfig, host: _Host) -> PointConfig:
    machines = tuple(_machine(machine, point.tmax) for machine in point.machines)
    return replace(point, sci=_link(point.sci, host), machines=machines, real=point)


def _machine(machine: MachineConfig, tmax: float) -> MachineConfig:
    if machine.driver == "sim":
        return machine
    motion = machine.motion
    time_left = tmax - motion.start_delay - motion.dead_time - motion.debounce
    travel = max(_SHORTEST_TRAVEL, min(_USUAL_TRAVEL, round(time_left * _SHARE_OF_TMAX, 3)))
    table = {"driver": "sim", "travel": travel}
    return replace(machine, driver="sim", settings=SimSettings(travel=travel), table=table)


def _link(sci: LinkSettings, host: _Host) -> LinkSettings:
    if isinstance(sci, TcpSettings):
        return replace(sci, listen=host.place(Use.LINK, sci.listen))
    if isinstance(sci, GrpcSettings):
        return replace(sci, connect=host.place(Use.PEER, sci.connect))
    assert isinstance(sci, RastaSettings)
    return replace(
        sci,
        channels=tuple(_channel(channel, host) for channel in sci.channels),
        tls=sci.tls and _tls(sci.tls, host.simulation),
        folder=Path(host.simulation.folder),
    )


def _channel(channel: Channel, host: _Host) -> Channel:
    listen = channel.listen
    peer = channel.peer
    # Both ends need the same IP version, and only IPv4 has more than one loopback address.
    if listen and peer and listen.is_loopback != peer.is_loopback and not host.simulation.exposed:
        listen = _without_ipv6_loopback(listen)
        peer = _without_ipv6_loopback(peer)
    return Channel(
        listen=listen and host.place(Use.LINK, listen), peer=peer and host.place(Use.PEER, peer)
    )


def _without_ipv6_loopback(address: Address) -> Address:
    return Address(LOOPBACK, address.port) if address.host == "::1" else address


def tls_files(tls: Tls) -> set[str]:
    return {tls.certificate, tls.private_key, tls.ca}


def opcua_files(maintenance: Maintenance) -> set[str]:
    own = (maintenance.opcua_certificate, maintenance.opcua_private_key, maintenance.opcua_users)
    return {*filter(None, own), *maintenance.opcua_trusted_clients}


def _tls(tls: Tls, simulation: Simulation) -> Tls:
    """Return the file's certificates, or the simulation's own if this host lacks one of them."""
    if simulation.missing_files.isdisjoint(tls_files(tls)):
        return tls
    point = f"{simulation.certificates}/point-{_short_digest(tls.certificate)}"
    interlocking = f"{simulation.certificates}/interlocking-{_short_digest(tls.peer_name)}"
    return Tls(
        certificate=f"{point}.pem",
        private_key=f"{point}.key",
        ca=f"{simulation.certificates}/ca.pem",
        peer_name=tls.peer_name,
        interlocking_certificate=f"{interlocking}.pem",
        interlocking_private_key=f"{interlocking}.key",
    )


def _short_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _maintenance(real: Maintenance, host: _Host) -> Maintenance:
    if real.opcua_nodeset in host.simulation.missing_files:
        real = replace(real, opcua_nodeset="")
    web = real.web and host.place(Use.SERVER, real.web)
    if real.opcua is None or host.simulation.missing_files.isdisjoint(opcua_files(real)):
        return replace(real, web=web, opcua=real.opcua and host.place(Use.SERVER, real.opcua))
    return replace(
        real,
        web=web,
        opcua=host.place(Use.PRIVATE, real.opcua),
        opcua_certificate="",
        opcua_private_key="",
        opcua_users="",
        opcua_trusted_clients=(),
    )
