"""Looks host names up beside the work, and keeps the last answer for when no server gives one."""

import contextlib
import functools
import ipaddress
import threading
import time
from collections.abc import Callable, Iterable, Mapping

from transport.settings import Address, Resolve
from transport.sockets import numeric_address

_ASK_AGAIN = 1.0
_MAX_LOOKUPS = 32


@functools.lru_cache(4096)
def _literal(address: Address) -> Address | None:
    with contextlib.suppress(ValueError):
        host = ipaddress.ip_address(address.numeric.host)
        return Address(str(getattr(host, "ipv4_mapped", None) or host), address.port)
    return None


class Names:
    def __init__(
        self, known: Mapping[str, str] | None = None, changed: Callable[[], None] = lambda: None
    ) -> None:
        self.answers = dict(known or {})
        """It is replaced, and never changed, so any thread may read it."""
        self._changed = changed
        self._asked_at: dict[str, float] = {}
        self._lookups: dict[str, threading.Thread] = {}
        self._lock = threading.Lock()

    def resolve(self, address: Address) -> Address | None:
        found = self.answers.get(address.host)
        return _literal(address) if found is None else Address(found, address.port)

    def look_up(self, address: Address) -> None:
        """Returns at once. A name is asked for at most once a second."""
        host, now = address.host, time.monotonic()
        if now < self._asked_at.get(host, -_ASK_AGAIN) + _ASK_AGAIN or _literal(address):
            return
        self._lookups = {name: each for name, each in self._lookups.items() if each.is_alive()}
        if host not in self._lookups and len(self._lookups) < _MAX_LOOKUPS:
            thread = threading.Thread(
                target=self._ask, args=(address,), name="look-up", daemon=True
            )
            self._asked_at[host], self._lookups[host] = now, thread
            thread.start()

    def has_heard_of(self, host: str) -> bool:
        """Whether a look-up has ended, with or without an answer."""
        thread = self._lookups.get(host)
        return host in self._asked_at and not (thread and thread.is_alive())

    def _ask(self, address: Address) -> None:
        try:
            found = _literal(numeric_address(address))
        except OSError:
            return
        if found is not None and found.host != self.answers.get(address.host):
            with self._lock:
                self.answers = self.answers | {address.host: found.host}
            self._changed()


def resolve_all(addresses: Iterable[Address], patience: float = 1.0) -> Resolve:
    """Waits for the name server, but not for longer than `patience` seconds."""
    names, give_up = Names(), time.monotonic() + patience
    waiting = [address for address in addresses if not _literal(address)]
    while waiting and time.monotonic() < give_up:
        for address in waiting:
            names.look_up(address)
        time.sleep(0.002)
        waiting = [each for each in waiting if not names.has_heard_of(each.host)]
    return names.resolve
