"""Whole runs against our point and against fakes. They mostly wait, so all go at once."""

import contextlib
import re
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple
from xml.etree import ElementTree

import pytest

from pointsman.lab.conform.catalogue import select
from pointsman.lab.conform.diagram import diagram, event_list
from pointsman.lab.conform.judgement import Tolerances
from pointsman.lab.conform.junit import report_junit
from pointsman.lab.conform.page import report_html
from pointsman.lab.conform.results import (
    ConformanceReport,
    ScenarioResult,
    ScenarioVerdict,
    TraceEvent,
    TraceKind,
)
from pointsman.lab.conform.run import ConformanceRun, Operator
from pointsman.operation.remote import Remote
from supervisor.config.loading import load
from tests.live import LiveNode, free_port, station
from tests.pointsman.lab.conform.fake import FakePoint

pytestmark = pytest.mark.slow

# No response that a scenario accepts is late by these limits, however the host stalls.
BRISK = Tolerances(quiet=0.1, crossing=0.15, late=0.6, report=60, start=60)


def numbers(text):
    return {f"PDI {each[1]}" if each[0] == "P" else f"SD {each}" for each in text.split()}


WITHOUT_TRACK_ACTIONS = numbers(
    "P1 P2 1.3.1 2.1.1 2.1.2 2.1.3 2.1.4 2.1.6 2.1.7 2.1.8 2.2.2 2.2.14 2.2.15"
)
AT_THE_TRACK = numbers("2.1.5 2.2.3 2.2.4 2.2.5 2.2.6 2.2.7 2.2.8 2.2.9")
IN_MID_THROW = numbers("2.2.1 2.2.10 2.2.11")
REDRIVE = numbers("2.2.12 2.2.13")

# The scenarios that must fail, and their neighbours that must pass.
FLAWS = {
    "takes any version": ("P2", "P1 1.3.1"),
    "has another name": ("P1", ""),
    "reports no status": ("1.3.1", "P1"),
    "omits no end position": ("2.1.1", "1.3.1 2.1.6"),
    "leaves its timer running": ("2.1.1", "2.1.6"),
    "finishes before reversing": ("2.1.2 2.1.3", "2.1.1 2.1.7"),
    "is silent at its position": ("2.1.6", "2.1.2 2.1.7"),
    "answers a repeated command": ("2.1.7 2.1.8", "2.1.2 2.1.6"),
    "stops without a link": ("2.2.14 2.2.15", "2.2.2"),
    "trusts one machine": ("2.1.5 2.2.8", "2.2.9"),
    "sends no timeout": ("2.2.3 2.2.4", "2.2.5"),
    "times out early": ("2.2.3", "2.1.6"),
    "drives on after tmax": ("2.2.3 2.2.4", "2.1.6"),
    "hides a loss": ("2.2.5", "2.2.6"),
    "hides trailing": ("2.2.6", "2.2.5 2.2.7"),
}


class Seen(NamedTuple):
    report: ConformanceReport
    told: list[str]
    after: object

    def having(self, verdict):
        return {result.number for result in self.report.having(verdict)}

    def times(self):
        return {each.scenario: each.outcome for each in self.report.response_times}

    def reason(self, number):
        return next(result.reason for result in self.report.results if result.number == number)

    @property
    def warnings(self):
        return [line for line in self.told if line.startswith("warning")]


def ours(im="DB", *, travel=0.3, rasta=False):
    text = station(tmax=1.5, lease=10).replace("0.02", str(travel)).replace("DB", im)
    channel = f'{{ listen = "127.0.0.1:{free_port()}", peer = "127.0.0.1:{free_port()}" }}'
    link = f'link = "rasta"\nid = 0x61\npeer_id = 0x60\nchannels = [{channel}]'
    return re.sub(r'listen = ".*"', link, text) if rasta else text


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    jobs = {}

    def written(text):
        path = tmp_path_factory.mktemp("conform") / "station.toml"
        path.write_text(text, encoding="utf-8")
        return path

    def job(name, remote, only, after, ask=None, **options):
        def perform():
            told, (point,) = [], remote.station.points.values()
            run = ConformanceRun(remote, point, Operator(told.append, ask, **options), BRISK)
            return Seen(run.perform(select(only)), told, after())

        jobs[name] = perform

    def real(name, text, only=(), *, chaos=True):
        path = written(text)
        node = stack.enter_context(LiveNode(path, path.parent / "state", chaos=chaos))
        machines = node.simulated.values()
        job(name, node.remote, only, lambda: [each.blades.faults for each in machines])
        return node

    def fake(name, only=(), *, flaw=None, im="DB", state=None, point="W1", **options):
        other = stack.enter_context(FakePoint(flaw, point))
        path = written(other.station(im))
        remote = Remote(load(path), state or path.parent / "state")
        job(name, remote, only, lambda: other.commands, **{"ask": other.ask} | options)

    with contextlib.ExitStack() as stack:
        for link in ("tcp", "rasta"):
            real(link, ours(rasta=link == "rasta"), chaos=False)
            real(f"{link} faults", ours(rasta=link == "rasta"), AT_THE_TRACK | IN_MID_THROW)
        real("redrive", ours("007000", travel=0.8), REDRIVE | numbers("1.3.1 2.2.4 2.2.6"))
        idle = written(ours())
        stack.enter_context(LiveNode(idle, idle.parent / "state"))
        fake("beside ours", ["2.1.6", "2.2.5"], state=idle.parent / "state")
        fake("correct")
        fake("assisted", AT_THE_TRACK | IN_MID_THROW, assists=True)
        fake("timeout unasked", ["2.2.3"], im="007000", assists=True)
        fake("skipped", ["2.2.5"], assists=True, ask=lambda _: "skip\n")
        fake("nobody there", ["2.1.6", "2.2.5"], assists=True, ask=lambda _: None)
        fake("declined", confirms=True, ask=lambda _: "\n")
        fake("markup", ["2.1.6"], point="<i>&W1")
        for flaw, (failing, passing) in FLAWS.items():
            fake(flaw, numbers(f"{failing} {passing}"), flaw=flaw, assists=True)
        with ThreadPoolExecutor(len(jobs)) as pool:
            futures = {name: pool.submit(perform) for name, perform in jobs.items()}
    return {name: future.result() for name, future in futures.items()}


@pytest.mark.parametrize("link", ["tcp", "rasta"])
def test_our_point_passes_what_needs_no_hands_without_a_warning(runs, link):
    seen = runs[link]
    assert seen.having(ScenarioVerdict.PASS) == WITHOUT_TRACK_ACTIONS
    assert (seen.report.objection, seen.report.simulated, seen.warnings) == (None, True, [])
    assert "--assisted" in seen.reason("SD 2.2.3")


@pytest.mark.parametrize("link", ["tcp", "rasta"])
def test_our_point_passes_with_faults_and_none_remains(runs, link):
    seen = runs[f"{link} faults"]
    assert seen.having(ScenarioVerdict.PASS) == AT_THE_TRACK | IN_MID_THROW
    assert (seen.report.faults, seen.after) == ("automatic", [set(), set()])


def test_the_manager_decides_on_redrive_timeout_and_trailed(runs):
    assert runs["redrive"].having(ScenarioVerdict.PASS) == REDRIVE | numbers("1.3.1 2.2.4")
    assert "does not report Trailed" in runs["redrive"].reason("SD 2.2.6")
    assert "DB has no redrive" in runs["tcp"].reason("SD 2.2.12")
    assert runs["timeout unasked"].having(ScenarioVerdict.FAIL) == {"SD 2.2.3"}


def test_a_correct_point_is_not_held_to_our_rulings(runs):
    seen = runs["correct"]
    assert seen.report.objection is None
    assert seen.having(ScenarioVerdict.PASS) | {"SD 2.1.3"} == WITHOUT_TRACK_ACTIONS


def test_a_correct_point_passes_with_a_tester(runs):
    assert runs["assisted"].having(ScenarioVerdict.PASS) == AT_THE_TRACK
    assert runs["assisted"].report.objection is None


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_flaw_fails_its_own_scenarios(runs, flaw):
    failing, passing = map(numbers, FLAWS[flaw])
    assert (runs[flaw].having(ScenarioVerdict.FAIL), runs[flaw].having(ScenarioVerdict.PASS)) == (
        failing,
        passing,
    )
    assert runs[flaw].report.objection.startswith("W1 fails")


def test_every_run_gives_all_25_scenarios_with_a_reason(runs):
    expected = ["SD 1.3.1", "SD 1.4.1", *(f"SD 2.1.{i}" for i in range(1, 9))]
    expected += [f"SD 2.2.{i}" for i in range(1, 16)]
    for seen in runs.values():
        assert [result.number for result in seen.report.results] == ["PDI 1", "PDI 2", *expected]
        assert all(result.reason for result in seen.report.results)


@pytest.mark.parametrize("name", ["correct", "beside ours"])
def test_sim_in_the_file_does_not_make_a_point_simulated(runs, name):
    report = runs[name].report
    assert (report.simulated, report.faults, len(runs[name].warnings)) == (False, "none", 1)


def test_nothing_moves_unless_it_is_confirmed(runs):
    assert runs["declined"].after == 0
    assert "not confirmed" in runs["declined"].report.objection


def test_what_the_tester_does_not_do_is_not_run(runs):
    assert runs["skipped"].reason("SD 2.2.5") == "skipped by the tester"
    assert runs["skipped"].report.objection == "no scenario could be run"
    assert "incomplete: standard input ended" in runs["nobody there"].report.objection


def test_junit_tells_failed_from_skipped_from_passed(runs):
    suite = ElementTree.fromstring(report_junit(runs["hides trailing"].report))[0]
    cases = {case.get("name"): [part.tag for part in case] for case in suite.iter("testcase")}
    assert cases["SD 2.2.6 Report Trailed"] == ["failure", "system-out"]
    assert cases["SD 2.2.5 Report No end position"] == ["system-out"]
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["3", "1", "0"]
    suite = ElementTree.fromstring(report_junit(runs["tcp"].report))[0]
    assert [part.tag for part in suite.find("*[@name='SD 2.2.12 Redrive']")] == ["skipped"]
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["27", "0", "14"]


def test_responses_are_timed_only_where_the_moment_of_the_change_is_known(runs):
    at_the_track = numbers("2.2.5 2.2.6 2.2.7")
    assert runs["tcp faults"].times() == dict.fromkeys(at_the_track, "pass")
    assert runs["assisted"].times() == dict.fromkeys(at_the_track, "not measured")
    assert runs["redrive"].times()["SD 2.2.12"] == "pass"
    timed = {number for number, outcome in runs["tcp"].times().items() if outcome == "pass"}
    assert timed == numbers("2.1.1 2.1.2 2.1.6")


def test_the_page_has_a_diagram_for_each_scenario_run_and_fetches_nothing(runs):
    page = report_html(runs["tcp"].report)
    diagrams = [ElementTree.fromstring(svg) for svg in re.findall("<svg.*?</svg>", page, re.DOTALL)]
    assert len(diagrams) == len(WITHOUT_TRACK_ACTIONS)
    assert "Cd_Move_Point right" in [text.text for text in diagrams[3].iter("text")]
    assert not re.search(r'<script|src=|url\(|@import|href="[^#]', page)


@pytest.mark.parametrize(("name", "tag"), [("markup", "i"), ("has another name", "b")])
def test_identifiers_and_reasons_are_text_in_the_reports(runs, name, tag):
    page = report_html(runs[name].report)
    assert f"<{tag}>" not in page
    assert f"&lt;{tag}&gt;&amp;" in page
    values = ElementTree.fromstring(report_junit(runs[name].report)).iter()
    assert any(f"<{tag}>&" in value for each in values for value in each.attrib.values())


def test_a_long_label_is_fitted_into_the_diagram_and_whole_in_the_list():
    text = "W" * 80 + ": obstruction"
    result = ScenarioResult(
        "SD 2.2.3", "", ScenarioVerdict.PASS, "", (TraceEvent(0, TraceKind.FIELD, text),)
    )
    svg = ElementTree.fromstring(diagram(result, "IXL1", "W" * 20))
    name, label = (each.text for each in svg.iter("text") if each.get("textLength"))
    assert name == "W" * 20
    assert re.fullmatch("W+…W+: obstruction", label)
    assert text in event_list(result)
