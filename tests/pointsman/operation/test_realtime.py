"""`run --realtime`: who gets the priority, and what becomes of a driver that loops."""

import contextlib
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from supervisor.storage.node_record import running_pid
from tests import stations
from tests.live import MOVE_RIGHT, POINTSMAN, LiveProcess, station, until

REMEDY = "use `run --realtime`"
PROBE = "import os; os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(2))"
needs_the_right = pytest.mark.skipif(
    subprocess.run([sys.executable, "-c", PROBE], capture_output=True).returncode != 0,
    reason="needs the right to real-time scheduling",
)

DRIVER = """
import hashlib, os, re, signal, subprocess, sys, threading
from dataclasses import dataclass
from pathlib import Path

from pointsman import Driver, Inputs


def in_python():
    while True:
        pass


def without_the_interpreter():
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)


def holding_the_interpreter():
    re.match("(a+)+b", "a" * 100)


class Looping(Driver):
    @dataclass(frozen=True)
    class Settings:
        folder: str
        loop: str

    def __init__(self, settings):
        self.folder = Path(settings.folder)
        self.loop = globals()[settings.loop]
        self.is_on = False

    def drive(self, side):
        self.is_on = side is not None
        with (self.folder / "motor").open("a") as motor:
            motor.write(f"{side or 'off'} ")

    def read(self):
        if self.is_on:
            signal.alarm(8)  # the kernel ends the experiment, whatever becomes of the test
            child = subprocess.Popen(["true"])
            (self.folder / "child").write_text(str(os.sched_getscheduler(child.pid)))
            (self.folder / "thread").write_text(str(threading.get_native_id()))
            self.loop()
        return Inputs(left=True, right=False)
"""


def policy(thread):
    return os.sched_getscheduler(thread) & ~os.SCHED_RESET_ON_FORK


def policies(pid):
    found = set()
    for task in Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(ProcessLookupError):
            found.add(policy(int(task.name)))
    return found


def children(pid):
    return [int(each) for each in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]


@pytest.fixture
def looping(tmp_path, monkeypatch, config):
    """Gives a station whose driver loops once it has switched its motor on."""
    (tmp_path / "looping.py").write_text(DRIVER)
    (info := tmp_path / "looping-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: looping\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[pointsman.drivers]\nlooping = looping:Looping\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)

    def write(loop):
        machine = {"driver": "looping", "folder": str(tmp_path), "loop": loop}
        head = stations.head(lease=0.5) + stations.maintenance(journal=False)
        return config(head + stations.point("W1", machine))

    return write


def wait_until_cut(folder):
    def is_cut():
        words = (folder / "motor").read_text().split()
        return "right" in words and words[-1] == "off"

    until(is_cut)


def confine_to_one_core(pid):
    for task in Path(f"/proc/{pid}/task").iterdir():
        os.sched_setaffinity(int(task.name), {min(os.sched_getaffinity(0))})


@needs_the_right
@pytest.mark.parametrize("options", [(), ("--node", "main")], ids=["run", "one node"])
def test_every_thread_of_a_node_is_real_time_and_no_other_process(config, state, options):
    with LiveProcess(config(station()), state, "--realtime", *options) as live:
        live.connect()
        node = running_pid(state, "main")
        (maintenance,) = until(lambda: set(children(live.process.pid)) - {node})
        assert policies(node) == {os.SCHED_RR}
        for other in {maintenance, live.process.pid} - {node}:
            assert policies(other) == {os.SCHED_OTHER}
        assert "node main: has real-time scheduling" in live.end(signal.SIGTERM).err


@needs_the_right
def test_a_restarted_node_is_real_time_again(config, state):
    with LiveProcess(config(station()), state, "--realtime") as live:
        live.connect()
        os.kill(running_pid(state, "main"), signal.SIGKILL)
        live.wait(state="FALLBACK_MODE")
        assert policies(running_pid(state, "main")) == {os.SCHED_RR}
        assert live.end(signal.SIGTERM).code == 0


@needs_the_right
def test_a_node_stays_real_time_through_apply(config, state, cli):
    path = config(text := station())
    with LiveProcess(path, state, "--realtime") as live:
        live.connect()
        config(text + stations.machine("W1", "PM3", stations.sim()))
        assert cli("apply", path).code == 0
        live.wait(holds=lambda status: "PM3" in status["machines"], connection="READY")
        assert policies(running_pid(state, "main")) == {os.SCHED_RR}
        assert live.end(signal.SIGTERM).code == 0


@pytest.mark.skipif(not shutil.which("setpriv"), reason="needs setpriv")
def test_a_refusal_names_the_remedy_and_the_node_runs_on(config, state, monkeypatch):
    _, hard = resource.getrlimit(resource.RLIMIT_RTPRIO)
    prefix = ["prlimit", f"--rtprio=0:{hard}"]
    if os.geteuid() == 0:
        prefix += ["setpriv", "--bounding-set=-sys_nice"]
    monkeypatch.setattr("tests.live.POINTSMAN", (*prefix, *POINTSMAN))
    with LiveProcess(config(station()), state, "--realtime", "--quiet") as live:
        live.connect()
        assert policies(running_pid(state, "main")) == {os.SCHED_OTHER}
        code, _, log = live.end(signal.SIGTERM)
    assert code == 0
    assert "real-time scheduling was refused" in log
    assert "ulimit -r, or LimitRTPRIO=" in log


@pytest.mark.parametrize("options", [(), pytest.param(("--realtime",), marks=needs_the_right)])
def test_a_pause_names_the_remedy_unless_the_node_is_real_time(config, state, options):
    with LiveProcess(config(station(lease=1)), state, *options) as live:
        live.connect()
        node = running_pid(state, "main")
        os.kill(node, signal.SIGSTOP)
        time.sleep(1.2)
        os.kill(node, signal.SIGCONT)
        reason = live.wait(state="FALLBACK_MODE")["reason"]
        live.end(signal.SIGTERM)
    assert "node main was paused" in reason
    assert (REMEDY in reason) == (not options)


@needs_the_right
@pytest.mark.meets("S3")
@pytest.mark.parametrize("loop", ["in_python", "without_the_interpreter"])
def test_a_driver_that_loops_loses_its_priority_and_its_motor_stops(looping, state, tmp_path, loop):
    with LiveProcess(looping(loop), state, "--realtime") as live:
        wire = live.connect()
        node = running_pid(state, "main")
        confine_to_one_core(node)
        wire.send(MOVE_RIGHT)
        wait_until_cut(tmp_path)
        live.wait(state="FALLBACK_MODE")
        until(lambda: policy(int((tmp_path / "thread").read_text())) == os.SCHED_OTHER)
        assert running_pid(state, "main") == node
        assert int((tmp_path / "child").read_text()) == os.SCHED_OTHER
        assert "W1/PM1 computes too much" in live.end(signal.SIGTERM).err


@needs_the_right
@pytest.mark.meets("S3")
def test_a_loop_that_holds_the_interpreter_ends_the_node_and_its_motor_stops(
    looping, state, tmp_path
):
    with LiveProcess(looping("holding_the_interpreter"), state, "--realtime") as live:
        live.connect().send(MOVE_RIGHT)
        wait_until_cut(tmp_path)
        live.wait(state="FALLBACK_MODE")
        assert f"node main was killed by signal {signal.SIGKILL:d}" in live.end(signal.SIGTERM).err
