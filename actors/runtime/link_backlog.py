"""What has been read from a link while the throttle was holding it back. No I/O, and no clock."""

import itertools
from collections import deque
from typing import NamedTuple

from transport.durations import MS
from transport.link import LinkDown, LinkEvent

_CAPACITY = 1024
_PATIENCE = 50 * MS
"""For this long, each command still gets its own turn."""


class _Waiting(NamedTuple):
    event: LinkEvent
    is_command: bool
    since: int
    """The earliest that it can have arrived."""


class LinkBacklog:
    """Events in order. A command that has waited passes only once the link has been read empty."""

    def __init__(self, limit: int) -> None:
        """No command is let through that may have waited for `limit`."""
        self._limit = limit
        self._waiting: deque[_Waiting] = deque()
        self.unread_since: int | None = None
        """Since when input may be waiting in the link. None while it is read as it comes."""

    @property
    def has_room(self) -> bool:
        return len(self._waiting) < _CAPACITY

    def add(self, event: LinkEvent, *, is_command: bool) -> None:
        assert self.unread_since is not None
        if isinstance(event, LinkDown):
            self._waiting = deque(each for each in self._waiting if not each.is_command)
        self._waiting.append(_Waiting(event, is_command, self.unread_since))

    def drop_superseded(self, now: int) -> None:
        """Once the first has waited too long, drop each command that another directly follows."""
        if self._waiting and now - self._waiting[0].since >= _PATIENCE:
            pairs = itertools.pairwise(self._waiting)
            kept = [each for each, then in pairs if not (each.is_command and then.is_command)]
            self._waiting = deque([*kept, self._waiting[-1]])

    def is_overdue(self, now: int) -> bool:
        first = self._waiting[0] if self._waiting else None
        return first is not None and first.is_command and now - first.since >= self._limit

    def take(self, *, link_is_empty: bool) -> LinkEvent | None:
        if self._waiting and (link_is_empty or not self._waiting[0].is_command):
            return self._waiting.popleft().event
        return None

    def clear(self, now: int) -> None:
        """Drop everything, since the connection is over."""
        self._waiting.clear()
        if self.unread_since is not None:
            self.unread_since = now

    def __len__(self) -> int:
        return len(self._waiting)
