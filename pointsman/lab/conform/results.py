"""What a conformance run saw, and what it concluded."""

from dataclasses import dataclass
from enum import StrEnum

from pointsman.lab.conform.response_times import ResponseTime, TimeVerdict
from transport.sci.telegrams import MsgPointPosition, Telegram


class ScenarioVerdict(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    NOT_RUN = "not run"


class TraceKind(StrEnum):
    SENT = "sent"
    RECEIVED = "received"
    LINK = "link"
    """The link came up, or the interlocking ended it."""
    LOST = "lost"
    """The link ended, and not by the interlocking's wish."""
    FIELD = "field"
    """Something was done at the track."""


@dataclass(frozen=True)
class TraceEvent:
    at: float
    """Seconds since the scenario began."""
    kind: TraceKind
    text: str
    telegram: Telegram | None = None
    data: bytes = b""

    @property
    def is_position(self) -> bool:
        return isinstance(self.telegram, MsgPointPosition)


@dataclass(frozen=True)
class ScenarioResult:
    number: str
    title: str
    verdict: ScenarioVerdict
    reason: str
    events: tuple[TraceEvent, ...] = ()
    seconds: float = 0.0
    culprit: TraceEvent | None = None
    """The event that the scenario does not allow. None if the fault is that nothing came."""
    is_selected: bool = True


@dataclass(frozen=True)
class ConformanceReport:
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
    results: tuple[ScenarioResult, ...]
    trouble: str | None = None
    """Why a scenario that was due could not be run."""
    baseline: int = 3
    response_times: tuple[ResponseTime, ...] = ()
    fault_program: str | None = None
    """The program of `--fault-command`. Its arguments are left out, as they may hold a secret."""

    @property
    def selected(self) -> list[ScenarioResult]:
        return [result for result in self.results if result.is_selected]

    @property
    def selection(self) -> str | None:
        """How much `--only` has left of the test, in words, or None if the test is whole."""
        if len(self.selected) == len(self.results):
            return None
        return f"{len(self.selected)} of {len(self.results)} scenarios, selected by --only"

    def having(self, verdict: ScenarioVerdict) -> list[ScenarioResult]:
        """Return the selected scenarios that have this verdict."""
        return [result for result in self.selected if result.verdict is verdict]

    @property
    def tally(self) -> str:
        passed, failed, not_run = (len(self.having(verdict)) for verdict in ScenarioVerdict)
        return f"{passed} passed, {failed} failed, {not_run} not run"

    @property
    def time_tally(self) -> str:
        outcomes = [each.outcome for each in self.response_times]
        words = {TimeVerdict.PASS: "passed", TimeVerdict.FAIL: "failed"}
        return ", ".join(f"{outcomes.count(each)} {words.get(each, each)}" for each in TimeVerdict)

    @property
    def failures(self) -> list[str]:
        """The numbers of the scenarios and the requirements that the point fails."""
        late = {
            each.measure.requirement
            for each in self.response_times
            if each.outcome is TimeVerdict.FAIL
        }
        return [*(result.number for result in self.having(ScenarioVerdict.FAIL)), *sorted(late)]

    @property
    def objection(self) -> str | None:
        """Why the run is not a success, or None if it is one."""
        if self.failures:
            incomplete = f", and the run is incomplete: {self.trouble}" if self.trouble else ""
            return f"{self.point} fails {', '.join(self.failures)}{incomplete}"
        if not self.having(ScenarioVerdict.PASS):
            return "no scenario could be run" + (f": {self.trouble}" if self.trouble else "")
        return self.trouble and f"the run is incomplete: {self.trouble}"
