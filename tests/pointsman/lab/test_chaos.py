"""`pointsman chaos` on real processes. The lease is wide, and the monitor's limits with it."""

import json
import os
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

import pointsman.lab.chaos
from pointsman.lab.chaos.layout import lay_out
from pointsman.lab.chaos.live import live_rig
from pointsman.lab.simulation.world import World
from pointsman.lab.testbed.campaign import Campaign
from pointsman.lab.testbed.medium import StreamImpairment
from tests.live import POINTSMAN
from tests.pointsman.test_rasta_streams import streams

BUILT_IN = Path(pointsman.lab.chaos.__file__).with_name("station.toml")

# Every process of the run loads this, so the nodes are broken and the monitor is not.
BREAKAGE = """
from supervisor import point
aggregate = point.aggregate
point.aggregate = lambda seen, profile: aggregate(seen[:1], profile)
point.Machine.arrived = lambda self, side: self.name[-1] != "1" or self.detection == side
"""


def chaos(config, *options, lease=0.4, **environment):
    text = BUILT_IN.read_text().replace("[nodes]", f"supervision.lease = {lease}\n[nodes]")
    command = [*POINTSMAN, "chaos", config(text), *options]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


@pytest.mark.meets("S1", "S2", "S3", "S4", "S5", "S6")
def test_a_short_seeded_chaos_finds_no_violation(config):
    result = chaos(config, "--seed", "4", "--faults", "12", "--json")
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
    charts = page.read_text().split("<svg")[1:]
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


def test_a_run_ends_when_its_only_fault_cannot_be_injected():
    layout = lay_out(None, Path())
    tally = Campaign(World(layout.simulated, 1, wired=layout.wired), 1, [1], ["rollback"]).run(5)
    assert (tally.total, tally.violation) == (0, None)


def test_other_faults_hit_the_machine_point_or_node_of_the_chosen_actor():
    world, kinds = (
        World(lay_out(None, Path()).simulated, 1),
        ["node killed", "reset", "module silent"],
    )
    tally = Campaign(world, 1, [1], kinds, ["W1/PM2"]).run(9)
    assert [list(tally.targets[kind]) for kind in kinds] == [["node io1"], ["W1"], ["W1/PM2"]]


def test_a_violation_gives_exit_1_with_the_seed_and_a_timeline(config, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(BREAKAGE)
    files = ["--html", tmp_path / "c.html", "--junit", tmp_path / "c.xml"]
    result = chaos(config, "--seed", "7", *files, PYTHONPATH=str(tmp_path))
    assert "S1 is violated at W" in (tmp_path / "c.html").read_text()
    failed = ElementTree.parse(tmp_path / "c.xml").findall(".//testcase[failure]")
    assert [case.get("name")[:2] for case in failed] == ["S1"]
    assert result.returncode == 1
    assert "S1 is violated at W" in result.stdout
    assert " s  Cd_Move_Point right" in result.stdout
    assert "Repeat it with --seed 7" in result.stderr


@pytest.mark.meets("S1", "S4", "S6")
@pytest.mark.parametrize("calls", [False, True], ids=["server", "client"])
def test_stream_channels_are_cut_and_stalled(config, tmp_path, calls):
    text = streams(calls=calls).replace("lease = 2", "lease = 0.6")
    with live_rig(lay_out(config(text), tmp_path), tmp_path) as rig:
        tally = Campaign(rig, 1, sizes=[1], only=list(StreamImpairment)).run(3)
        assert "RaSTA channel 1 is lost" in rig.log_tail(1000)
    assert (tally.violation, set(tally.faults)) == (None, set(StreamImpairment))
