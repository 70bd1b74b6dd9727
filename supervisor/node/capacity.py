"""Counts the file descriptors that a node needs, and makes room for them or says there is none.

Threads and simulated machines take none.
"""

import resource
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from supervisor.config.model import MachineConfig, PointConfig, StationConfig
from transport.links.grpc_settings import GrpcSettings
from transport.rasta.settings import RastaSettings

SPARE = 128
"""A node holds about 20 for its pollers, the bus, its lock, a capture and gRPC's library.

The rest is for what comes and goes: tools, records being written, look-ups and unknown callers.
"""
_PEER = 6
"""A ZeroMQ socket, its connection and the peer's connection, and each again while it redials."""
_WAKEUP = 2
"""A pair of sockets."""
_SERIAL_PORT = 5
"""pyserial opens two pipes beside the port."""
_DRIVER = 2
"""GPIO has its lines, and its chip while it requests them. A user's driver is allowed as many."""


class CapacityError(Exception):
    pass


class _Use(NamedTuple):
    holder: Hashable
    """What has the descriptors. Several points may name the same port or line."""
    descriptors: int


def descriptors_needed(node: str, *stations: StationConfig) -> int:
    """Return how many descriptors the node needs to run any mixture of these stations.

    Under `apply` the points change one by one, so new ones may open before old ones have closed.
    """
    most: dict[Hashable, int] = {}
    for station in stations:
        for holder, descriptors in _uses(station, node):
            most[holder] = max(descriptors, most.get(holder, 0))
    return SPARE + sum(most.values())


def make_room(node: str, station: StationConfig, running: StationConfig | None = None) -> None:
    """Raise `CapacityError` unless the node can run `station`, and change to it from `running`."""
    allow_descriptors(descriptors_needed(node, station), f"the links and devices of node {node}")
    if running is not None:
        needed = descriptors_needed(node, station, running)
        remedy = "remove points with one apply and add the new ones with the next"
        allow_descriptors(needed, "the old and the new links and devices together", remedy)


def allow_descriptors(
    needed: int, purpose: str, remedy: str = "spread the points over more nodes"
) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    ceiling = 65536 if hard == resource.RLIM_INFINITY else hard
    if ceiling < needed:
        raise CapacityError(
            f"{purpose} need {needed} file descriptors, and the hard limit is {ceiling}. "
            f"Raise it (ulimit -Hn, or LimitNOFILE=) and start again, or {remedy}"
        )
    if soft != resource.RLIM_INFINITY and soft < ceiling:
        resource.setrlimit(resource.RLIMIT_NOFILE, (ceiling, hard))


def _uses(station: StationConfig, node: str) -> Iterator[_Use]:
    for peer in station.nodes.keys() - {node}:
        yield _Use(("peer", peer), _PEER)
    for point in station.points.values():
        if point.node == node:
            yield from _of_link(point)
    for machine in station.machines:
        if machine.node == node:
            yield from _of_machine(machine)


def _of_link(point: PointConfig) -> Iterator[_Use]:
    link = ("link", point.name)
    match point.sci:
        case RastaSettings(transport="udp") as settings:
            yield _Use(link, _WAKEUP)
            for port in settings.ports():
                yield _Use(("UDP port", port.address), 1)
        case RastaSettings(is_server=True, channels=channels):
            # A listener, a connection, and the caller that is about to replace that connection.
            yield _Use(link, _WAKEUP + 3 * len(channels))
        case RastaSettings(channels=channels):
            yield _Use(link, _WAKEUP + len(channels))
        case GrpcSettings():
            # A connection, and the one before it, which the library closes in its own time.
            yield _Use(link, _WAKEUP + 2)
        case _:
            yield _Use(link, 2)  # a listener and a connection


def _of_machine(machine: MachineConfig) -> Iterator[_Use]:
    """Yield what a machine needs. A module with two names counts twice, as one may move."""
    for part in machine.modbus_parts:
        place = part.unit.line.place
        yield _Use(("line", place), _SERIAL_PORT if isinstance(place, str) else 1)
    if machine.driver not in ("sim", "modbus"):
        yield _Use(("driver", machine.actor), _DRIVER)
