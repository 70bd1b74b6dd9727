"""What a restart keeps: the latch, unless the operator stopped the node, and what is installed."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from supervisor.storage.latch import read_latches
from supervisor.storage.node_record import running_pid
from tests import stations
from tests.live import POINTSMAN, LiveProcess, station, until

PM3 = stations.machine("W1", "PM3", stations.sim())


def plain():
    return station() + stations.maintenance(journal=False)


def fall_back(live):
    live.wait(state="INITIALISING")
    live.remote.kill("W1/PM1")
    live.wait(state="FALLBACK_MODE")


def machines(live):
    return list(live.wait(holds=lambda status: status["state"] != "BOOTING")["machines"])


@pytest.mark.meets("S5")
@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGTERM, signal.SIGINT])
def test_a_signal_to_a_node_under_run_clears_no_latch(config, state, number):
    with LiveProcess(config(plain()), state, "--chaos") as live:
        fall_back(live)
        pid = running_pid(state, "main")
        os.kill(pid, number)
        until(lambda: running_pid(state, "main") not in (None, pid))
        live.wait(state="FALLBACK_MODE", reason="W1/PM1 crashed: killed on request")
        assert live.end(signal.SIGTERM).code == 0
    assert read_latches(state).latches == []


@pytest.mark.meets("S5")
@pytest.mark.parametrize("options", [(), ("--node", "main")], ids=["run", "one node"])
def test_a_hangup_is_not_the_operators_stop(config, state, options):
    with LiveProcess(config(plain()), state, "--chaos", *options) as live:
        fall_back(live)
        assert live.end(signal.SIGHUP).code == 0
    assert [each.point for each in read_latches(state).latches] == ["W1"]


@pytest.mark.parametrize("options", [(), ("--node", "main")], ids=["run", "one node"])
def test_with_installed_only_the_first_start_takes_the_file(config, state, cli, options):
    path = config(text := plain())
    with LiveProcess(path, state, "--installed", *options) as live:
        assert machines(live) == ["PM1", "PM2"]
        assert live.end(signal.SIGTERM).code == 0
    config("broken =")
    with subprocess.Popen([*POINTSMAN, "run", path, "--installed", "--quiet", *options]) as process:
        try:
            assert machines(live) == ["PM1", "PM2"]
        finally:
            process.terminate()
    config(text + PM3)
    with LiveProcess(path, state, "--installed", *options) as live:
        assert machines(live) == ["PM1", "PM2"]
        assert "edits that are not applied" in cli("status", path).out
        assert live.end(signal.SIGTERM).code == 0
    (state / "config/main.json").unlink()
    with LiveProcess(path, state, "--installed", *options) as live:
        assert machines(live) == ["PM1", "PM2", "PM3"]
        assert live.end(signal.SIGTERM).code == 0


def test_with_installed_another_station_on_the_folder_runs_its_own_file(config, state, tmp_path):
    other = tmp_path / "other.toml"
    other.write_text(plain() + PM3)
    for path, count in ((config(plain()), 2), (other, 3)):
        with LiveProcess(path, state, "--installed", "--node", "main") as live:
            assert len(machines(live)) == count
            assert live.end(signal.SIGTERM).code == 0


def test_the_systemd_unit_runs_what_is_installed():
    unit = (Path(__file__).parents[3] / "deploy/pointsman@.service").read_text()
    (start,) = (line for line in unit.splitlines() if line.startswith("ExecStart="))
    assert "--installed" in start.split()
