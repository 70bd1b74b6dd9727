"""What the operating system knows of an address."""

import contextlib
import os
import random
import socket
from collections import deque
from typing import Any

from transport.link import LinkError
from transport.settings import Address

_given: deque[int] = deque(maxlen=10_000)


def socket_address(address: Address) -> tuple[socket.AddressFamily, Any]:
    """It may wait for a name server. IPv4 comes first, so that both ends pick the same."""
    found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    family, _, _, _, target = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return family, target


def numeric_address(address: Address) -> Address:
    """It may wait for a name server. An IPv6 address keeps its scope, as in `fe80::1%eth0`."""
    host, port, *more = socket_address(address)[1]
    scope = address.host.partition("%")[2] or (more[1] if more else None)
    return Address(host.partition("%")[0] + (f"%{scope}" if scope else ""), port)


def look_up(address: Address) -> tuple[socket.AddressFamily, Any]:
    """As `socket_address`, for a link."""
    try:
        return socket_address(address)
    except OSError as error:
        raise LinkError(f"cannot look up {address}: {cause_of(error)}") from error


def cause_of(error: OSError) -> str:
    """Without the address that Python adds to some."""
    return (error.strerror or str(error)).partition(" (while")[0].lower()


def free_address() -> Address:
    """A loopback address that nothing listens on just now, and that was not given out lately.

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
