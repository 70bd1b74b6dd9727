"""Everyday trouble gets one clear line, the right exit code, and leaves no process."""

import contextlib
import os
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from supervisor.config.loading import load
from tests.live import PATIENCE, POINTSMAN, LiveProcess, station, until


def run(path, *options):
    result = subprocess.run(
        [*POINTSMAN, "run", path, *options], capture_output=True, text=True, timeout=30
    )
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    return result.stderr


def descendants(state):
    """Every process that was given this state folder."""
    found = []
    for entry in Path("/proc").glob("[0-9]*/environ"):
        with contextlib.suppress(OSError):
            if f"POINTSMAN_STATE_DIR={state}".encode() in entry.read_bytes():
                found.append(entry.parent.name)
    return found


def test_a_port_in_use(config, state):
    path = config(station())
    with socket.create_server(address := load(path).points["W1"].sci.listen):
        assert run(path) == f"pointsman: W1: cannot listen on {address}: address already in use\n"
    assert descendants(state) == []


def test_a_long_state_path_works_and_a_second_start_is_refused(config, tmp_path, monkeypatch):
    state = tmp_path.joinpath(*["a long folder name " * 10] * 4)
    monkeypatch.setenv("POINTSMAN_STATE_DIR", str(state))
    with LiveProcess(config(station()), state) as live:
        live.connect()
        assert "node main is already running" in run(live.path)
        assert live.status()["state"] == "OPERATIONAL"
        until(lambda: len(descendants(state)) == 3)
        live.end(signal.SIGKILL)
    until(lambda: descendants(state) == [])


def test_a_state_folder_that_cannot_be_made(config, tmp_path, monkeypatch):
    monkeypatch.setenv("POINTSMAN_STATE_DIR", str((path := config(station())) / "state"))
    assert "Set POINTSMAN_STATE_DIR to a folder that you can write to" in run(path)


@pytest.mark.parametrize("file", ["keys/main.secret", "keys/main.public", "config/main.json"])
def test_a_damaged_file_is_named_and_left_alone(config, state, cli, file):
    cli("keys", path := config(station()))
    (state / file).parent.mkdir(exist_ok=True)
    (state / file).write_bytes(b"\xff{")
    assert f"{state / file}: it is damaged" in run(path, "--node", "main")
    assert (state / file).read_bytes() == b"\xff{"


@pytest.mark.parametrize("command", ["demo", "chaos", "verify"])
@pytest.mark.parametrize("processes", [1, 3])
def test_ctrl_c_early_or_late_gives_no_traceback_and_leaves_nothing(
    state, tmp_path, command, processes
):
    (scratch := state / "scratch").mkdir(parents=True)
    mark = f"TMPDIR={scratch}".encode()

    def family():
        found = []
        for entry in Path("/proc").glob("[0-9]*/environ"):
            with contextlib.suppress(OSError):
                found += [entry] * (mark in entry.read_bytes())
        return found

    with subprocess.Popen(
        [*POINTSMAN, command],
        env=os.environ | {"TMPDIR": str(scratch)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
    ) as process:
        until(lambda: "_json" in Path(f"/proc/{process.pid}/maps").read_text() or len(family()) > 1)
        until(lambda: len(family()) >= processes)
        os.killpg(process.pid, signal.SIGINT)
        _, err = process.communicate(timeout=2 * PATIENCE)
    assert (process.returncode, "Traceback" in err) == (130, False), err
    until(lambda: family() == [])
    assert list(scratch.iterdir()) == []
