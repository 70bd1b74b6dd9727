"""Takes one point through the scenarios."""

import contextlib
import time
from collections.abc import Callable, Collection
from dataclasses import replace
from datetime import datetime
from importlib.metadata import version
from typing import NamedTuple

from pointsman.errors import OperationError
from pointsman.interlocking.core import terms_for
from pointsman.lab.conform.bench import Bench, NoLink
from pointsman.lab.conform.catalogue import SCENARIOS, Scenario, Start, exemption, missing_help
from pointsman.lab.conform.fault_command import FaultCommand
from pointsman.lab.conform.judgement import Deviation, Tolerances
from pointsman.lab.conform.probe import RecordingLink
from pointsman.lab.conform.response_times import Bounds, Requirement, ResponseTime, longest
from pointsman.lab.conform.results import (
    ConformanceReport,
    ScenarioResult,
    ScenarioVerdict,
    TraceEvent,
)
from pointsman.lab.conform.scripts import Missed
from pointsman.lab.conform.track_actions import (
    NotRun,
    RunStopped,
    Simulator,
    Tester,
    allows_faults,
    connection_of,
)
from pointsman.operation.remote import Remote
from supervisor.config.model import PointConfig
from transport.links.kinds import interlocking_end
from transport.sci.telegrams import Position

_ATTEMPTS = 3
_SERIOUSNESS = {ScenarioVerdict.NOT_RUN: 0, ScenarioVerdict.PASS: 1, ScenarioVerdict.FAIL: 2}


class Operator(NamedTuple):
    """Whoever started the run."""

    tell: Callable[[str], None]
    ask: Callable[[str], str | None]
    """Asks a question, and returns None when no answer can come."""
    confirms: bool = False
    """Whether to ask before moving a point that may be real."""
    assists: bool = False
    fault_command: FaultCommand | None = None


class ConformanceRun:
    def __init__(
        self,
        remote: Remote,
        point: PointConfig,
        operator: Operator,
        tolerances: Tolerances | None = None,
        checksum: bytes | None = None,
    ) -> None:
        self._terms = terms_for(point, checksum)
        self._scenarios = SCENARIOS[point.baseline.number]
        self._remote = remote
        self._point = point
        self._operator = operator
        self._tolerances = tolerances or Tolerances()
        self._consented = False
        self._has_just_failed = False
        self._times: dict[str, tuple[Bounds, ...]] = {}
        self._trouble: str | None = None
        self._results: dict[str, ScenarioResult] = {}

    def perform(self, chosen: Collection[str]) -> ConformanceReport:
        """Run the chosen scenarios, leave the point without faults, and return the report."""
        point = self._point
        operator = self._operator
        started = datetime.now().astimezone()
        began = time.monotonic()
        link = interlocking_end(point.sci)
        terms = self._terms
        probe = RecordingLink(link, terms.codec, allows_repeats=point.baseline.confirms_position)
        self._bench = bench = Bench(point, probe, self._tolerances, self._consent, terms.checksum)
        if operator.assists:
            bench.track = Tester(point, operator.ask, operator.tell)
        elif operator.fault_command:
            bench.track = Simulator(operator.fault_command, point)
        due = [
            each for each in self._scenarios if each.number in chosen and not exemption(each, point)
        ]
        # The tester is needed in one stretch, and a wrong version may make a point stop answering.
        due.sort(key=lambda each: (each.number == "PDI 2", bool(each.needs)))
        stopped = ""
        with contextlib.closing(probe):
            try:
                if due:
                    self._identify_point()
                for scenario in due:
                    self._run_scenario(scenario)
            except (RunStopped, OperationError) as error:
                self._trouble = stopped = str(error)
            except KeyboardInterrupt:
                self._trouble = stopped = "interrupted"
            finally:
                self._leave()
        faults = "automatic" if bench.automatic else "assisted" if bench.track else "none"
        results = tuple(self._result(each, chosen, stopped) for each in self._scenarios)
        response_times = tuple(
            replace(self._response_time(scenario), obstacle=_obstacle(result))
            for scenario, result in zip(self._scenarios, results, strict=True)
            if scenario.measure and result.is_selected
        )
        return ConformanceReport(
            point=point.name,
            interlocking=point.interlocking,
            link=str(point.sci),
            manager=point.profile.label,
            tmax=point.tmax,
            simulated=bench.simulated,
            faults=faults,
            started=started.isoformat(timespec="seconds"),
            seconds=time.monotonic() - began,
            version=version("pointsman"),
            results=results,
            trouble=self._trouble,
            baseline=point.baseline.number,
            response_times=tuple(sorted(response_times, key=lambda each: each.measure.requirement)),
            fault_program=operator.fault_command.program if operator.fault_command else None,
        )

    def _identify_point(self) -> None:
        """Find out whether the point is ours and simulated.

        A station file proves nothing, so our node must see its point take the very link that we
        open.
        """
        bench = self._bench
        remote = self._remote
        point = self._point
        before = connection_of(remote, point)
        try:
            bench.greet()
        except NoLink as error:
            taken = ". Another interlocking is connected to it" if before == "ESTABLISHED" else ""
            raise RunStopped(f"{error}{taken}") from None
        except Deviation:
            return  # for a scenario to find
        ours = "READY_FOR_INITIALISATION"
        bench.simulated = before not in (None, ours) and connection_of(remote, point) == ours
        if bench.simulated and bench.track is None and allows_faults(remote, point):
            bench.track = Simulator(remote, point)

    def _consent(self) -> None:
        """Warn once before a point that may be real is moved, and raise if the operator refuses."""
        if self._bench.simulated or self._consented:
            return
        operator = self._operator
        point = self._point
        operator.tell(
            f"warning: {point.name} ({point.sci}) is not known to be simulated, and is about to "
            "be thrown many times. Nobody and nothing may be in or near the point."
        )
        if operator.confirms:
            answer = operator.ask(f"Move {point.name}? [y/N] ") or ""
            if answer.strip().lower() not in ("y", "yes"):
                raise RunStopped("moving the point was not confirmed")
        self._consented = True

    def _run_scenario(self, scenario: Scenario) -> None:
        bench = self._bench
        if why := missing_help(scenario, track=bench.track is not None, automatic=bench.automatic):
            self._results[scenario.number] = _not_run(scenario, why)
            return
        twins = (each.number for each in self._scenarios if each.script is scenario.script)
        if twin := next((self._results[each] for each in twins if each in self._results), None):
            reason = f"{twin.reason} (the same run as {twin.number})"
            self._results[scenario.number] = replace(
                twin, number=scenario.number, title=scenario.title, reason=reason, seconds=0.0
            )
            return
        # A line for each, since a progress bar would draw over the prompts.
        self._operator.tell(f"running {scenario.number}: {scenario.title}")
        for _ in range(_ATTEMPTS):
            try:
                self._prepare(scenario.start)
            except (Deviation, NotRun) as error:
                why = f"its precondition was not reached: {error}"
                self._record(_not_run(scenario, why))
                self._trouble = self._trouble or f"{scenario.number}: {why}"
                if not bench.established:
                    raise RunStopped(f"the connection cannot be established: {error}") from None
                self._has_just_failed = True
                return
            missed = self._attempt(scenario)
            bench.restore()
            if scenario.measure and self._response_time(scenario).needs_repeat:
                self._operator.tell(f"repeating {scenario.number}: a response was late")
            elif not missed:
                return

    def _prepare(self, start: Start) -> None:
        """Bring the point to rest, and then to the scenario's precondition."""
        bench = self._bench
        probe = self._bench.probe
        if self._has_just_failed:
            self._operator.tell("waiting for the point to come to rest after the failure")
        bench.await_rest(after_failure=self._has_just_failed)
        if self._has_just_failed or start is Start.ANY:
            bench.disconnect()  # a failure leaves the state of the connection unknown
        self._has_just_failed = False
        if start is Start.ANY:
            return
        if not bench.established:
            probe.begin()
            bench.connect()
            bench.await_rest()
        if start >= Start.END_POSITION:
            self._consent()
            if probe.position not in (Position.LEFT, Position.RIGHT):
                bench.bring_to(bench.origin)
                bench.await_rest()
        if start >= Start.TIMED and not bench.throws:
            side = bench.sides().target
            bench.throws[side] = bench.bring_to(side)
            bench.await_rest()

    def _attempt(self, scenario: Scenario) -> bool:
        """Run the scenario once, and record the result. Return True if its moment was missed."""
        assert scenario.script is not None
        bench = self._bench
        missed = False
        number = scenario.number
        culprit: TraceEvent | None = None
        bench.probe.begin()
        bench.times = []
        try:
            verdict = ScenarioVerdict.PASS
            reason = scenario.script(bench)
        except Deviation as deviation:
            verdict = ScenarioVerdict.FAIL
            reason = str(deviation)
            culprit = deviation.culprit
        except NotRun as why:
            verdict = ScenarioVerdict.NOT_RUN
            reason = str(why)
            missed = isinstance(why, Missed)
        events = bench.probe.events
        seconds = bench.probe.now
        self._record(
            ScenarioResult(number, scenario.title, verdict, reason, events, seconds, culprit)
        )
        if bench.times:
            self._times[number] = (*self._times.get(number, ()), longest(bench.times))
        self._has_just_failed = verdict is ScenarioVerdict.FAIL
        return missed

    def _record(self, result: ScenarioResult) -> None:
        """Keep the most serious result of a scenario's runs, so that no repeat hides a failure."""
        earlier = self._results.get(result.number, result)
        if _SERIOUSNESS[result.verdict] >= _SERIOUSNESS[earlier.verdict]:
            self._results[result.number] = result

    def _response_time(self, scenario: Scenario) -> ResponseTime:
        assert scenario.measure is not None
        is_report = scenario.measure.requirement is Requirement.REPORT
        limit = self._tolerances.report if is_report else self._tolerances.start
        runs = self._times.get(scenario.number, ())
        return ResponseTime(scenario.measure, scenario.number, limit, runs)

    def _leave(self) -> None:
        if (track := self._bench.track) is not None:
            try:
                try:
                    track.leave()
                except KeyboardInterrupt:
                    track.leave()
            except OperationError as error:
                warning = f"the point is not restored: {error}"
                self._trouble = f"{self._trouble}; {warning}" if self._trouble else warning
                self._operator.tell(f"warning: {warning}")

    def _result(self, scenario: Scenario, chosen: Collection[str], stopped: str) -> ScenarioResult:
        if scenario.number in self._results:
            return self._results[scenario.number]
        is_selected = scenario.number in chosen
        otherwise = stopped if is_selected else "not selected by --only"
        result = _not_run(scenario, exemption(scenario, self._point) or otherwise)
        return replace(result, is_selected=is_selected)


def _obstacle(result: ScenarioResult) -> str:
    """Return why a scenario with this result may have measured nothing."""
    match result.verdict:
        case ScenarioVerdict.NOT_RUN:
            return result.reason
        case ScenarioVerdict.FAIL:
            return "the scenario failed"
        case ScenarioVerdict.PASS:
            return "the moment at which the tester acted is not known"


def _not_run(scenario: Scenario, reason: str) -> ScenarioResult:
    return ScenarioResult(scenario.number, scenario.title, ScenarioVerdict.NOT_RUN, reason)
