"""The morning after: what the journal records, and how `log`, `why` and `turns` read it."""

import contextlib
import csv
import io
import json
import re
import signal
import socket
import sqlite3
import subprocess
import time
from pathlib import Path

import pytest

from actors.core import Topic
from pointsman import Station
from pointsman.maintenance.exports import kept_as_text
from pointsman.maintenance.journal import Batch, Cursor, Journal, JournalRow, journal_file
from pointsman.maintenance.journal_writer import JournalWriter
from pointsman.maintenance.snapshot import RECENT_TELEGRAMS, StationSnapshot
from pointsman.maintenance.times import iso
from supervisor.config.loading import parse
from supervisor.node.change_notes import changes_noted_by
from supervisor.node.log_writer import ClockWatch
from tests import bed as beds
from tests import stations
from tests.live import (
    MOVE_LEFT,
    MOVE_RIGHT,
    NO_END_POSITION,
    POINTSMAN,
    RIGHT,
    LiveProcess,
    station,
    telegram,
    until,
)

NIGHT = 1_700_000_000
OLD_JOURNAL = Path(__file__).parents[2] / "data/state-0.1.0/journal.sql"


def event(at, source, kind, text, node="main"):
    point = None if source.startswith("node ") else source.partition("/")[0]
    return JournalRow(NIGHT + at, node, point, source, kind, text)


def record(state, *rows):
    with contextlib.closing(Journal(state, megabytes=10)) as journal:
        journal.write(Batch(list(rows)))


def texts(outcome):
    return [row["text"] for row in json.loads(outcome.out or "[]")]


def test_a_night_of_a_real_station_is_told_in_the_morning(config, state, cli, tmp_path):
    path = config(station())
    with LiveProcess(path, state, "--chaos") as live:
        live.throw(live.connect(), MOVE_RIGHT, RIGHT)
        path.write_text(path.read_text().replace("tmax = 60", "tmax = 50"))
        assert cli("apply", path).code == 0
        wire = live.connect(position=RIGHT)
        live.fault_all("obstruct")
        wire.send(MOVE_LEFT)
        wire.expect(NO_END_POSITION)
        live.wait(holds=lambda w1: w1["machines"]["PM2"]["motor"] == "left")
        live.remote.kill("W1/sci")
        live.wait(state="FALLBACK_MODE")
        live.wait_restarts("W1/sci", 1)
        assert cli("reset", path, "W1").code == 0
        until(lambda: "End:    reset" in cli("why", path, "W1").out)
        until(lambda: len(json.loads(cli("turns", path, "--json").out)) == 4)
        assert live.end(signal.SIGTERM).code == 0
        assert "motor on" not in live.log

    told = cli("why", path, "W1").out
    assert len(told.splitlines()) <= 23
    expected = [
        "Cause:  W1/sci crashed: killed on request",
        "Motors: PM1, PM2 ran. Confirmed off",
        f" on {socket.gethostname()}",
        "points.W1.tmax: 60 becomes 50 (applied by ",
        "received Cd_Move_Point left",
        "PM1 PM2  motor on, to the left",
        "FALLBACK_MODE",
        "PM1 PM2  outputs confirmed off",
        "reset asked for by ",
    ]
    rest = told
    for words in expected:
        assert words in rest, told
        rest = rest.partition(words)[2]
    fallback = json.loads(cli("why", path, "W1", "--json").out)["fallback"]
    events = [row["text"] for row in fallback["events"]]
    assert (
        events[events.index("motor on, to the left") :].count("the point has ended the link") == 1
    )

    sent = telegram(MOVE_RIGHT, "IXL1", "W1")
    telegrams = json.loads(cli("log", path, "--kind", "telegram", "--json").out)
    assert [row["data"] for row in telegrams if "Cd_Move_Point right" in row["text"]] == [
        {"bytes": sent.hex()}
    ]
    assert f"Cd_Move_Point right [{sent.hex(' ')}]" in cli("log", path, "--bytes").out

    rows = list(csv.DictReader(io.StringIO(cli("turns", path, "--csv").out)))
    assert [(row["machine"], row["number"], row["side"], row["outcome"]) for row in rows] == [
        ("PM1", "1", "right", "arrived"),
        ("PM2", "1", "right", "arrived"),
        ("PM1", "2", "left", "stopped"),
        ("PM2", "2", "left", "stopped"),
    ]
    assert float(rows[0]["duration"]) >= 0.02
    assert float(rows[0]["peak_current"]) >= 5
    assert time.strptime(rows[0]["time"], "%Y-%m-%d %H:%M:%S")
    assert cli("turns", path, "W1").out == cli("turns", path, "--point", "W1").out
    assert "W1/" not in cli("turns", path, "W2").out
    samples = list(csv.DictReader(io.StringIO(cli("turns", path, "--csv", "--curves").out)))
    curves = json.loads(cli("turns", path, "--json", "--curves").out)
    assert [float(row["current_l1"]) for row in samples] == [
        value for each in curves for value in each["curves"].get("current_l1", [])
    ]
    assert samples

    copy = tmp_path / "copies" / "night.sqlite"
    copy.parent.mkdir()
    cli("log", path, "--backup", copy)
    for command in (["log"], ["turns"], ["why", "W1", "--json"]):
        assert cli(command[0], copy, *command[1:]) == cli(command[0], path, *command[1:])
    assert list(copy.parent.iterdir()) == [copy]


def motor_notes(bed, source="W1/PM1"):
    notes = [note for _, each, note in bed.world.notes if each == source]
    return [note.text for note in notes if note.topic is Topic.MOTOR]


@pytest.mark.parametrize("is_modbus", [False, True])
def test_a_throw_is_noted_as_on_then_off_then_confirmed(is_modbus):
    config = beds.station(n=1)
    bed = beds.Bed(config, wired=beds.on_modbus(config) if is_modbus else None)
    assert motor_notes(bed) == ["outputs confirmed off"]
    bed.world.notes.clear()
    bed.command("right", then=0.5)
    assert motor_notes(bed) == ["motor on, to the right", "motor off", "outputs confirmed off"]


def test_outputs_are_not_noted_as_off_while_their_module_is_silent():
    config = beds.station(n=1)
    bed = beds.Bed(config, wired=beds.on_modbus(config))
    bed.world.notes.clear()
    bed.command("right", then=0.05)
    module = bed.module()
    module.faults.silent = True
    bed.world.timeline.run(600_000)  # with no watchdog its motor runs on, so there is no verdict
    assert (bed.state, motor_notes(bed)) == ("FALLBACK_MODE", ["motor on, to the right"])
    module.faults.silent = False
    bed.world.timeline.run(2_000_000)
    assert motor_notes(bed)[1:3] == ["motor off", "outputs confirmed off"]


@pytest.mark.parametrize("is_linked", [False, True])
def test_the_end_of_a_link_is_noted_once_and_only_if_there_was_one(is_linked):
    bed = beds.Bed(beds.station())
    if not is_linked:
        bed.hang_up()
    bed.reset()
    ends = [note for *_, note in bed.world.notes if note.text == "the point has ended the link"]
    assert len(ends) == is_linked


def test_each_change_is_told_by_one_node():
    nodes = stations.nodes(main="127.0.0.1:7001", io1="127.0.0.1:7002")
    text = station(["W1", "W2"]).replace('[points."W2"]', '[points."W2"]\nnode = "io1"') + nodes
    edited = text.replace("tmax = 60", "tmax = 9").replace('"W1"', '"W3"')
    old, new = parse(text), parse(edited + "[maintenance]\njournal_megabytes = 7\n")
    assert changes_noted_by("io1", old, new) == [("W2", "points.W2.tmax: 60 becomes 9")]
    assert changes_noted_by("main", old, new) == [
        ("node main", "maintenance.journal_megabytes: 100 becomes 7"),
        ("W1", "points.W1: removed"),
        ("W3", "points.W3: added"),
    ]


def test_a_node_notices_that_its_clock_is_set(monkeypatch):
    watch = ClockWatch()
    monkeypatch.setattr(time, "monotonic", lambda: 50)
    seen = []
    for now in (9000, 9000.01, 5400.01, 5400.01, 5402.01):
        monkeypatch.setattr(time, "time", lambda now=now: now)
        seen.append((note := watch.look()) and note.text.removeprefix("the clock was set "))
    assert seen == [None, None, "back by 3600.0 s", None, "forward by 2.0 s"]


def test_log_puts_a_cause_above_its_effect_even_across_a_clock_that_is_set_back(config, state, cli):
    path = config(station())
    record(
        state,
        event(3601.01, "W1/PM2", "movement", "2", "io1"),
        event(3601.00, "W1/sci", "telegram", "1"),
        event(3601.02, "W1/sci", "telegram", "3"),
        event(2.01, "W1/PM2", "movement", "5", "io1"),
        event(2.00, "W1/sci", "telegram", "4"),
        event(2.02, "W1/sci", "telegram", "6"),
    )
    assert texts(cli("log", path, "--json")) == list("123456")


def test_follow_waits_for_a_cause_that_is_recorded_after_its_effect(config, state):
    path = config(station())
    record(state, event(0, "W1", "state", "ready"))
    command = [*POINTSMAN, "log", path, "--follow", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as follower:
        try:
            follower.stdout.readline()
            record(
                state,
                event(2, "W1/PM2", "movement", "effect", "io1"),
                event(1, "W1/sci", "telegram", "cause"),
            )
            lines = [json.loads(follower.stdout.readline())["text"] for _ in range(2)]
        finally:
            follower.kill()
    assert lines == ["cause", "effect"]


def test_log_takes_several_points_and_kinds(config, state, cli):
    path = config(station(["W1", "W2", "W3"]))
    kinds = ("fault", "state", "motor")
    record(state, *(event(0, f"W{i}", kind, f"{kind}{i}") for i in (1, 2, 3) for kind in kinds))
    options = ("--point", "W1", "--point", "W3", "--kind", "fault", "--kind", "motor", "--json")
    assert texts(cli("log", path, *options)) == ["fault1", "motor1", "fault3", "motor3"]
    code, _, err = cli("log", path, "--kind", "faults")
    assert (code, "The kinds are telegram, state" in err) == (2, True)


@pytest.mark.parametrize("text", ["101A", "12b", "101E", "1a/PM1", "5 events were lost", "March"])
def test_a_name_that_is_no_number_or_formula_is_exported_as_it_is(text):
    assert kept_as_text(text) == text


@pytest.mark.parametrize(
    "text",
    [
        *("=1+1", " =A1", "+1", "-W1", "@sum(A1)", "\t=1", "\r=1", "\uff1d1", "'W1"),
        *("007", "1/2", "1-2", "1e5", "12E3", ".5", "6:10", "5%", "1 a", "3-Mar", "SEP2", "true"),
    ],
)
def test_a_formula_or_what_would_become_a_number_stays_text(text):
    assert kept_as_text(text) == f"'{text}"


def test_why_picks_a_fallback_by_time_and_counts_a_restart_as_none(config, state, cli):
    path = config(station())
    record(
        state,
        event(0, "W1", "fault", "FALLBACK_MODE: first"),
        event(60, "W1", "state", "BOOTING: automatic recovery"),
        event(5000, "W1/supervisor", "fault", "timeout: PM1 did not reach left in 6 s"),
        event(9000, "W1/PM1", "motor", "motor on, to the left"),
        event(9001, "W1", "fault", "FALLBACK_MODE: second"),
        event(9500, "W1", "fault", "FALLBACK_MODE: second"),
    )
    last = cli("why", path, "W1").out
    assert "Cause:  second\nMotors: PM1 ran, and NO confirmed off is recorded." in last
    assert "stays in fallback" in last
    assert "Fallback 2 of 2" in last
    first = cli("why", path, "W1", "--at", iso(NIGHT + 30)).out
    assert "Cause:  first\nMotors: none was running.\nEnd:    automatic recovery 60.0 s" in first
    between = cli("why", path, "W1", "--at", iso(NIGHT + 5010)).out
    assert "it began 67 min after that time" in between
    assert "W1/supervisor: timeout" in between


def test_why_keeps_to_one_screen_however_much_happened(config, state, cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    path = config(station())
    noise = [event(i / 100, "W1/PM1", "fault", f"trouble {i} " * 8) for i in range(4000)]
    command = event(19.5, "W1/sci", "telegram", "received Cd_Move_Point left")
    fell = event(20, "W1", "fault", "FALLBACK_MODE: it broke")
    reset = event(50, "W1", "state", "reset asked for by tech1 on cabinet3")
    end = event(50, "W1", "state", "BOOTING: reset")
    record(state, *sorted([*noise, command, fell]), reset, end)
    told = cli("why", path, "W1").out
    assert 20 < sum(len(line) // 81 + 1 for line in told.splitlines()) <= 23
    assert "reset 30.0 s later, by tech1 on cabinet3" in told
    assert "Cd_Move_Point left" in told


def test_why_says_when_there_was_no_fallback_or_is_no_such_point(config, state, cli):
    path = config(station())
    record(state, event(0, "W1/PM1", "fault", "no drive voltage"))
    code, out, _ = cli("why", path, "W1")
    assert (code, out.startswith("No fallback of W1"), "no drive voltage" in out) == (0, True, True)
    assert json.loads(cli("why", path, "W1", "--json").out)["fallback"] is None
    code, _, err = cli("why", path, "W11")
    assert (code, "has no point W11" in err) == (2, True)


def test_the_journal_of_the_first_release_is_read_whole(tmp_path, cli):
    with contextlib.closing(sqlite3.connect(copy := tmp_path / "old.sqlite")) as journal:
        journal.executescript(OLD_JOURNAL.read_text())
    assert len(cli("log", copy, "--bytes").out.splitlines()) == 28
    (row,) = json.loads(cli("turns", copy, "--json").out)
    assert (row["point"], row["machine"], row["outcome"]) == ("W1", "PM1", "arrived")
    assert cli("why", copy, "W1").out.startswith("No fallback")


def test_a_file_that_is_no_whole_journal_is_named(state, tmp_path, cli):
    with contextlib.closing(sqlite3.connect(other := tmp_path / "other.sqlite")) as database:
        database.execute("CREATE TABLE t (a)")
    assert "not a journal of Pointsman" in cli("log", other).err
    record(state, *[event(0, "W1", "state", "x" * 100)] * 1000)
    (cut := tmp_path / "cut.sqlite").write_bytes(journal_file(state).read_bytes()[:20_000])
    code, _, err = cli("log", cut)
    assert (code, "malformed" in err, "Move it away" in err) == (1, True, False)


def test_a_new_maintenance_process_knows_each_points_last_telegrams(state):
    busy = [event(i, "W2/sci", "telegram", str(i)) for i in range(1, 1000)]
    record(state, event(0, "W1/sci", "telegram", "only"), event(0, "W1", "state", "no"), *busy)
    snapshot = StationSnapshot(parse(station(["W1", "W2", "W3"])))
    with contextlib.closing(JournalWriter(snapshot, state)) as writer:
        writer.open()
    assert {point: list(found) for point, found in snapshot.telegrams.items()} == {
        "W1": [(NIGHT, "only")],
        "W2": [(row.time, row.text) for row in busy[-RECENT_TELEGRAMS:]],
    }


def test_a_name_that_is_not_text_is_an_unknown_point(config, state, cli):
    path = config(station())
    record(state, event(0, "W1/PM1", "fault", "no drive voltage"))
    assert cli("why", path, "W\udcff").code == 2
    for command in ("log", "turns"):
        done = cli(command, path, "--point", "W\udcff")
        assert (done.code, "has no point" in done.err) == (0, True)


def test_why_says_that_a_killed_node_has_yet_to_tell(config, state, cli):
    path = config(station())
    with LiveProcess(path, state) as live:
        live.connect()
        until(lambda: "OPERATIONAL" in cli("log", path).out)
        assert "does not answer" not in cli("why", path, "W1").out
        assert live.end(signal.SIGTERM).code == 0
    assert "does not answer" not in cli("why", path, "W1").out
    with contextlib.closing(Journal(state, megabytes=10)) as journal:
        journal.write(Batch(cursors={"main": Cursor(clean=False)}))  # as a power cut leaves it
    assert "Node main does not answer now" in cli("why", path, "W1").out
    assert json.loads(cli("why", path, "W1", "--json").out)["silent_nodes"] == ["main"]


def test_why_tells_when_a_node_died_with_a_motor_on(config, state, cli):
    path = config(station())
    with Station(path, state=state) as live:
        interlocking = live.interlocking("W1")
        live.fault("W1/PM2", "obstruct")
        interlocking.command("right")
        until(lambda: "W1/PM2: motor on" in cli("log", path).out)
        live.kill_node("main")
        until(lambda: "Confirmed off" in cli("why", path, "W1").out)
        told = " ".join(cli("why", path, "W1").out.split())
    assert re.search(r"Node main had stopped answering [\d.]+ m?s earlier\.", told)
    assert "node main stopped answering" in told
