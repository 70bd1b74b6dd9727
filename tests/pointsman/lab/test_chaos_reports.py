"""What the reports of `chaos` say, from campaigns in virtual time."""

import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

from pointsman.lab.chaos.junit import report_junit
from pointsman.lab.chaos.layout import BUILT_IN, lay_out
from pointsman.lab.chaos.outcome import ChaosRun, Options, Round
from pointsman.lab.chaos.page import report_html
from pointsman.lab.chaos.report import describe_run, run_text
from pointsman.lab.chaos.rounds import MAX_MACHINES, group_points, share_faults
from pointsman.lab.simulation.world import World
from pointsman.lab.testbed.campaign import Campaign
from pointsman.lab.testbed.recording import Recording
from supervisor.config.checksums import csns, css
from supervisor.config.loading import load, parse
from tests import stations


def large(points):
    text = stations.head(lease=1)
    for i in range(1, points + 1):
        sci = stations.tcp(link="tcp", listen=f"127.0.0.1:{7500 + i}")
        text += stations.point(f"W{i}", stations.sim(), stations.sim(), sci=sci, tmax=1)
    return text


def simulated_run(kind, faults, actors=(), station=None):
    station = station or load(BUILT_IN)
    layout = lay_out(station, Path())
    world = World(layout.simulated, 1, wired=layout.wired)
    options = Options(Path("<i>.toml"), 1, faults, [kind], actors)
    run = ChaosRun(options, station, "f00d", "2026-01-01T00:00:00", Recording(world.timeline.now))
    world.record_into(run.recording)
    Campaign(world, 1, [1], [kind], actors, tally=run.tally).run(faults)
    run.rounds.append(Round(list(station.points), run.recording.began, world.timeline.now))
    assert run.tally.violation is None
    return run


def every_form(run):
    return [run_text(run), report_html(run), report_junit(run)]


def test_groups_hold_every_point_once_and_the_seed_chooses_who_is_first():
    station = parse(large(40))
    groups = group_points(station, (), 1)
    assert sorted(name for group in groups for name in group) == sorted(station.points)
    assert [2 * len(group) for group in groups] == [MAX_MACHINES, MAX_MACHINES, 16]
    first = {name for seed in range(30) for name in group_points(station, (), seed)[0]}
    assert first == set(station.points)


@pytest.mark.parametrize(
    ("faults", "weights", "shares"),
    [(2, [16, 16, 8], [1, 1, 0]), (3, [90, 1, 1], [1, 1, 1]), (80, [16, 16, 8], [32, 32, 16])],
)
def test_rounds_share_the_faults(faults, weights, shares):
    assert share_faults(faults, weights) == shares


@pytest.mark.parametrize(
    ("kind", "untested"),
    [
        ("rollback", ["S1", "S2", "S3", "S4", "S5", "S6"]),
        ("link dropped", ["S4", "S5"]),
        ("actor crashes", []),
    ],
)
@pytest.mark.exhaustive
def test_a_rule_has_held_only_if_it_was_put_to_the_test(kind, untested):
    run = simulated_run(kind, 2)
    rules = describe_run(run)["rules"]
    assert [rule for rule in rules if rules[rule]["verdict"] != "held"] == untested
    page = report_html(run)
    assert page.count('"badge">held') == 6 - len(untested)
    assert ("outcome pass" in page) == (not untested)
    skipped = ElementTree.fromstring(report_junit(run)).findall(".//testcase[skipped]")
    assert [case.get("name")[:2] for case in skipped] == untested
    assert re.findall(r"  (S\d)  ", run_text(run).partition("Nothing put")[2]) == untested


@pytest.mark.exhaustive
def test_a_time_beyond_the_limit_names_its_allowance():
    run = simulated_run("module silent", 8)
    row = describe_run(run)["kinds"]["module silent"]
    worst = row["safe_state_ms"]["worst"]
    assert row["beyond_limit_ms"] == {"watchdog": worst}
    assert worst > 250
    for text in every_form(run):
        assert re.search(f"{worst} ms under the allowance .*watchdog", text)


@pytest.mark.exhaustive
def test_a_field_fault_is_named_by_its_form():
    run = simulated_run("field fault", 12)
    found = describe_run(run)
    forms = [event["detail"] for event in found["timeline"] if "fault" in event]
    assert len(forms) == sum(found["kinds"]["field fault"]["details"].values()) == 12
    assert "clear" not in forms
    assert all(f"field fault ({form})" in report_html(run) for form in forms)
    assert all(form in text for form in forms for text in every_form(run))


@pytest.mark.slow
def test_the_point_that_was_hit_is_drawn_first():
    run = simulated_run("actor crashes", 1, ["W3/PM1"])
    assert re.findall(r"<h4>(W\d)", report_html(run)) == ["W3", "W1", "W2"]
    assert describe_run(run)["points"] == {"hit": ["W3"], "not_hit": ["W1", "W2"], "left_out": []}


@pytest.mark.slow
def test_a_fault_of_a_node_hits_the_points_that_depend_on_it():
    run = simulated_run("node killed", 1, ["W1/PM1"])
    assert describe_run(run)["points"]["hit"] == ["W1", "W3"]


@pytest.mark.slow
def test_reports_name_what_was_tested_and_the_stalls_of_the_host():
    run = simulated_run("reset", 1)
    run.stalls.field.note(37_000)
    run.stalls.processor.note(140_000)
    for text in every_form(run):
        for fact in ("f00d", "--seed 1 --faults 1 --only reset", "Pointsman 0", "37 ms", "140 ms"):
            assert fact in text
    point = run.station.points["W2"]
    for text in (report_html(run), report_junit(run), str(describe_run(run))):
        assert css(point).hex() in text
        assert csns(point, run.station).hex() in text


def test_names_stay_text():
    station = parse(large(2).replace("W1", "<u>&").replace("PM2", '"<s>"'))
    run = simulated_run("actor crashes", 1, ["<u>&/<s>"], station)
    page = report_html(run)
    assert "&lt;u&gt;&amp;/&lt;s&gt;" in page
    assert not re.search("<[ius]>", page)
    assert "hit <u>&/<s>" in ElementTree.fromstring(report_junit(run)).findtext(".//system-out")
