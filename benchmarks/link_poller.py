"""Waits for input on many links at once, with one epoll."""

import contextlib
import select
from collections.abc import Hashable
from typing import Generic, TypeVar

from transport import clock
from transport.link import Link
from transport.links.hub import Hub
from transport.threads import READABLE

Owner = TypeVar("Owner", bound=Hashable)


class LinkPoller(Generic[Owner]):
    def __init__(self) -> None:
        self.hub = Hub()
        """For RaSTA links. A hub with a thread of its own would compete for the interpreter."""
        self._poll = select.epoll()
        self._poll.register(self.hub.descriptor(), select.EPOLLIN)
        self._owners: dict[int, Owner] = {}
        self._watched: dict[Owner, list[tuple[int, int]]] = {}

    def watch(self, owner: Owner, link: Link) -> None:
        """Wait on the link's present descriptors. Call it again after each use of the link."""
        if (descriptors := link.descriptors()) == self._watched.get(owner):
            return
        for descriptor, _ in self._watched.get(owner, ()):
            with contextlib.suppress(OSError):  # closed, and so gone already
                self._poll.unregister(descriptor)
        for descriptor, flags in descriptors:
            self._owners[descriptor] = owner
            events = select.EPOLLIN if flags == READABLE else select.EPOLLOUT
            self._poll.register(descriptor, events)
        self._watched[owner] = descriptors

    def ready(self, patience: float) -> list[Owner]:
        """Serve the hub, wait for up to `patience` seconds, and return whose links have input."""
        if (due := self.hub.serve()) is not None:
            patience = min(patience, clock.poll_timeout(due) / 1000)
        ready = self._poll.poll(patience)
        return [self._owners[each] for each, _ in ready if each in self._owners]

    def close(self) -> None:
        self._poll.close()
        self.hub.close()
