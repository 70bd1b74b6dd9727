"""When one end of a RaSTA link next tries to connect."""

from transport.durations import SECOND, micros
from transport.rasta.settings import Pace, RastaSettings

_QUICK_FOR = 5 * SECOND


class Attempts:
    """Spaces out a link's attempts to connect. A server is ready again at once."""

    def __init__(self, settings: RastaSettings, pace: Pace) -> None:
        self._settings = settings
        self.pace = pace
        self.due: int | None = None
        """When the next attempt begins, if one is planned."""
        self._began_at = 0
        self._not_before: int | None = None
        """The earliest time of the next attempt, once a connection has ended."""
        self._quick_until: int | None = None

    def request(self, now: int) -> bool:
        """Return True if an attempt may begin now. Otherwise plan it for later."""
        if self._quick_until is None:
            self._quick_until = now + _QUICK_FOR if self.pace is Pace.QUICK_AT_FIRST else now
        if self._not_before is not None and now < self._not_before:
            self.due = self._not_before
            return False
        return True

    def began(self, now: int) -> None:
        self.due = None
        self._not_before = None
        self._began_at = now

    def failed(self, now: int) -> None:
        """Plan another attempt, since this one never came up."""
        self.due = self._next_attempt(self._began_at, now)

    def hung_up(self) -> None:
        """Note that this end closes the connection. That is no loss, so no pause follows."""
        self._not_before = 0

    def closed(self, now: int) -> None:
        """Note that the connection has closed. If it was lost, the next attempt must wait."""
        if self._not_before is None:
            self._quick_until = 0
            self._not_before = 0 if self.pace is Pace.QUICK else self._next_attempt(now, now)

    def _next_attempt(self, since: int, now: int) -> int:
        if self._settings.is_server:
            return now
        if self.pace is Pace.QUICK or now < (self._quick_until or 0):
            return now + micros(self._settings.t_seq)
        return max(now, since + micros(self._settings.t_max) * 11 // 10)  # Eu.SCI.44
