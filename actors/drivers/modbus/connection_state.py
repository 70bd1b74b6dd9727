"""What a line knows of its connection: whether it is open and alive, and when to dial again."""

from dataclasses import dataclass

from actors.drivers.permits import LONG_AGO, NEVER
from transport.durations import MS, SECOND

_DIAL_TIMEOUT = 100 * MS
_REDIAL_PAUSES = tuple(each * MS for each in (0, 5, 10, 20, 40, 50))
_WARMING_UP = 1 * SECOND
"""Some modules ignore a new connection at first, and would ignore the next one too."""
LATEST_REPLY = 2 * SECOND
_LONGEST_WAIT = LATEST_REPLY + 250 * MS


@dataclass
class ConnectionState:
    is_open: bool = False
    dialled_at: int | None = None
    """None while it is hung up."""
    redial_at: int = LONG_AGO
    hang_ups: int = 0
    """How many there have been since the last reply."""
    heard_at: int = LONG_AGO
    unanswered_since: int = NEVER
    """When the first request after the last reply was sent."""
    misses: int = 0
    """How many requests have timed out since then."""

    @property
    def has_answered(self) -> bool:
        """Whether a reply has come since the last dial."""
        assert self.dialled_at is not None
        return self.heard_at >= self.dialled_at

    @property
    def is_unused(self) -> bool:
        """Whether no request has been sent since the last dial."""
        return self.unanswered_since == NEVER and not self.has_answered

    def heard(self, now: int) -> None:
        self.heard_backlog(now)
        self.unanswered_since = NEVER
        self.misses = 0

    def heard_backlog(self, now: int) -> None:
        """Note a reply that others wait behind. It does not put off a hang-up, which drops them."""
        self.heard_at = now
        self.hang_ups = 0

    def hang_up(self, now: int) -> None:
        self.is_open = False
        self.dialled_at = None
        self.redial_at = now + _REDIAL_PAUSES[min(self.hang_ups, len(_REDIAL_PAUSES) - 1)]
        self.hang_ups += 1
        self.unanswered_since = NEVER
        self.misses = 0

    def open_by(self, timeout: int) -> int:
        """Return when to give the dial up, for modules with this timeout."""
        assert self.dialled_at is not None
        return self.dialled_at + min(max(_DIAL_TIMEOUT, timeout), _WARMING_UP)

    def warm_at(self) -> int:
        """Return from when the connection's silence shows that it is of no use.

        If a new connection has not helped, the next waits for the latest reply that may come.
        """
        assert self.dialled_at is not None
        if self.has_answered:
            return LONG_AGO
        return self.dialled_at + (_WARMING_UP if self.hang_ups <= 1 else _LONGEST_WAIT)

    def dead_at(self, lease: int) -> int:
        """Return when to replace a silent connection, since one may die without a word."""
        if self.unanswered_since == NEVER:
            return NEVER
        return max(self.unanswered_since + lease, self.warm_at())
