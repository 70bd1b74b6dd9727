"""Points that are slow to obey. A stalled host only makes them slower, so they stay late."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from pointsman.lab.conform.catalogue import select
from pointsman.lab.conform.junit import report_junit
from pointsman.lab.conform.page import report_html
from pointsman.lab.conform.response_times import Bounds, Requirement, ResponseTime, TimedResponse
from pointsman.lab.conform.rest import busy_until, reaction_time
from pointsman.lab.conform.results import TraceEvent, TraceKind
from pointsman.lab.conform.run import ConformanceRun, Operator
from pointsman.lab.conform.text import describe_report, report_text
from pointsman.operation.remote import Remote
from supervisor.config.loading import parse
from tests.pointsman.lab.conform.fake import FakePoint
from tests.pointsman.lab.conform.test_runs import BRISK
from transport.sci.telegrams import CdMovePoint, MsgPointPosition, Position, Side

pytestmark = pytest.mark.slow

TIMED = replace(BRISK, report=0.25, start=0.5, quiet=0.25, crossing=0.05)


def run_against(fake, folder, only):
    remote = Remote(parse(fake.station()), folder)
    point = remote.station.points["W1"]
    run = ConformanceRun(remote, point, Operator(lambda _: None, lambda _: None), TIMED)
    return run.perform(select(only.split(), point.baseline.number))


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slow")

    def perform(only, baseline=3, **traits):
        with FakePoint(baseline=baseline, **traits) as fake:
            return run_against(fake, folder, only)

    with ThreadPoolExecutor(6) as pool:
        futures = {
            "failure 3": pool.submit(perform, "2.1.2 2.1.4 2.1.6", lag=0.9),
            "failure 4": pool.submit(perform, "2.1.2 2.1.6", 4, lag=0.9),
            "answer": pool.submit(perform, "2.1.6", lag=0.9),
            "reversal": pool.submit(perform, "2.1.2", flaw="finishes before reversing", travel=1.5),
        }
    return {name: future.result() for name, future in futures.items()}


def verdicts(report):
    return [result.verdict for result in report.selected]


def test_a_failure_does_not_spread(reports):
    assert verdicts(reports["failure 3"]) == ["fail", "pass", "pass"]
    assert verdicts(reports["failure 4"]) == ["fail", "pass"]


def test_the_next_scenario_waits_for_a_command_that_a_passed_one_left_queued(tmp_path):
    with FakePoint(lag=1.5) as fake:
        report = run_against(fake, tmp_path, "2.1.8 2.2.2")
    assert (verdicts(report), fake.was_called_while_busy) == (["pass", "pass"], False)


def test_a_late_answer_fails_the_run_in_every_form(reports):
    report = reports["answer"]
    assert (verdicts(report), report.objection) == (["pass"], "W1 fails Eu.P.3263")
    assert "Eu.P.3263  FAIL" in report_text(report)
    assert '<tr class="fail"><td>Eu.P.3263' in report_html(report)
    described = describe_report(report)
    (row,) = described["response_times"]
    assert (described["ok"], row["result"], len(row["runs"])) == (False, "fail", 2)
    root = ElementTree.fromstring(report_junit(report))
    assert (root.get("failures"), root.get("errors")) == ("1", "0")
    assert root.find(".//failure/..").get("name").startswith("Eu.P.3263")


def test_a_point_that_runs_on_long_after_a_reversal_fails_its_limit(reports):
    assert reports["reversal"].failures == ["SD 2.1.2", "Eu.P.3264"]


SOON, LATE = Bounds(0.01, 0.01), Bounds(0.9, 0.9)


@pytest.mark.parametrize(
    ("runs", "outcome", "needs_repeat"),
    [
        ((), "not measured", False),
        ((SOON,), "pass", False),
        ((Bounds(0.25, 0.25),), "pass", False),
        ((Bounds(0.1, 0.9),), "inconclusive", False),
        ((Bounds(0.1, math.inf),), "inconclusive", False),
        ((LATE,), "inconclusive", True),
        ((LATE, SOON, SOON), "inconclusive", True),
        ((LATE, SOON, LATE), "fail", False),
        ((Bounds(at_least=0.3), LATE), "fail", False),
    ],
)
def test_only_what_the_bounds_prove_is_judged_and_one_stall_fails_nothing(
    runs, outcome, needs_repeat
):
    time = ResponseTime(TimedResponse(Requirement.REPORT, ""), "SD 2.1.6", 0.25, runs)
    assert (time.outcome, time.needs_repeat) == (outcome, needs_repeat)


def test_commands_are_taken_to_be_obeyed_one_by_one():
    command = TraceEvent(0, TraceKind.SENT, "", CdMovePoint(Side.LEFT))
    report = TraceEvent(1, TraceKind.RECEIVED, "", MsgPointPosition(Position.NO_END_POSITION))
    events = [command, command, report]
    assert reaction_time(events) == 1
    assert (busy_until(events, 1, 0), busy_until(events, 1, 12)) == (2, 14)
    assert reaction_time([command, TraceEvent(0.5, TraceKind.FIELD, "fault removed"), report]) == 0
