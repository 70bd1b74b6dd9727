"""The types in which links and drivers declare their configuration keys.

A table of the configuration is a frozen dataclass. `supervisor.config.reading` fills it and words
the errors, so a declaration is all that a new key needs.
"""

import ipaddress
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Range:
    """Annotates a whole number with its limits."""

    low: int
    high: int


@dataclass(frozen=True)
class ZeroBased(Range):
    """Annotates a number that manuals often print counted from 1, with leading zeros."""


@dataclass(frozen=True)
class DefaultPort:
    """Annotates an address that may be written without its port."""

    port: int


@dataclass(frozen=True)
class Seconds:
    """Annotates a float as a time with its limits."""

    low: float
    high: float


NOT_SAFETY = "not safety-relevant"
"""Annotates a key that counts towards the CSNS and not the CSS (Eu.P.3260)."""

NOT_A_KEY = {"is_key": False}
"""The metadata of a field that the loader fills in from another table."""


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
        """The address with 127.0.0.1 for `localhost`, so that the two spellings compare equal."""
        return self._replace(host="127.0.0.1") if self.host == "localhost" else self

    def reachable(self) -> "Address":
        """Return the address at which a client on this host finds a server that listens here."""
        if self.is_wildcard:
            return Address("::1" if ":" in self.host else "127.0.0.1", self.port)
        return self


Resolve = Callable[[Address], Address | None]
"""Returns an address in numeric form without waiting, or None while that is not known."""


def as_written(address: Address) -> Address:
    """Resolve an address without a name server, so that a host name stays as it is."""
    return address.numeric


class Port(NamedTuple):
    """A port that some part of the station listens on."""

    key: str
    protocol: str
    address: Address
    share: int | None = None
    """The RaSTA id of this listener, if several may use the port with different ids."""
