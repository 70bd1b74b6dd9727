"""Several real node processes."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from supervisor.node.realtime import HIGHEST_PRIORITY
from tests import stations
from tests.live import LEFT, MOVE_RIGHT, PATIENCE, RIGHT, LiveProcess, free_port, until

UNIT = Path(__file__).parents[3] / "deploy/pointsman@.service"


def two_nodes(**addresses):
    machines = stations.sim(travel=0.02), stations.sim(travel=0.02, node="io1")
    return (
        stations.head()
        + stations.nodes("main", "io1", **addresses)
        + stations.point("W1", *machines)
    )


def pids(live):
    return {name: node["pid"] for name, node in live.remote.status()["nodes"].items()}


def is_gone(pid):
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
    return True


@pytest.mark.meets("S4", "S5", "S6")
def test_run_starts_every_node_restarts_one_that_dies_and_takes_them_along(config, state):
    with LiveProcess(config(two_nodes()), state, "--chaos") as live:
        wire = live.connect()
        live.throw(wire, MOVE_RIGHT, RIGHT)
        before = pids(live)
        os.kill(before["io1"], signal.SIGKILL)
        wire.expect_end()
        assert "node io1 was lost" in live.wait(state="FALLBACK_MODE")["reason"]
        until(lambda: pids(live)["io1"] not in (None, before["io1"]))
        assert live.status()["state"] == "FALLBACK_MODE"
        live.remote.reset("W1")
        live.wait(state="INITIALISING")
        after = pids(live)
        assert after["main"] == before["main"]
        assert "node io1 was killed by signal 9" in live.end(signal.SIGKILL).err
    until(lambda: all(map(is_gone, after.values())))


def test_status_shows_what_it_can_while_a_node_is_down(config, state, cli):
    path = config(two_nodes())
    with LiveProcess(path, state, "--node", "io1") as io1:
        io1.wait(holds=lambda status: status["machines"]["PM2"]["detection"] == "left")
        code, out, _ = cli("status", path)
        assert code == 0
        assert "W1  UNKNOWN  unknown" in out
        assert "node main is not running" in out
        with LiveProcess(path, state, "--node", "main") as main:
            main.connect(position=LEFT)
            assert io1.end(signal.SIGTERM).code == 0
            main.wait(state="FALLBACK_MODE")
            main.remote.reset("W1")
            main.wait(state="BOOTING", reason="waiting: node io1 is missing")


def test_keys_are_made_once_and_a_station_beyond_loopback_needs_them(config, state, cli):
    path = config(two_nodes(io1=f"io1.invalid:{free_port()}"))
    code, _, err = cli("run", path, "--node", "main")
    assert code == 1
    assert "main.secret is missing. Run `pointsman keys`" in err
    assert cli("keys", path).out.count("created") == 4
    secret = (state / "keys/io1.secret").read_bytes()
    assert "created" not in cli("keys", path).out
    assert (state / "keys/io1.secret").read_bytes() == secret


def test_systemd_hears_of_readiness_life_and_the_stop(config, state, tmp_path, monkeypatch):
    name = f"pointsman-test-{os.getpid()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.settimeout(PATIENCE)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
        with LiveProcess(config(two_nodes()), state, "--node", "main") as live:
            assert {systemd.recv(64) for _ in range(2)} == {b"READY=1", b"WATCHDOG=1"}
            assert live.end(signal.SIGTERM).code == 0
        assert b"STOPPING=1" in iter(lambda: systemd.recv(64), None)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_the_systemd_unit_verifies(tmp_path):
    unit = tmp_path / "pointsman@main.service"
    unit.write_text(UNIT.read_text().replace("/opt/pointsman/bin/pointsman", sys.executable))
    result = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "pointsman" not in result.stderr


def test_the_unit_passes_the_nodes_name_as_it_is_and_gives_up_on_a_bad_file():
    lines = UNIT.read_text().splitlines()
    assert next(line for line in lines if line.startswith("ExecStart=")).endswith("--node %i")
    assert "RestartPreventExitStatus=2" in lines


def test_the_unit_asks_for_real_time_scheduling_and_allows_it():
    unit = dict(line.split("=", 1) for line in UNIT.read_text().splitlines() if "=" in line)
    assert "--realtime" in unit["ExecStart"].split()
    assert int(unit["LimitRTPRIO"]) == HIGHEST_PRIORITY
    assert "RestrictRealtime" not in unit
    assert "CPUSchedulingPolicy" not in unit  # the maintenance process would start with it
    assert int(unit["CPUWeight"]) > 100
    assert unit["Slice"] == "system.slice"
