"""The response times of Eu.P.3263 to 3265, as far as an interlocking can see them. Pure.

The requirements begin or end inside the point, so a measurement gives only bounds. A limit is met
if the upper bound is within it, and broken if the lower bound is beyond it. A host that stalls
makes one telegram look late, so it takes two late runs of a scenario to fail.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

LATE_RUNS_TO_FAIL = 2

UNSEEN = (
    "Not measured: how soon an arrival, a timeout or a loss of position in a throw is reported, "
    "since telegrams do not show when these happened. The start of a motor is only inferred. "
    "Times include the link. The limits are those of Eu.Doc.36 v2.7, which is Baseline 3."
)


class Requirement(StrEnum):
    REPORT = "Eu.P.3263"
    REVERSAL = "Eu.P.3264"
    REDRIVE = "Eu.P.3265"


class TimeVerdict(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    INCONCLUSIVE = "inconclusive"
    NOT_MEASURED = "not measured"


class TimedResponse(NamedTuple):
    """The response that a scenario times."""

    requirement: Requirement
    title: str


class Bounds(NamedTuple):
    """The seconds between which a response time lies."""

    at_least: float = 0.0
    at_most: float = math.inf

    def __str__(self) -> str:
        least = milliseconds(self.at_least)
        most = milliseconds(self.at_most)
        if math.isinf(self.at_most):
            return f"at least {least}"
        if least == most:
            return most
        if self.at_least < 0.001:
            return f"at most {most}"
        return f"{least.removesuffix(' ms')} to {most}"


def milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:.0f} ms"


def longest(times: Sequence[Bounds]) -> Bounds:
    """Return the bounds of the longest of these times."""
    return Bounds(max(each.at_least for each in times), max(each.at_most for each in times))


@dataclass(frozen=True)
class ResponseTime:
    """One row of the table."""

    measure: TimedResponse
    scenario: str
    limit: float
    runs: tuple[Bounds, ...] = ()
    """The longest time in each run of the scenario."""
    obstacle: str = ""
    """Why there is no measurement, if there is none."""

    @property
    def late_runs(self) -> int:
        return len([each for each in self.runs if each.at_least > self.limit])

    @property
    def needs_repeat(self) -> bool:
        return 0 < self.late_runs < LATE_RUNS_TO_FAIL

    @property
    def outcome(self) -> TimeVerdict:
        if not self.runs:
            return TimeVerdict.NOT_MEASURED
        if self.late_runs >= LATE_RUNS_TO_FAIL:
            return TimeVerdict.FAIL
        if longest(self.runs).at_most <= self.limit:
            return TimeVerdict.PASS
        return TimeVerdict.INCONCLUSIVE

    @property
    def finding(self) -> str:
        if not self.runs:
            return self.obstacle
        times = ", ".join(map(str, self.runs))
        if self.outcome is TimeVerdict.PASS:
            return times
        if not self.late_runs:
            return f"{times}: telegrams cannot narrow it further"
        late = f"{times}: late in {self.late_runs} of {len(self.runs)} runs"
        return (
            late if self.outcome is TimeVerdict.FAIL else f"{late}, which a stalled host can cause"
        )
