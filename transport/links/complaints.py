"""What has lately gone wrong on a link, for `status` and, less often, for the log."""

from typing import NamedTuple

from transport.durations import SECOND
from transport.link import LinkTrouble

_CURRENT_FOR = 10 * SECOND
_PAUSE_BEFORE_NEW = SECOND
_PAUSE_BEFORE_REPEAT = 60 * SECOND


class _Complaint(NamedTuple):
    at: int
    text: str


_NONE = _Complaint(-_CURRENT_FOR, "")


class Complaints:
    """Keeps a link's last complaint, and limits how often complaints are reported."""

    def __init__(self) -> None:
        self.report: LinkTrouble | None = None
        """The event that waits for the link's owner, if one does."""
        self._last = _NONE
        self._last_reported = _NONE

    def add(self, text: str, now: int) -> None:
        is_new = text != self._last_reported.text or self.current(now) is None
        self._last = _Complaint(now, text)
        pause = _PAUSE_BEFORE_NEW if is_new else _PAUSE_BEFORE_REPEAT
        if now - self._last_reported.at >= pause:
            self._last_reported = self._last
            self.report = LinkTrouble(text)

    def current(self, now: int) -> str | None:
        """Return the last complaint, unless it is old or withdrawn."""
        last = self._last
        return last.text if now - last.at < _CURRENT_FOR else None

    def last_begins_with(self, beginning: str) -> bool:
        return self._last.text.startswith(beginning)

    def withdraw(self) -> None:
        self._last = _NONE

    def take_report(self) -> LinkTrouble | None:
        report = self.report
        self.report = None
        return report
