"""Waits for input on many links at once, with one epoll."""

import contextlib
import select
from collections.abc import Hashable
from typing import Generic, TypeVar

from transport.link import Link
from transport.threads import READABLE

Owner = TypeVar("Owner", bound=Hashable)


class LinkPoller(Generic[Owner]):
    def __init__(self) -> None:
        self._poll = select.epoll()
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

    def ready(self, patience: float | None) -> list[Owner]:
        """Wait for up to `patience` seconds, and return the owner of each ready descriptor."""
        return [self._owners[descriptor] for descriptor, _ in self._poll.poll(patience)]

    def close(self) -> None:
        self._poll.close()
