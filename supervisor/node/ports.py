"""Finds a port that is taken before `apply` has changed anything."""

import socket
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from supervisor.config.model import StationConfig
from transport.link import LinkError
from transport.names import NAMES
from transport.settings import Port
from transport.sockets import socket_address


class _PointPort(NamedTuple):
    point: str
    port: Port


def new_ports(old: StationConfig, new: StationConfig, node: str) -> Iterator[Port]:
    """Yield the ports that the node would have to take."""

    held = _ports_of(old, node)
    for number, (point, port) in _ports_of(new, node).items():
        if number not in held:
            yield port
        elif held[number].point != point and port.share is None:  # points change one by one
            problem = f"port {port.address.port} would go from {held[number].point} to {point}"
            raise LinkError(f"{problem}. Free it with one apply, and take it with the next")


def _ports_of(station: StationConfig, node: str) -> dict[Hashable, _PointPort]:
    """Return the ports of the node's points, by protocol and number."""
    return {
        (port.protocol, port.address.port): _PointPort(point.name, port)
        for point in station.points.values()
        if point.node == node
        for port in point.sci.ports()
    }


def try_port(port: Port) -> None:
    try:
        family, address = socket_address(NAMES.find(port.address))
        is_stream = port.protocol == "TCP"
        with socket.socket(family, socket.SOCK_STREAM if is_stream else socket.SOCK_DGRAM) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, is_stream)
            probe.bind(address)
    except OSError as error:
        raise LinkError(f"cannot listen on {port.address}: {str(error.strerror).lower()}") from None
