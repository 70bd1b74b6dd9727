"""The one record of a node's pauses, in which it got no turn."""

from actors.timing import Timing


class Pauses:
    def __init__(self, timing: Timing, now: int) -> None:
        self._shortest = timing.pause
        self.ended_at = now
        """When the last pause ended."""
        self.remedy: str | None = None
        """What to advise in the reason of a failure that a pause has caused."""
        self.are_frequent = False
        """The host has lately paused this node many times, if only briefly."""

    def notice(self, turned_at: int, now: int) -> int:
        """Return how long the node has been without a turn, and note that if it was a pause."""
        length = now - max(turned_at, self.ended_at)
        if length > self._shortest:
            self.ended_at = now
        return length

    def with_remedy(self, reason: str, length: int = 0) -> str:
        """Add the remedy to a failure's reason, if pauses or one of this length are to blame."""
        if self.remedy is None or not (length > self._shortest or self.are_frequent):
            return reason
        return f"{reason} ({self.remedy})"
