"""What a conformance run saw, and what it concluded."""

from dataclasses import dataclass
from enum import StrEnum

from transport.sci.telegrams import MsgPointPosition, Telegram


class Verdict(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    NOT_RUN = "not run"


class Kind(StrEnum):
    SENT = "sent"
    RECEIVED = "received"
    LINK = "link"
    """The link came up, or the interlocking ended it."""
    LOST = "lost"
    """The link ended, and not by the interlocking's wish."""
    FIELD = "field"
    """Something was done at the track."""


@dataclass(frozen=True)
class Event:
    at: float
    """Seconds since the scenario began."""
    kind: Kind
    text: str
    telegram: Telegram | None = None
    data: bytes = b""

    @property
    def is_position(self) -> bool:
        return isinstance(self.telegram, MsgPointPosition)


@dataclass(frozen=True)
class Result:
    number: str
    title: str
    verdict: Verdict
    reason: str
    events: tuple[Event, ...] = ()
    seconds: float = 0.0
    culprit: Event | None = None
    """The event that the scenario does not allow. None if the fault is that nothing came."""


@dataclass(frozen=True)
class Report:
    point: str
    interlocking: str
    link: str
    manager: str
    tmax: float
    simulated: bool
    faults: str
    started: str
    seconds: float
    version: str
    results: tuple[Result, ...]
    trouble: str | None = None
    """Why a scenario that was due could not be run."""
    baseline: int = 3

    def having(self, verdict: Verdict) -> list[Result]:
        return [result for result in self.results if result.verdict is verdict]

    @property
    def tally(self) -> str:
        passed, failed, not_run = (len(self.having(verdict)) for verdict in Verdict)
        return f"{passed} passed, {failed} failed, {not_run} not run"

    @property
    def objection(self) -> str | None:
        """Why the run is not a success."""
        if failed := self.having(Verdict.FAIL):
            return f"{self.point} fails {', '.join(result.number for result in failed)}"
        if not self.having(Verdict.PASS):
            return "no scenario could be run" + (f": {self.trouble}" if self.trouble else "")
        return self.trouble and f"the run is incomplete: {self.trouble}"
