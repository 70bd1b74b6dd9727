import json
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from pointsman.cli import demo
from pointsman.interlocking import once
from pointsman.operation import remote
from supervisor.storage import keys
from tests import stations
from tests.live import (
    LEFT,
    MOVE_LEFT,
    MOVE_RIGHT,
    POINTSMAN,
    RIGHT,
    LiveProcess,
    on_free_ports,
    station,
    until,
)


@pytest.fixture
def impatient(monkeypatch):
    """For commands that are going to wait in vain."""
    monkeypatch.setattr(once, "_CONNECT_PATIENCE", 0.2)
    monkeypatch.setattr(remote, "_PATIENCE", 0.5)


def assert_fails(outcome, code, words):
    assert (outcome.code, outcome.out) == (code, "")
    assert outcome.err.startswith("pointsman: ")
    assert outcome.err.count("\n") == 1
    assert words in outcome.err


def test_the_demo_happens_as_narrated():
    done = subprocess.run([*POINTSMAN, "demo"], capture_output=True, text=True, timeout=90)
    assert (done.returncode, done.stderr) == (0, "")
    story = ["Initialisation_Completed", "Position right", "Msg_Timeout", "FALLBACK_MODE", "reset"]
    story += ["Position right", "stiffens", "warning: PM1 to the left", "% more power"]
    assert re.search(".*".join([*story, "as narrated"]), done.stdout, re.DOTALL)


def test_the_demo_fails_when_the_point_does_something_else(cli, monkeypatch):
    monkeypatch.setattr(demo, "demo_station", lambda: station() + 'start = "none"')
    code, _, err = cli("demo")
    assert code == 1
    assert "expected Msg_Point_Position left, and saw Msg_Point_Position no_end_position" in err


def test_help_lists_the_commands(cli):
    code, out, _ = cli("--help")
    assert code == 0
    for command in ("demo", "init", "check", "run", "status", "move", "reset", "kill", "fault"):
        assert f"\n  {command} " in out


def test_only_the_first_garbage_collection_of_a_command_is_postponed():
    script = """
import gc
from pointsman.__main__ import main
usual = gc.get_threshold()
try:
    main()
finally:
    print(gc.get_threshold() > usual, gc.collect(), gc.get_threshold() == usual)
"""
    done = subprocess.run([sys.executable, "-c", script, "help"], capture_output=True, text=True)
    assert done.stdout.endswith("True 0 True\n"), done.stderr


def test_the_version_is_shown(cli):
    code, out, _ = cli("--version")
    assert code == 0
    assert re.fullmatch(r"pointsman \d+\.\d+\S*\n", out)


@pytest.mark.parametrize("arguments", ["throw", "move", "check --frob station.toml"])
def test_bad_usage_gives_exit_2(cli, arguments):
    code, out, err = cli(*arguments.split())
    assert (code, out) == (2, "")
    assert "Usage: pointsman" in err


def test_init_writes_a_station_that_runs(cli, start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("init") == (0, "Wrote station.toml. Start it with: pointsman run station.toml\n", "")
    code, _, warnings = cli("check", "station.toml")
    assert (code, warnings) == (0, "")
    text = (tmp_path / "station.toml").read_text()
    start(on_free_ports(text).replace("lease = 0.2", "lease = 2")).connect()


def test_init_overwrites_nothing(cli, config, tmp_path):
    path = config("mine")
    assert_fails(cli("init", path), 1, "exists already")
    assert path.read_text() == "mine"
    assert_fails(cli("init", tmp_path / "absent/a.toml"), 1, "cannot write")


def test_check_shows_placement_and_checksums_and_warns_of_a_long_lease(cli, config, state):
    path = config(station(lease=0.21))
    point = json.loads(cli("check", path, "--json").out)["points"]["W1"]
    code, out, err = cli("check", path)
    assert code == 0
    assert re.search(r"machine PM2 +sim, on node main", out)
    assert re.search(rf"CSS +{point['css']}\n +CSNS +{point['csns']}\n", out)
    assert len(point["css"]) == len(point["csns"]) == 64
    assert "warning" in err
    assert "supervision.lease is 0.21 s" in err
    assert not state.exists()


@pytest.mark.meets("R16")
@pytest.mark.parametrize(
    "command", ["run", "status", "move W1 left", "reset W1", "kill W1/est", "fault W1 power-off"]
)
def test_an_invalid_file_is_refused_before_anything_starts(cli, config, state, command):
    name, *arguments = command.split()
    assert_fails(cli(name, config(station(tmax=0)), *arguments), 2, "points.W1.tmax")
    assert not state.exists()


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        ("run --node mian", 'Did you mean "main"?'),
        ("move W11 left", 'Did you mean "W1"?'),
        ("move W1 up", "left or right"),
        ("reset w1", 'Did you mean "W1"?'),
        ("kill W1/supervsor", 'Did you mean "W1/supervisor"?'),
        ("kill W1", "Choose from: W1/est"),
        ("fault W1/PM1 obstrct", 'Did you mean "obstruct"?'),
        ("fault W1/sci stuck", "is not a machine"),
        ("fault W1/PM1 power-off", "unknown point"),
    ],
)
def test_a_name_that_the_station_does_not_have_gives_exit_2(cli, config, command, remedy):
    name, *arguments = command.split()
    assert_fails(cli(name, config(station()), *arguments), 2, remedy)


@pytest.mark.parametrize("command", ["status", "reset W1", "kill W1/est", "fault W1/PM1 stuck"])
def test_a_command_says_that_the_station_is_not_running(cli, config, command):
    name, *arguments = command.split()
    assert_fails(cli(name, config(station()), *arguments), 1, "`pointsman run` starts it")


def test_run_logs_one_line_per_event_to_stderr(config, state):
    with LiveProcess(config(station()), state, "--chaos") as live:
        live.throw(live.connect(), MOVE_RIGHT, RIGHT)
        live.remote.kill("W1/PM2")
        live.wait_restarts("W1/PM2", 1)
        code, out, log = live.end(signal.SIGTERM)
    assert (code, out) == (0, "")
    for line in log.splitlines():
        assert re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{3} (INFO|WARNING) +\S.*: ", line)
    for event in (
        "W1/sci: received Cd_Move_Point right",
        "W1/supervisor: arrived right",
        "W1/sci: sent Msg_Point_Position right",
        "W1: FALLBACK_MODE: W1/PM2 crashed",
        "W1/PM2: restarted",
        "node main: stopped",
    ):
        assert log.count(event) == 1


def test_run_names_a_port_that_is_taken_and_leaves_no_latch(config, start):
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        address = f"127.0.0.1:{squatter.getsockname()[1]}"
        text = re.sub(r"127\.0\.0\.1:\d+", address, station())
        command = [*POINTSMAN, "run", config(text)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    assert done.returncode == 1
    assert done.stderr == f"pointsman: W1: cannot listen on {address}: address already in use\n"
    start(text).connect()


def test_run_refuses_to_run_a_station_twice_and_leaves_the_first_alone(start):
    live = start(station())
    wire = live.connect()
    done = subprocess.run(
        [*POINTSMAN, "run", live.path], capture_output=True, text=True, timeout=30
    )
    assert done.returncode == 1
    assert done.stderr.startswith("pointsman: node main is already running")
    wire.send(MOVE_LEFT)
    wire.expect(LEFT)
    assert live.status()["state"] == "OPERATIONAL"


def test_status_shows_every_point_to_people_and_to_scripts(cli, start):
    live = start(station(["W1", "W2"]))
    live.connect()
    code, out, err = cli("status", live.path, "--json")
    assert (code, err) == (0, "")
    w1, w2 = json.loads(out)["points"].values()
    assert (w1["state"], w1["position"], w1["reason"]) == ("OPERATIONAL", "left", None)
    assert list(w1["machines"]) == ["PM1", "PM2"]
    assert w2["state"] == "INITIALISING"
    assert "W1  OPERATIONAL  left\n" in cli("status", live.path).out


def test_status_shows_all_of_a_station_that_takes_several_answers(cli, start):
    names = [f"W{i}" for i in range(1, 52)]
    live = start(station(names, machines=1))
    points = json.loads(cli("status", live.path, "--json").out)["points"]
    assert {name: points[name]["position"] for name in points} == dict.fromkeys(names, "left")


def test_move_throws_the_point(cli, start):
    live = start(station(sci="checksum = true"))
    assert cli("move", live.path, "W1", "right") == (0, "W1 is right\n", "")
    assert live.status()["position"] == "right"
    code, out, _ = cli("move", live.path, "W1", "right", "--json")
    assert code == 0
    assert json.loads(out) == {
        "point": "W1",
        "position": "right",
        "degraded_position": "not_applicable",
        "able_to_move": None,
        "reached": True,
        "reason": None,
        "simulated": False,
    }


def test_move_fails_when_the_position_is_not_reached(cli, start):
    live = start(station(tmax=0.2))
    assert cli("fault", live.path, "W1/PM2", "stuck") == (0, "W1/PM2: stuck\n", "")
    assert_fails(cli("move", live.path, "W1", "right"), 1, "did not reach right: Msg_Timeout")


def test_move_refuses_a_point_with_other_safety_data(cli, config, start):
    text = station(sci="checksum = true")
    live = start(text)
    edited = config(text.replace("tmax = 60", "tmax = 59"))
    assert_fails(cli("move", edited, "W1", "right"), 1, "the point's checksum is")
    assert live.status()["position"] == "left"


@pytest.mark.usefixtures("impatient")
def test_move_says_why_it_cannot_connect(cli, config, start):
    live = start(station())
    live.connect()
    assert_fails(cli("move", live.path, "W1", "right"), 1, "Another interlocking is connected")
    live.remote.kill("W1/PM1")
    live.wait(state="FALLBACK_MODE")
    assert_fails(cli("move", live.path, "W1", "right"), 1, "FALLBACK_MODE: W1/PM1 crashed")
    live.stop()
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        path = config(re.sub(r"(?<=127\.0\.0\.1:)\d+", str(silent.getsockname()[1]), station()))
        assert_fails(cli("move", path, "W1", "right"), 1, "Is the station running?")


@pytest.mark.parametrize(("options", "verb"), [([], "killed"), (["--hang"], "hung")])
def test_kill_leads_to_fallback_status_says_why_and_reset_ends_it(cli, start, options, verb):
    live = start(station(lease=0.5))
    assert cli("kill", live.path, "W1/PM2", *options) == (0, f"W1/PM2 was {verb}\n", "")
    live.wait_restarts("W1/PM2", 1)
    code, out, _ = cli("status", live.path)
    assert code == 0
    assert re.match(rf"W1  FALLBACK_MODE  unknown\n +reason +W1/PM2 .*{verb}", out)
    assert cli("reset", live.path, "W1") == (
        0,
        "W1 was reset, and is in INITIALISING, waiting for an interlocking\n",
        "",
    )


def test_a_point_without_supply_cannot_be_reset(cli, start):
    live = start(station())
    assert cli("fault", live.path, "W1", "power-off").code == 0
    assert_fails(cli("reset", live.path, "W1"), 1, "W1 has no operating voltage")
    assert cli("fault", live.path, "W1", "power-on").code == 0
    live.connect()


def test_kill_and_fault_are_refused_without_chaos(cli, config, state):
    with LiveProcess(config(station()), state) as live:
        wire = live.connect()
        for command in ("kill W1/est", "fault W1/PM1 trail", "fault W1 power-off"):
            name, *arguments = command.split()
            assert_fails(cli(name, live.path, *arguments), 1, "start it with --chaos")
        wire.send(MOVE_LEFT)
        wire.expect(LEFT)


@pytest.mark.usefixtures("impatient")
def test_control_is_refused_without_the_key_in_the_state_folder(
    cli, start, state, tmp_path, monkeypatch, caplog
):
    live = start(station() + stations.nodes("main"))
    wire = live.connect()
    other = tmp_path / "other"
    monkeypatch.setenv("POINTSMAN_STATE_DIR", str(other))
    for command in ("status", "reset W1", "kill W1/est", "fault W1 power-off"):
        name, *arguments = command.split()
        assert_fails(cli(name, live.path, *arguments), 1, "no key in the state folder")

    # Knowing the node's public key is not enough.
    keys.create_missing(other, ["io1"])
    keys.key_file(other, "main", "public").write_bytes((state / "keys/main.public").read_bytes())
    stranger = tmp_path / "stranger.toml"
    stranger.write_text(live.path.read_text() + stations.nodes("io1"))
    assert_fails(cli("reset", stranger, "W1"), 1, "has other keys than this state folder")
    until(lambda: "its key is not known" in caplog.text)
    wire.send(MOVE_LEFT)
    wire.expect(LEFT)


def test_status_says_that_a_healthy_point_waits_and_checks_for_service(start, cli):
    live = start(station(["W1", "W2"]))
    live.wait(connection="READY")
    live.connect("W2")
    outcome = cli("status", live.path, "--check")
    assert outcome.code == 0
    assert "W1  INITIALISING  left  (waiting for an interlocking)\n" in outcome.out
    assert "W2  OPERATIONAL  left\n" in outcome.out
    live.remote.kill("W2/est")
    live.wait("W2", state="FALLBACK_MODE")
    assert cli("status", live.path).code == 0
    code, out, err = cli("status", live.path, "--check")
    assert (code, "FALLBACK_MODE" in out, err) == (1, True, "pointsman: out of service: W2\n")


def test_a_fault_for_a_modbus_machine_points_to_field(cli):
    wago = Path(__file__).parents[3] / "configs" / "wago.toml"
    assert_fails(cli("fault", wago, "W1/PM1", "stuck"), 1, "`pointsman field`")


def test_init_writes_a_named_example(cli, tmp_path):
    code, out, _ = cli("init", path := tmp_path / "station.toml", "--example", "wago")
    assert (code, out) == (0, f"Wrote {path}. Check it with: pointsman check {path}\n")
    assert path.read_bytes() == (Path(__file__).parents[3] / "configs/wago.toml").read_bytes()
    assert_fails(cli("init", tmp_path / "other.toml", "--example", "x"), 2, "rasta, single-point")
