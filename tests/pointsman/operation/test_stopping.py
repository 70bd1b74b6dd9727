"""How `run` ends, and what the next one finds."""

import os
import signal
import socket
import subprocess

import pytest

from supervisor.config.loading import load
from supervisor.storage.latch import read_latches
from supervisor.storage.node_record import running_pid
from supervisor.storage.output_record import outputs_unconfirmed
from tests import stations
from tests.live import POINTSMAN, LiveProcess, until

pytestmark = pytest.mark.meets("S5")


@pytest.fixture
def path(config):
    """W1 has a machine on io1, and W2 and W3 are each on one node."""
    text = stations.head() + stations.nodes("main", "io1")
    for point, node in (("W1", "io1"), ("W2", "main"), ("W3", "main")):
        text += stations.point(point, stations.sim(node=node))
    return config(text)


def latches(state):
    return {each.point: each.reason for each in read_latches(state).latches if each.point}


def fail_on_the_port_of_io1(path, state):
    until(lambda: not (running_pid(state, "main") or running_pid(state, "io1")))
    with socket.create_server(load(path).nodes["io1"]):
        ended = subprocess.run(
            [*POINTSMAN, "run", path], capture_output=True, text=True, timeout=30
        )
    assert (ended.returncode, "already in use" in ended.stderr) == (1, True), ended.stderr


def test_a_run_that_fails_on_a_taken_port_neither_sets_a_latch_nor_clears_one(path, state):
    fail_on_the_port_of_io1(path, state)
    with LiveProcess(path, state) as live:
        for point in live.config.points:
            live.wait(point, state="INITIALISING")
        live.end(signal.SIGKILL)
    fail_on_the_port_of_io1(path, state)
    with LiveProcess(path, state) as live:
        for point in live.config.points:
            assert (
                "node main did not stop cleanly"
                in live.wait(point, state="FALLBACK_MODE")["reason"]
            )
        assert live.end(signal.SIGTERM).code == 0
    assert latches(state) == {}


@pytest.mark.parametrize("node", ["main", "io1"])
def test_a_dead_node_is_started_once_more_to_switch_its_outputs_off(path, state, node):
    with LiveProcess(path, state) as live:
        live.connect()
        os.kill(running_pid(state, node), signal.SIGKILL)
        until(lambda: "was killed by signal 9" in live.log)
        assert live.end(signal.SIGTERM).code == 0
    assert not outputs_unconfirmed(state, node)
    assert latches(state) == {}


def test_a_node_that_cannot_confirm_fails_the_run_and_latches_its_machines_points(path, state):
    with LiveProcess(path, state, "--chaos") as live:
        live.connect()
        live.remote.kill("W2/PM1")
        live.wait("W2", state="FALLBACK_MODE")
        secret = state / "keys/io1.secret"
        secret.rename(aside := secret.with_suffix(".aside"))  # so it cannot start again
        os.kill(running_pid(state, "io1"), signal.SIGKILL)
        until(lambda: "was killed by signal 9" in live.log)
        assert live.end(signal.SIGTERM).code == 1
    aside.rename(secret)
    with LiveProcess(path, state) as live:
        assert "node io1 did not stop cleanly" in live.wait(state="FALLBACK_MODE")["reason"]
        live.wait("W2", state="INITIALISING")
        assert live.end(signal.SIGTERM).code == 0
