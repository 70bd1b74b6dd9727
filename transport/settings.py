"""The types in which links and drivers declare their configuration keys.

A table of the configuration is a frozen dataclass. `supervisor.config.reading` fills it and words
the errors, so a declaration is all that a new key needs.
"""

import contextlib
import ipaddress
import os
import random
import socket
from collections import deque
from dataclasses import dataclass
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Range:
    """Annotates a whole number with its limits."""

    low: int
    high: int


@dataclass(frozen=True)
class Seconds:
    """Annotates a float as a time with its limits."""

    low: float
    high: float


NOT_SAFETY = "not safety-relevant"
"""Annotates a key that counts towards the CSNS and not the CSS (Eu.P.3260)."""


class SettingError(ValueError):
    """Raised by a table's `__post_init__` for keys that do not fit together."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    @property
    def numeric(self) -> "Address":
        """Without `localhost`, so that two spellings of one address compare equal."""
        return self._replace(host="127.0.0.1") if self.host == "localhost" else self

    def reachable(self) -> "Address":
        """Where a client on this host finds a server that listens here."""
        if self.is_wildcard:
            return Address("::1" if ":" in self.host else "127.0.0.1", self.port)
        return self

    def resolve(self) -> tuple[socket.AddressFamily, Any]:
        """The family and socket address, IPv4 first so that both ends pick the same."""
        found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        family, _, _, _, target = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return family, target


class Port(NamedTuple):
    """A port that some part of the station listens on."""

    key: str
    protocol: str
    address: Address
    share: int | None = None
    """Set where several may listen on it, each under its own number."""


_given: deque[int] = deque(maxlen=10_000)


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
