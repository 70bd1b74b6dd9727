"""What a line knows of its connection: whether it is open and alive, and when to dial again."""

from dataclasses import dataclass

from actors.drivers.permits import LONG_AGO, NEVER
from transport.durations import MS, SECOND

_DIAL_TIMEOUT = 100 * MS
_FIRST_REDIAL = 5 * MS
_LONGEST_REDIAL = 50 * MS
_WARMING_UP = 1 * SECOND
"""Some modules ignore a new connection at first, and would ignore the next one too."""
LATEST_REPLY = 2 * SECOND


@dataclass
class ConnectionState:
    is_open: bool = False
    dialled_at: int | None = None
    """None while it is hung up."""
    redial_at: int = LONG_AGO
    pause: int = 0
    """Between two dials. It grows with each connection that brings no reply."""
    heard_at: int = LONG_AGO
    unanswered_since: int = NEVER
    """When the first request after the last reply was sent."""
    misses: int = 0
    """How many requests have timed out since then."""
    last_waits: tuple[int, int] = (0, 0)
    """How long the last two replies were waited for."""

    def heard(self, now: int) -> None:
        if self.unanswered_since < NEVER:
            self.last_waits = (self.last_waits[1], now - self.unanswered_since)
        self.heard_at = now
        self.unanswered_since = NEVER
        self.misses = 0
        self.pause = 0

    def hang_up(self, now: int) -> None:
        self.is_open = False
        self.dialled_at = None
        self.redial_at = now + self.pause
        self.pause = min(max(2 * self.pause, _FIRST_REDIAL), _LONGEST_REDIAL)
        self.unanswered_since = NEVER
        self.misses = 0

    def open_by(self, timeout: int) -> int:
        """Return when to give the dial up, for modules with this timeout."""
        assert self.dialled_at is not None
        return self.dialled_at + min(max(_DIAL_TIMEOUT, timeout), _WARMING_UP)

    def warm_at(self) -> int:
        """Return from when the connection's silence shows that it is of no use."""
        assert self.dialled_at is not None
        return LONG_AGO if self.heard_at >= self.dialled_at else self.dialled_at + _WARMING_UP

    def patience(self, lease: int) -> int:
        """Return how long to wait for a module that takes longer than a lease, and otherwise 0.

        Its points cannot work, but its outputs must still be read back (S3). One long wait
        does not show that: a quick module may have been away, or the node paused.
        """
        wait = min(self.last_waits)
        return min(wait * 5 // 4, LATEST_REPLY) if wait >= lease else 0

    def dead_at(self, patience: int) -> int:
        """Return when to replace a silent connection, since one may die without a word."""
        if self.unanswered_since == NEVER:
            return NEVER
        return max(self.unanswered_since + patience, self.warm_at())
