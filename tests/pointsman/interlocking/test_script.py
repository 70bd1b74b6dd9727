"""Scripts of `pointsman interlocking`, as people and their editors write them."""

import subprocess

import pytest

from pointsman.errors import UsageError
from pointsman.interlocking.script import Language, ScriptStep
from supervisor.config.loading import parse
from tests.live import POINTSMAN, station

LANGUAGE = Language(parse(station(["W1", "W 12a", "W 12", "wait", "W#3"])).points)


@pytest.mark.parametrize(
    ("line", "step"),
    [
        ("W1 right # c", ScriptStep("move", "W1", "right")),
        ("\tW1\u00a0RIGHT& # c", ScriptStep("command", "W1", "right")),
        ('"W 12a" left', ScriptStep("move", "W 12a", "left")),
        ("\u201cW 12a\u201d left 2 s", ScriptStep("move", "W 12a", "left", 2)),
        ("W 12 left", ScriptStep("move", "W 12", "left")),
        ("W#3 left", ScriptStep("move", "W#3", "left")),
        ("wait left", ScriptStep("move", "wait", "left")),
        ("wait wait left", ScriptStep("wait", "wait", "left")),
        ("Wait W 12a Msg_Timeout within 500ms", ScriptStep("wait", "W 12a", "timeout", 0.5)),
        ("sleep 500ms", ScriptStep("sleep", seconds=0.5)),
        ("sleep 1e-1", ScriptStep("sleep", seconds=0.1)),
        ("fault 'W 12a/PM1' Obstruct", ScriptStep("fault", "W 12a/PM1", "obstruct")),
        ("fault W1 power-off", ScriptStep("fault", "W1", "power-off")),
        ("kill W1/sci --hang", ScriptStep("kill", "W1/sci", "hang")),
        ("exit# done", ScriptStep("quit")),
        ("  # W1 left", None),
    ],
)
def test_a_line_means_what_it_says(line, step):
    assert LANGUAGE.parse(line) == step


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("W1 lfet", "left or right, not 'lfet'"),
        ("W1", "left or right, not ''"),
        ("W1 left right", "a limit is"),
        ("sleep 0,5", "decimals with a point"),
        ("wait W1 lfet", 'Did you mean "left"'),
        ("kill W1/PM9", "unknown actor"),
        ("fault W1 obstruct", "unknown machine"),
        ("fault W1/PM1 obstuct", 'Did you mean "obstruct"'),
        ("drop W1 now", '"now" is not understood'),
        ("dance", "unknown command"),
        ("#" * 10_001, "limit of 10000"),
    ],
)
def test_a_bad_line_is_refused_with_its_cause(line, complaint):
    with pytest.raises(UsageError, match=complaint):
        LANGUAGE.parse(line)


def run(live, script):
    return subprocess.run(
        [*POINTSMAN, "interlocking", live.path], input=script, capture_output=True
    )


@pytest.mark.parametrize(
    ("encoding", "end"), [("cp1252", "\r\n"), ("utf-16", "\r\n"), ("utf-8-sig", "\r")]
)
def test_any_editors_file_runs(start, encoding, end):
    live = start(station(["Süd"]))
    result = run(live, f"# für Süd{end}Süd right{end}".encode(encoding))
    assert (result.returncode, live.status("Süd")["position"]) == (0, "right")


def test_a_script_with_a_bad_line_moves_nothing(start):
    live = start(station())
    result = run(live, b"W1 right\nW1 lfet\n")
    assert (result.returncode, b"Cd_Move_Point" in result.stdout) == (2, False)
    assert b"line 2:" in result.stderr


def test_a_script_injects_faults_and_recovers(start):
    live = start(station(tmax=0.5))
    script = """fault W1/PM2 obstruct\nW1 right &\nwait W1 timeout 10\nfault W1/PM2 clear
        kill W1/est\nwait W1 unknown 10\nreset W1\nW1 left\nreset W1\nW1 right
        wait W1 timeout 50ms"""
    result = run(live, script.encode())
    assert b"line 11: W1 has sent no Msg_Timeout within 0.05 s" in result.stderr
    assert (result.returncode, live.status()["position"]) == (1, "right")


def test_a_program_that_keeps_the_pipe_open_is_obeyed_line_by_line(start):
    live = start(station())
    command = [*POINTSMAN, "interlocking", live.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as console:
        for side in ("right", "left"):
            console.stdin.write(f"W1 {side}\n".encode())
            console.stdin.flush()
            live.wait(position=side)
    assert console.returncode == 0
