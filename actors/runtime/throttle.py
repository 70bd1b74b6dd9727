"""Limits how fast telegrams that get no answer reach the point's actors."""

from transport.durations import MS

_BURST = 32
_INTERVAL = 10 * MS


class Throttle:
    """Each telegram taken in costs an interval, which an answer to it gives back.

    So an interlocking that waits for its answers is never slowed.
    """

    def __init__(self) -> None:
        self._free_at = 0

    @property
    def opens_at(self) -> int:
        return self._free_at - _BURST * _INTERVAL

    def taken(self, now: int) -> None:
        self._free_at = max(self._free_at, now) + _INTERVAL

    def answered(self) -> None:
        self._free_at -= _INTERVAL
