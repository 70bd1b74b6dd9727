"""Small functions for sockets: their addresses, options and errors, and free ports."""

import contextlib
import os
import random
import socket
import struct
from collections import deque
from typing import Any, NamedTuple

from transport.settings import Address

_given: deque[int] = deque(maxlen=10_000)


class SocketOption(NamedTuple):
    """For `setsockopt`, or for one datagram in `sendmsg`."""

    level: int
    name: int
    value: bytes


class SocketAddress(NamedTuple):
    family: socket.AddressFamily
    address: Any
    """As `bind` and `connect` take it."""


def socket_address(address: Address) -> SocketAddress:
    """Return a numeric address as sockets take it. `transport.names` makes one of a name."""
    if ":" not in address.host:
        return SocketAddress(socket.AF_INET, tuple(address))
    found = socket.getaddrinfo(*address, flags=socket.AI_NUMERICHOST)
    return SocketAddress(socket.AF_INET6, found[0][4])


def traffic_class(family: int, dscp: int) -> SocketOption:
    """Return what marks packets with this code point (Eu.PoS.1164)."""
    if family == socket.AF_INET6:
        return SocketOption(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, struct.pack("i", dscp << 2))
    return SocketOption(socket.IPPROTO_IP, socket.IP_TOS, struct.pack("i", dscp << 2))


def cause_of(error: OSError) -> str:
    """Return an error's cause in lower case, without the address that Python adds to some."""
    return (error.strerror or str(error)).partition(" (while")[0].lower()


def free_address() -> Address:
    """Return a loopback address that nothing listens on, and that was not given out lately.

    It is below the ports that the system picks for outgoing connections, which would take it.
    The workers of pytest-xdist each get a share, or two might pick a port before either binds it.
    """
    worker = os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw")
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    ports = range(10_000 + (int(worker) if worker.isdecimal() else 0), 32_768, workers)
    for _ in range(1000):
        address = Address("127.0.0.1", random.SystemRandom().choice(ports))
        with (
            socket.socket() as stream,
            socket.socket(type=socket.SOCK_DGRAM) as datagrams,
            contextlib.suppress(OSError),
        ):
            stream.bind(address)
            datagrams.bind(address)
            if address.port not in _given:
                _given.append(address.port)
                return address
    raise OSError("no loopback port is free")
