"""The one place that asks a name server. It does so on threads, and keeps each last answer."""

import contextlib
import functools
import ipaddress
import socket
import threading
import time
from collections.abc import Callable, Iterable, Mapping

from transport.settings import Address, Resolve
from transport.sockets import cause_of

PATIENCE = 15.0
"""Seconds. It is enough for the system to give one name server up, and ask the next."""
_ASK_AGAIN = 1.0
_MAX_LOOKUPS = 32


class Unresolved(OSError):
    """A name has no answer. Its `strerror` is the cause alone."""

    def __init__(self, address: Address, cause: str) -> None:
        super().__init__(0, cause)
        self._address = address

    def __str__(self) -> str:
        return f"cannot look up {self._address}: {self.strerror}"


@functools.lru_cache(4096)
def literal(address: Address) -> Address | None:
    """Return the address in its usual spelling, or None if it has a name to look up."""
    with contextlib.suppress(ValueError):
        host = ipaddress.ip_address(address.numeric.host)
        return Address(str(getattr(host, "ipv4_mapped", None) or host), address.port)
    return None


class Names:
    """Looks host names up on threads, and keeps each last answer.

    Any thread may use it. Only `wait` and `find` wait for a name server.
    """

    def __init__(
        self, known: Mapping[str, str] | None = None, changed: Callable[[], None] = lambda: None
    ) -> None:
        self.answers = dict(known or {})
        """It is replaced, and never changed, so any thread may read it."""
        self._changed = changed
        self._asked_at: dict[str, float] = {}
        self._asking: set[str] = set()
        self._failures: dict[str, str] = {}
        self._lock = threading.Condition()

    def resolve(self, address: Address) -> Address | None:
        """Return the last answer, if there has been one."""
        found = self.answers.get(address.host)
        return literal(address) if found is None else Address(found, address.port)

    def require(self, address: Address) -> Address:
        """Return the last answer, or raise `Unresolved`."""
        if (found := self.resolve(address)) is None:
            why = self._failures.get(address.host, "no name server has answered yet")
            raise Unresolved(address, why)
        return found

    def look_up(self, address: Address) -> None:
        """Ask for a new answer, and return at once. A name is asked for at most once a second."""
        host = address.host
        if literal(address):
            return
        with self._lock:
            now = time.monotonic()
            is_due = now >= self._asked_at.get(host, -_ASK_AGAIN) + _ASK_AGAIN
            if not is_due or host in self._asking or len(self._asking) >= _MAX_LOOKUPS:
                return
            with contextlib.suppress(RuntimeError):  # no thread is to be had just now
                threading.Thread(
                    target=self._ask, args=(host,), name="look-up", daemon=True
                ).start()
                self._asking.add(host)
                self._asked_at[host] = now

    def wait(self, addresses: Iterable[Address], patience: float = PATIENCE) -> None:
        """Look the names up, and wait for up to `patience` seconds until each look-up has ended."""
        give_up = time.monotonic() + patience
        waiting = [address for address in addresses if not literal(address)]
        with self._lock:
            while waiting and (left := give_up - time.monotonic()) > 0:
                for address in waiting:
                    self.look_up(address)
                if self._asking.intersection(each.host for each in waiting):
                    self._lock.wait(left)
                elif not self._asked_at.keys() >= {each.host for each in waiting}:
                    self._lock.wait(min(left, _ASK_AGAIN))  # for room to ask
                waiting = [each for each in waiting if not self.has_heard_of(each.host)]

    def find(self, address: Address) -> Address:
        """Wait for an answer. Without one, return the last, or raise `Unresolved`."""
        self.wait([address])
        return self.require(address)

    def has_heard_of(self, host: str) -> bool:
        """True if a look-up of this host has ended, with or without an answer."""
        return host in self._asked_at and host not in self._asking

    def _ask(self, host: str) -> None:
        try:
            found = _hosts_of(host)
            if self.answers.get(host) not in found:  # a name with several addresses has not moved
                with self._lock:
                    self.answers = self.answers | {host: found[0]}
                self._changed()
        except OSError as error:
            self._failures[host] = cause_of(error)
        except ValueError:
            self._failures[host] = "that is not a host name"
        finally:
            with self._lock:
                self._asking.discard(host)
                self._lock.notify_all()


NAMES = Names()
"""The names of this process. A node's modules have their own, so nothing delays an "off"."""


def resolve_all(addresses: Iterable[Address], patience: float = 1.0) -> Resolve:
    """Look the addresses up for at most `patience` seconds, and return what resolves them."""
    names = Names()
    names.wait(addresses, patience)
    return names.resolve


def _hosts_of(name: str) -> list[str]:
    """Return the name's IPv4 addresses if it has any, so that both ends pick the same."""
    entries = socket.getaddrinfo(name, 0, type=socket.SOCK_STREAM)
    hosts = []
    for *_, target in [each for each in entries if each[0] == socket.AF_INET] or entries:
        host = str(target[0])
        if len(target) == 4 and target[3] and "%" not in host:
            host += f"%{target[3]}"  # IPv6's scope
        found = literal(Address(host, 0))
        hosts.append(found.host if found else host)
    return hosts
