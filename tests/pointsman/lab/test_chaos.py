"""`pointsman chaos` on real processes. The lease is wide, and the monitor's limits with it."""

import html
import json
import os
import re
import signal
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

from pointsman.lab.chaos.layout import BUILT_IN, lay_out
from pointsman.lab.chaos.live import live_rig
from pointsman.lab.simulation.world import World
from pointsman.lab.testbed.campaign import Campaign
from pointsman.lab.testbed.medium import StreamImpairment
from supervisor.config.loading import load
from tests.live import POINTSMAN
from tests.pointsman.lab.test_chaos_reports import large
from tests.pointsman.test_rasta_streams import streams
from tests.rated_chaos import judge

# Every process of the run loads this, so the nodes are broken and the monitor is not.
BREAKAGE = """
from supervisor import point
aggregate = point.aggregate
point.aggregate = lambda seen, profile: aggregate(seen[:1], profile)
point.KnownMachine.arrived = lambda self, side: self.name[-1] != "1" or self.detection == side
"""

# The monitor is not told of faults, so a right fallback looks needless.
DEAF_MONITOR = """
from pointsman.lab.testbed.monitor import Monitor
Monitor.disturb = Monitor.fail = lambda *_: None
"""


def first_in_path(folder):
    return os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))


def chaos(config, *options, lease=0.4, **environment):
    text = BUILT_IN.read_text().replace("[nodes]", f"supervision.lease = {lease}\n[nodes]")
    command = [*POINTSMAN, "chaos", config(text), *options]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.exhaustive
@pytest.mark.timeout(300)
@pytest.mark.meets("S1", "S2", "S3", "S4", "S5", "S6")
def test_a_short_seeded_chaos_finds_no_violation(config):
    results = []

    def run():
        results.append(chaos(config, "--seed", "4", "--faults", "12", "--json"))
        assert results[-1].stdout, results[-1].stderr
        return json.loads(results[-1].stdout)

    judge(run)  # it repeats a run only if the host stalled
    result = results[-1]
    assert result.returncode == 0, result.stdout + result.stderr
    found = json.loads(result.stdout)
    assert (found["faults"], found["violations"]) == (12, [])
    assert any(kind["safe_state_ms"] for kind in found["kinds"].values())
    assert "12 of 12" in result.stderr
    opening = [each for each in found["timeline"] if "fault" in each][:8]
    hit = {(each["fault"], each["target"].split("/")[1].strip("PMD123")) for each in opening}
    actors = ("", "sci", "est", "supervisor")
    assert hit == {(kind, actor) for kind in ("actor crashes", "actor hangs") for actor in actors}


def test_an_aimed_run_hits_each_chosen_actor_and_reports_it(config, tmp_path):
    page, xml = tmp_path / "chaos.html", tmp_path / "chaos.xml"
    aim = ["--only", "Actor-Crashes", "--actor", "W1/PM*", "--faults", "3"]
    result = chaos(config, *aim, "--json", "--html", page, "--junit", xml, lease=1)
    assert result.returncode == 0, result.stdout + result.stderr
    found = json.loads(result.stdout)
    assert {kind: row["targets"] for kind, row in found["kinds"].items()} == {
        "actor crashes": {"W1/PM1": 1, "W1/PM2": 1, "W1/PM3": 1}
    }
    timeline = found["timeline"]
    assert [each["time"] for each in timeline] == sorted(each["time"] for each in timeline)
    fallen = [each for each in timeline if each.get("state") == "FALLBACK_MODE"]
    assert [each["target"] for each in fallen] == ["W1"] * 3
    assert {"motor", "position", "command", "detection"} <= {key for e in timeline for key in e}
    charts = page.read_text().split('<div class="chart">')[1:]
    assert len(charts) == 3
    assert all("actor crashes: W1/PM" in each and 'class="fallback"' in each for each in charts)
    suite = ElementTree.parse(xml).getroot()
    assert (suite.get("tests"), suite.get("failures")) == ("6", "0")
    assert "hit W1/PM1, W1/PM2, W1/PM3" in suite.find(".//system-out").text


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--actor", "W1/PM7"], 'no actor matches "W1/PM7"'),
        (["--only", "actor dies"], 'no fault "actor dies". It has "PDI closed"'),
        (["--html", "/"], "cannot write the report /"),
    ],
)
def test_a_wrong_aim_is_refused_before_anything_starts(config, options, said):
    result = chaos(config, *options)
    assert (result.returncode, result.stdout) == (2, "")
    assert said in result.stderr


@pytest.mark.exhaustive
def test_a_run_ends_when_its_only_fault_cannot_be_injected():
    layout = lay_out(load(BUILT_IN), Path())
    tally = Campaign(World(layout.simulated, 1, wired=layout.wired), 1, [1], ["rollback"]).run(5)
    assert (tally.total, tally.violation) == (0, None)


@pytest.mark.slow
def test_other_faults_hit_the_machine_point_or_node_of_the_chosen_actor():
    world, kinds = (
        World(lay_out(load(BUILT_IN), Path()).simulated, 1),
        ["node killed", "reset", "module silent"],
    )
    tally = Campaign(world, 1, [1], kinds, ["W1/PM2"]).run(9)
    assert [list(tally.targets[kind]) for kind in kinds] == [["node io1"], ["W1"], ["W1/PM2"]]


def test_a_violation_gives_exit_1_with_the_seed_and_a_timeline(config, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(BREAKAGE)
    files = ["--html", tmp_path / "c.html", "--junit", tmp_path / "c.xml"]
    result = chaos(config, "--seed", "7", *files, PYTHONPATH=first_in_path(tmp_path))
    assert "S1 is violated at W" in (tmp_path / "c.html").read_text()
    failed = ElementTree.parse(tmp_path / "c.xml").findall(".//testcase[failure]")
    assert [case.get("name")[:2] for case in failed] == ["S1"]
    assert result.returncode == 1
    assert "S1 is violated at W" in result.stdout
    assert " s  Cd_Move_Point right" in result.stdout
    assert "Repeat it with --seed 7" in result.stderr


def test_the_reports_of_a_violation_have_the_fault_and_the_nodes_own_reason(config, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(DEAF_MONITOR)
    page, xml = tmp_path / "c.html", tmp_path / "c.xml"
    aim = ["--only", "actor crashes", "--actor", "W3/PM1", "--html", page, "--junit", xml]
    result = chaos(config, *aim, "--json", lease=1, PYTHONPATH=first_in_path(tmp_path))
    [violation] = json.loads(result.stdout)["violations"]
    assert (violation["rule"], violation["faults"]) == ("S4", ["actor crashes: W3/PM1"])
    reason = next(line for line in violation["warnings"] if "FALLBACK_MODE" in line)
    assert html.escape(reason) in page.read_text()
    assert reason in ElementTree.parse(xml).find(".//failure").text


def test_an_actor_of_any_point_can_be_hit_and_the_reports_name_those_left_out(config, tmp_path):
    page, xml = tmp_path / "c.html", tmp_path / "c.xml"
    aim = ["--actor", "W40/PM1", "--faults", "1", "--html", page, "--junit", xml, "--json"]
    result = subprocess.run([*POINTSMAN, "chaos", config(large(40)), *aim], capture_output=True)
    assert result.returncode == 0, result.stderr
    found = json.loads(result.stdout)
    assert found["points"]["hit"] == ["W40"]
    assert (len(found["points"]["not_hit"]), len(found["points"]["left_out"])) == (15, 24)
    left_out = ", ".join(found["points"]["left_out"])
    assert left_out in page.read_text()
    assert "but the run left out 24 of 40 points" in page.read_text()
    assert re.search("<h4>(.*?) ", page.read_text())[1] == "W40"
    assert f"left out: {left_out}" in xml.read_text()


def test_a_run_that_is_not_aimed_runs_every_point(config):
    command = [*POINTSMAN, "chaos", config(large(20)), "--faults", "2", "--json"]
    result = subprocess.run(command, capture_output=True)
    assert result.returncode == 0, result.stderr
    found = json.loads(result.stdout)
    assert [len(each) for each in found["rounds"]] == [16, 4]
    assert (len(found["points"]["hit"]), found["points"]["left_out"]) == (2, [])
    assert set(found["kinds"]) == {"actor crashes", "actor hangs"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_writes_what_it_has_and_stops_its_nodes(config, tmp_path, number):
    page, xml = tmp_path / "c.html", tmp_path / "c.xml"
    options = ["--only", "node frozen", "--faults", "10", "--json", "--html", page, "--junit", xml]
    command = [*POINTSMAN, "chaos", config(large(1)), *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        assert b"1 of 10" in run.stderr.readline()
        nodes = Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text().split()
        run.send_signal(number)
        found = json.loads(run.communicate()[0])
    assert run.returncode == 130
    assert found["incomplete"] == f"interrupted after {found['faults']} of 10 faults"
    assert found["faults"] >= 1
    assert "The run is incomplete: interrupted" in page.read_text()
    assert ElementTree.parse(xml).getroot().get("errors") == "1"
    assert nodes
    assert not [pid for pid in nodes if Path("/proc", pid).exists()]


@pytest.mark.meets("S1", "S4", "S6")
@pytest.mark.parametrize("calls", [False, True], ids=["server", "client"])
def test_stream_channels_are_cut_and_stalled(config, tmp_path, calls):
    text = streams(calls=calls).replace("lease = 2", "lease = 0.6")
    with live_rig(lay_out(load(config(text)), tmp_path), tmp_path) as rig:
        tally = Campaign(rig, 1, sizes=[1], only=list(StreamImpairment)).run(3)
        assert "RaSTA channel 1 is lost" in rig.log.tail(1000)
    assert (tally.violation, set(tally.faults)) == (None, set(StreamImpairment))
