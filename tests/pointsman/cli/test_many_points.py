"""`status`, `reset` and `move` for several points, and the console's `route` and `never`."""

import json
import re
import signal
import subprocess
import time
from datetime import datetime
from importlib.metadata import version

import pytest

from pointsman.errors import UsageError
from pointsman.interlocking import once
from pointsman.interlocking.script import Language, ScriptStep
from pointsman.operation.overview import needs_attention
from supervisor.config.loading import parse
from tests import stations
from tests.live import PATIENCE, POINTSMAN, LiveProcess, station, until

NAMES = ["W1", "W 2", "W=3"]


def fail(live, *points):
    for point in points:
        live.remote.kill(f"{point}/PM1")
        live.wait_restarts(f"{point}/PM1", 1)


def script(live, text):
    command = [*POINTSMAN, "interlocking", live.path]
    return subprocess.run(command, input=text, capture_output=True, text=True, timeout=60)


def with_second_node(text, point):
    nodes = stations.nodes("main", "east")
    return text.replace(f'[points."{point}"]\n', f'[points."{point}"]\nnode = "east"\n') + nodes


def test_status_shows_only_the_points_that_are_named_or_need_attention(cli, start):
    live = start(station(NAMES))

    def shown(*words):
        return list(json.loads(cli("status", live.path, "--json", *words).out)["points"])

    assert shown("W 2", "W1") == ["W 2", "W1"]
    assert "need attention: none of 3" in cli("status", live.path, "--problems").out
    fail(live, "W 2")
    live.remote.fault("W=3/PM1", "lose-detection")
    live.wait("W=3", position="no_end_position")
    assert shown("--problems") == ["W 2", "W=3"]
    assert shown("W1", "W=3", "--problems") == ["W=3"]
    assert cli("status", live.path, "W1", "--check").code == 0
    assert cli("status", live.path, "--problems", "--check").code == 1
    assert cli("status", live.path, "W1", "W2").code == 2
    assert f"node main runs release {version('pointsman')}" in cli("status", live.path).out


@pytest.mark.parametrize(
    "change",
    [
        {"in_service": False},
        {"position": "trailed"},
        {"able_to_move": False},
        {"link_trouble": "channel 2 is silent"},
        {"warnings": ["PM1 has no drive voltage"]},
    ],
)
def test_what_needs_attention(change):
    well = {"in_service": True, "position": "left", "moving": None, "able_to_move": None}
    well |= {"link_trouble": None, "warnings": []}
    assert not needs_attention(well)
    assert not needs_attention(well | {"position": "no_end_position", "moving": "right"})
    assert needs_attention(well | change)


def test_each_fallback_has_its_own_time(cli, start):
    live = start(station())
    assert live.status()["fallback_since"] is None
    for _ in range(2):
        before = time.time()
        live.remote.kill("W1/PM1")
        found = live.wait(state="FALLBACK_MODE")
        since = datetime.fromisoformat(found["fallback_since"]).timestamp()
        assert before - 0.002 <= since <= time.time()
        assert live.status()["fallback_since"] == found["fallback_since"]
        assert re.search(r"since +\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\n", cli("status", live.path).out)
        live.remote.reset("W1")
        assert live.wait(state="INITIALISING")["fallback_since"] is None


def test_the_time_of_a_fallback_outlives_the_node_unless_its_record_is_damaged(cli, config, state):
    path = config(station(["W1", "W2"]))
    record = state / "fallbacks/main.json"
    with LiveProcess(path, state, "--chaos", "--node", "main") as live:
        live.wait("W2", state="INITIALISING")
        fail(live, "W1")
        since = live.status()["fallback_since"]
        until(lambda: record.exists() and "W1" in json.loads(record.read_text())["points"])
        live.end(signal.SIGKILL)
    assert json.loads(record.read_text())["version"] == 1
    with LiveProcess(path, state, "--node", "main") as live:
        live.wait(fallback_since=since, fallback_since_exact=True)
        live.wait("W2", fallback_since_exact=False)
        assert " or earlier\n" in cli("status", path, "W2").out
        live.end(signal.SIGKILL)
    record.write_text("{")
    with LiveProcess(path, state, "--node", "main") as live:
        live.wait(state="FALLBACK_MODE", fallback_since_exact=False)


def test_reset_failed_leaves_the_working_points_alone(cli, start):
    live = start(station(NAMES))
    live.connect("W1")
    fail(live, "W 2", "W=3")
    code, out, _ = cli("reset", live.path, "--failed", "--json")
    assert (code, list(json.loads(out)["points"])) == (0, ["W 2", "W=3"])
    states = [live.status(name)["state"] for name in NAMES]
    assert states == ["OPERATIONAL", "INITIALISING", "INITIALISING"]
    assert cli("reset", live.path, "--failed") == (0, "no point is in fallback\n", "")


def test_a_point_that_cannot_be_reset_does_not_stop_the_others(cli, start):
    live = start(station(NAMES))
    fail(live, "W 2")
    for words in (["W 2", "W9"], ["W 2", "--failed"], []):
        assert cli("reset", live.path, *words).code == 2
    assert live.status("W 2")["state"] == "FALLBACK_MODE"
    live.remote.fault("W1", "power-off")
    code, out, err = cli("reset", live.path, "W1", "W 2")
    assert (code, err) == (1, "pointsman: not reset: W1\n")
    assert "W1 was not reset: W1 has no operating voltage" in out
    assert "W 2 was reset, and is in INITIALISING" in out


def test_reset_failed_says_which_points_it_could_not_ask(cli, config, state):
    path = config(with_second_node(station(["W1", "W2"]), "W2"))
    assert cli("keys", path).code == 0
    with LiveProcess(path, state, "--chaos", "--node", "main") as live:
        live.wait(state="INITIALISING")
        fail(live, "W1")
        code, out, _ = cli("reset", path, "--failed")
    assert code == 1
    assert "W1 was reset" in out
    assert "W2 was not reset: node east does not answer" in out


def test_the_points_of_a_route_do_not_wait_for_each_other(cli, start):
    live = start(station(NAMES, tmax=0.5))
    live.fault_all("obstruct", "W1")
    code, out, err = cli("move", live.path, "W1=right", "W 2=RIGHT", "W=3=left", "--json")
    result = json.loads(out)
    assert (code, result["reached"], err) == (1, False, "pointsman: the route is not set: W1\n")
    assert [each["reached"] for each in result["points"].values()] == [False, True, True]
    live.fault_all("obstruct", "W 2")
    live.fault_all("obstruct", "W=3")
    out = script(live, "route W 2=left W=3=right").stdout
    assert out.rindex("Cd_Move_Point") < out.index("Msg_Timeout")
    assert out.count("Cd_Move_Point") == 2


def test_a_route_with_a_mistake_or_an_absent_point_moves_nothing(cli, start, monkeypatch):
    monkeypatch.setattr(once, "_CONNECT_PATIENCE", 1)
    live = start(station(NAMES))
    for last in ("W9=left", "W 2=up", "W 2", "W1=left", "=left"):
        assert cli("move", live.path, "W1=right", last).code == 2
    assert script(live, "route W1=right W9=left").returncode == 2
    fail(live, "W 2")
    code, out, _ = cli("move", live.path, "W1=right", "W 2=right")
    assert code == 1
    assert "W1 was not commanded" in out
    assert "It is in FALLBACK_MODE" in out
    assert "`pointsman reset` brings it back" in out
    assert (live.status()["position"], live.motors()) == ("left", [None, None])
    assert cli("move", live.path, "W=3", "right") == (0, "W=3 is right\n", "")


def test_a_route_of_points_that_share_rasta_ports_in_a_simulation(cli, config, state):
    text = stations.head()
    channels = stations.channels(1)
    for number, name in enumerate(NAMES, 0x61):
        text += stations.point(
            name, stations.sim(travel=0.05), sci=stations.rasta(number, 0x60, channels)
        )
    path = config(text)
    with LiveProcess(path, state, "--simulate") as live:
        until(lambda: cli("status", path, "--check").code == 0)
        code, out, _ = cli("move", path, *(f"{name}=right" for name in NAMES))
        assert (code, out) == (0, "W1 is right\nW 2 is right\nW=3 is right\n")
        assert cli("reset", path, "W1", "W 2").code == 0
        live.end(signal.SIGTERM)


def test_never_fails_on_a_position_that_is_passed_through(start):
    live = start(station(["W1"], tmax=0.5).replace("travel = 0.02", "travel = 0.2"))
    assert script(live, "wait W1 left\nnever W1 right 200ms\nnever W1 timeout 0").returncode == 0
    done = script(live, f"W1 right &\nnever W1 no_end_position {PATIENCE}")
    assert done.returncode == 1
    assert "line 2: W1 was no_end_position after" in done.stderr
    live.wait(position="right")
    done = script(live, f"fault W1/PM1 stuck\nW1 left &\nnever W1 timeout {PATIENCE}")
    assert "line 3: W1 reported a timeout" in done.stderr
    fail(live, "W1")
    done = script(live, "never W1 left 100ms")
    assert done.returncode == 0
    assert "W1 has no connection" in done.stdout


LANGUAGE = Language(parse(station([*NAMES, "W#4", "route", "never"])).points)


@pytest.mark.parametrize(
    ("line", "step"),
    [
        ("route W1=right W 2=left", ScriptStep("route", route={"W1": "right", "W 2": "left"})),
        ('ROUTE "W 2" = Left, "W1=left"', ScriptStep("route", route={"W 2": "left", "W1": "left"})),
        ("route W#4=left # W1=left", ScriptStep("route", route={"W#4": "left"})),
        ("route W=3=left 5s", ScriptStep("route", seconds=5, route={"W=3": "left"})),
        ("route route=left&", ScriptStep("command route", route={"route": "left"})),
        ("route left", ScriptStep("move", "route", "left")),
        ("never W 2 right 500ms", ScriptStep("never", "W 2", "right", 0.5)),
        ("never never left 1", ScriptStep("never", "never", "left", 1)),
    ],
)
def test_lines_of_routes_and_never(line, step):
    assert LANGUAGE.parse(line) == step


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("route", "route takes POINT=SIDE"),
        ("route W1=left W 2", 'not "W 2"'),
        ("route W1=left W2=left", 'Did you mean "W 2"?'),
        ("route W1=up", "left or right"),
        ("route W1=left W1=right", "twice"),
        ("never W1 right", "needs a time"),
        ("never W1 rigth 5s", 'Did you mean "right"?'),
    ],
)
def test_mistakes_in_routes_and_never(line, words):
    with pytest.raises(UsageError, match=re.escape(words)):
        LANGUAGE.parse(line)


def test_a_normal_stop_loses_no_node(config, state):
    text = with_second_node(station(["W1", "W2"]), "W2")
    text = text.replace('"W1".machines.PM2]\n', '"W1".machines.PM2]\nnode = "east"\n')
    text = text.replace('"W2".machines.PM2]\n', '"W2".machines.PM2]\nnode = "main"\n')
    text = text.replace('"W2".machines.PM1]\n', '"W2".machines.PM1]\nnode = "io"\n')
    text += stations.nodes("io")
    with LiveProcess(config(text), state) as live:
        live.wait("W1", state="INITIALISING")
        live.wait("W2", state="INITIALISING")
        code, _, log = live.end(signal.SIGTERM)
    assert code == 0
    assert "was lost" not in log
    assert re.search(r"INFO +node io: node east was stopped", log)
