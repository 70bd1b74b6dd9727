"""The public API and the pytest plugin. `examples` shows their everyday use."""

import subprocess
import sys
import time
from pathlib import Path

import pytest

import pointsman
from tests import stations
from tests.live import NO_END_POSITION, station, telegram

ROOT = Path(__file__).parents[2]


def test_each_mistake_is_a_usage_error_that_names_it(config):
    running = pointsman.Station(config(station()))
    with pytest.raises(pointsman.UsageError, match="only inside its `with` block"):
        running.interlocking("W1")
    with running:
        with pytest.raises(pointsman.UsageError, match=r"has no stat\..*state"):
            running.wait("W1", stat="OPERATIONAL")
        interlocking = running.interlocking("W1")
        interlocking.wait_position("Left")
        with pytest.raises(pointsman.UsageError, match="not 'middle'"):
            interlocking.wait_position("middle")
    assert "node main: stopped" in running.log
    with pytest.raises(pointsman.UsageError, match="only inside"):
        running.status()


def test_after_a_reset_the_old_link_is_never_taken_for_the_new_one(pointsman_station):
    running = pointsman_station(station())
    interlocking = running.interlocking("W1")
    for side in ["right", "left"] * 12:
        running.reset("W1")
        assert not interlocking.connected
        interlocking.wait_connected()
        interlocking.move(side)


def test_telegrams_are_awaited_in_turn_and_have_times_and_bytes(pointsman_station):
    running = pointsman_station(station(tmax=1))
    interlocking, began = running.interlocking("W1"), time.time()
    running.fault("W1/PM1", "obstruct")
    with pytest.raises(pointsman.OperationError, match=r"after 0\.05 s"):
        interlocking.move("right", timeout=0.05)
    moving = interlocking.wait_telegram("Msg_Point_Position")
    timeout = interlocking.wait_telegram("msg_timeout")
    assert moving.data == telegram(NO_END_POSITION, "W1", "IXL1")
    assert began <= moving.time < timeout.time
    assert interlocking.traffic[-3][1:3] == ("sent", "Cd_Move_Point right")
    with pytest.raises(pointsman.OperationError, match="has sent no Msg_Timeout"):
        interlocking.wait_telegram("Msg_Timeout", 0.01)


def test_a_machine_is_added_on_a_new_node_which_is_then_killed(pointsman_station):
    running = pointsman_station(text := station(["W1", "W2"]))
    first, neighbour = running.interlocking("W1"), running.interlocking("W2")
    address = running.address("W1")
    text += stations.nodes(main="10.0.0.1:7400", io1="10.0.0.2:7400")
    text += stations.machine("W1", "PM3", stations.sim(node="io1", travel=0.02))
    assert running.apply(text) == ["W1"]
    assert running.address("W1") == address
    first.wait_connected()
    first.move("right")
    running.kill_node("io1")
    running.wait("W1", state="FALLBACK_MODE")
    running.reset("W1")
    first.wait_connected()
    neighbour.move("right")
    assert neighbour.telegrams.count("Msg_Initialisation_Completed") == 1
    running.kill_node("main")
    running.wait("W2", state="FALLBACK_MODE")


@pytest.mark.parametrize("name", ["rasta", "grpc"])
def test_an_example_file_runs_twice_at_once(pointsman_station, name):
    both = [pointsman_station(ROOT / "configs" / f"{name}.toml") for _ in range(2)]
    point = next(iter(both[0].status()["points"]))
    assert len({each.peer_address(point) for each in both}) == 2
    assert all(each.interlocking(point).connected for each in both)


def test_the_plugin_shows_the_log_of_a_failed_test_under_xdist_and_imports_little(tmp_path):
    (tmp_path / "test_mine.py").write_text(
        f"""import sys
HEAVY = {{"zmq", "pykka", "supervisor", "actors", "transport"}} & set(sys.modules)
def test_light():
    assert not HEAVY
def test_failing(pointsman_station):
    assert pointsman_station({station()!r}).status() is None
"""
    )
    command = [sys.executable, "-m", "pytest", "-n2", "-p", "no:cacheprovider"]
    out = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert "1 failed, 1 passed" in out
    log = out.partition("Pointsman station log")[2]
    assert "W1/PM2: detects left" in log
    assert "node main: stopped" in log
