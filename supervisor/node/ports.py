"""Finds a port that is taken before `apply` has changed anything."""

import socket
from collections.abc import Iterator

from supervisor.config.model import StationConfig
from transport.link import LinkError
from transport.names import NAMES
from transport.settings import Port
from transport.sockets import socket_address


def new_ports(old: StationConfig, new: StationConfig, node: str) -> Iterator[Port]:
    """Yield the ports that the node would have to take."""

    def ports(station: StationConfig) -> dict[tuple[str, int], tuple[str, Port]]:
        points = (point for point in station.points.values() if point.node == node)
        return {
            (p.protocol, p.address.port): (each.name, p)
            for each in points
            for p in each.sci.ports()
        }

    held = ports(old)
    for key, (point, port) in ports(new).items():
        if key in held:
            if held[key][0] != point and port.share is None:  # points change one by one
                problem = f"port {key[1]} would go from {held[key][0]} to {point}"
                raise LinkError(f"{problem}. Free it with one apply, and take it with the next")
            continue
        yield port


def try_port(port: Port) -> None:
    try:
        family, address = socket_address(NAMES.find(port.address))
        is_stream = port.protocol == "TCP"
        with socket.socket(family, socket.SOCK_STREAM if is_stream else socket.SOCK_DGRAM) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, is_stream)
            probe.bind(address)
    except OSError as error:
        raise LinkError(f"cannot listen on {port.address}: {str(error.strerror).lower()}") from None
