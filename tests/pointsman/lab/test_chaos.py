"""`pointsman chaos` on real processes. The lease is wide, and the monitor's limits with it."""

import json
import os
import subprocess
from pathlib import Path

import pytest

import pointsman.lab.chaos
from pointsman.lab.chaos.layout import lay_out
from pointsman.lab.chaos.live import live_rig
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


def chaos(config, *options, **environment):
    text = BUILT_IN.read_text().replace("[nodes]", "supervision.lease = 0.4\n[nodes]")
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


def test_a_violation_gives_exit_1_with_the_seed_and_a_timeline(config, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(BREAKAGE)
    result = chaos(config, "--seed", "7", PYTHONPATH=str(tmp_path))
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
