"""The journal and its process, which may die, freeze or run out of disk without harm."""

import contextlib
import csv
import io
import json
import os
import resource
import shutil
import signal
import sqlite3
import subprocess
from pathlib import Path

import pytest

from pointsman.maintenance.journal import Batch, Journal, JournalRow, journal_file
from pointsman.maintenance.selection import Selection
from supervisor.storage.folder import StateError
from tests.live import (
    LEFT,
    MOVE_LEFT,
    MOVE_RIGHT,
    NO_END_POSITION,
    POINTSMAN,
    RIGHT,
    LiveProcess,
    station,
    until,
)


def maintenance_pid(live, other_than=None):
    def find():
        pid = live.process.pid
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            with contextlib.suppress(OSError):
                if b"maintain" in Path(f"/proc/{child}/cmdline").read_bytes().split(b"\0"):
                    return int(child) != other_than and int(child)

    return until(find)


def logged(cli, path, kind):
    return [
        row for row in json.loads(cli("log", path, "--json").out or "[]") if row["kind"] == kind
    ]


def test_no_point_notices_the_maintenance_process_and_no_turn_is_miscounted(config, state, cli):
    path = config(station())

    def turn_numbers():
        return [row["data"]["number"] for row in logged(cli, path, "turn")]

    with LiveProcess(path, state, "--chaos") as live:
        wire = live.connect()
        live.throw(wire, MOVE_RIGHT, RIGHT)
        until(lambda: turn_numbers() == [1])
        turn = logged(cli, path, "turn")[0]["data"]
        assert (turn["side"], turn["outcome"]) == ("right", "arrived")
        assert [motor["curves"]["current_l1"][0] for motor in turn["motors"]] == [5, 5]

        os.kill(pid := maintenance_pid(live), signal.SIGSTOP)
        live.throw(wire, MOVE_LEFT, LEFT)
        os.kill(pid, signal.SIGKILL)
        live.fault_all("obstruct")
        wire.send(MOVE_RIGHT)
        wire.expect(NO_END_POSITION)
        until(
            lambda: (
                [row["text"] for row in logged(cli, path, "movement")].count("moving to right") == 2
            )
        )
        os.kill(pid := maintenance_pid(live, other_than=pid), signal.SIGKILL)  # in mid-turn
        live.fault_all("clear")
        wire.expect(RIGHT)
        until(lambda: turn_numbers() == [1, 2, 3])
        assert {row["data"]["outcome"] for row in logged(cli, path, "turn")} == {"arrived"}
        assert logged(cli, path, "gap") == []

        pid = maintenance_pid(live, other_than=pid)
        # As a full disk: the log of this test is short enough to grow, and the journal's is not.
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (len(live.log) + 4000, resource.RLIM_INFINITY))
        live.throw(wire, MOVE_LEFT, LEFT)
        until(lambda: "cannot use the journal" in live.log)
        assert "cannot use the journal" in until(lambda: live.remote.status()["journal_trouble"])
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        assert "could not be recorded" in until(lambda: logged(cli, path, "gap"))[0]["text"]
        until(lambda: live.remote.status()["journal_trouble"] is None)
        assert (live.status()["state"], "FALLBACK" in live.log) == ("OPERATIONAL", False)
        live.end(signal.SIGKILL)

    with LiveProcess(path, state, "--chaos") as live:
        live.wait(state="FALLBACK_MODE")
        live.remote.reset("W1")
        live.throw(live.connect(), MOVE_RIGHT, RIGHT)
        until(lambda: turn_numbers()[-1] == 5)
        assert live.end(signal.SIGTERM).code == 0
    assert (
        sum(row["text"] == "received Cd_Move_Point right" for row in logged(cli, path, "telegram"))
        == 3
    )
    assert any("did not stop cleanly" in row["text"] for row in logged(cli, path, "fault"))


def rows(count, point="W1", text="x" * 200, start=0):
    return Batch(
        [
            JournalRow(start + i, "main", point, f"{point}/sci", "telegram", text)
            for i in range(count)
        ]
    )


def test_the_journal_keeps_to_its_size_and_says_what_it_dropped(state):
    with contextlib.closing(Journal(state, megabytes=1)) as journal:
        for page in range(20):
            journal.write(rows(1000, start=page * 1000))
        first = journal.read(Selection(["W2"])).items()
        assert [row.kind for _, row in first] == ["gap"]
        assert journal.read(Selection(after=19_999))[20_000].time == 19_999
        assert sum(each.stat().st_size for each in journal.path.parent.iterdir()) < 3 << 20


@pytest.mark.parametrize("damage", ["later", "garbage"])
def test_a_journal_that_cannot_be_read_is_left_as_it_is(state, damage):
    Journal(state, megabytes=1).close()
    if damage == "later":
        with contextlib.closing(sqlite3.connect(journal_file(state))) as db:
            db.execute("PRAGMA user_version = 2")
    else:
        journal_file(state).write_bytes(b"not a database" * 100)
    before = journal_file(state).read_bytes()
    with pytest.raises(
        StateError, match="schema version 2" if damage == "later" else "Move it away"
    ):
        Journal(state, megabytes=1)
    assert journal_file(state).read_bytes() == before


def test_log_filters_exports_and_follows(config, state, cli):
    path = config(station(["W1", "=1+1"]))
    assert "there is no journal" in cli("log", path).err
    with contextlib.closing(Journal(state, megabytes=1)) as journal:
        journal.write(rows(3, text="early", start=1_000_000_000))
        journal.write(rows(1, "=1+1", text='@sum, "it"\n', start=1_700_000_000))
        assert cli("log", path, "--point", "W1").out.count("W1/sci: early\n") == 3
        assert cli("log", path, "--until", "2001-09-09T01:46:41Z").out.count("\n") == 2
        assert cli("log", path, "--since", "1h", "--json").out == "[]\n"
        assert cli("log", path, "--since", "last week").code == 2
        exported = cli("log", path, "--since", "2020-01-01", "--csv").out
        (row,) = csv.DictReader(io.StringIO(exported))
        assert (row["point"], row["text"]) == ("'=1+1", '\'@sum, "it"\n')
        command = [*POINTSMAN, "log", path, "--follow", "--json", "--since", "2020-01-01"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as follower:
            try:
                assert json.loads(follower.stdout.readline())["point"] == "=1+1"
                journal.write(rows(1, text="later", start=1_800_000_000))
                assert json.loads(follower.stdout.readline())["text"] == "later"
            finally:
                follower.kill()


def test_log_names_a_file_that_is_not_there(cli, tmp_path):
    code, _, err = cli("log", tmp_path / "nosuch.toml")
    assert (code, err.endswith("nosuch.toml: no such file\n")) == (2, True)


@pytest.mark.parametrize("how", ["move", "delete", "delete the folder"])
def test_a_journal_that_goes_away_is_started_anew_with_its_counters(
    config, state, cli, tmp_path, how
):
    path, moved = config(station()), tmp_path / "old" / "journal" / "journal.sqlite"
    moved.parent.mkdir(parents=True)
    with LiveProcess(path, state, "--chaos") as live:
        live.throw(wire := live.connect(), MOVE_RIGHT, RIGHT)
        until(lambda: journal_file(state).exists() and logged(cli, path, "turn"))
        if how == "delete the folder":
            shutil.rmtree(state / "journal")
        else:
            journal_file(state).rename(moved) if how == "move" else journal_file(state).unlink()
        until(lambda: "the journal was moved or deleted" in live.log)
        live.throw(wire, MOVE_LEFT, LEFT)
        (turn,) = until(lambda: logged(cli, path, "turn"))
        assert turn["data"]["number"] == 2
        assert "moved or deleted" in logged(cli, path, "gap")[0]["text"]
        assert live.log.count("moved or deleted") == 1
    if how == "move":
        with contextlib.closing(Journal(tmp_path / "old")) as old:
            assert len(old.last_turns("W1", 5)) == 1


def test_a_live_backup_is_one_whole_file_and_overwrites_nothing(config, state, cli, tmp_path):
    path, copy = config(station()), tmp_path / "copy" / "journal" / "journal.sqlite"
    copy.parent.mkdir(parents=True)
    with contextlib.closing(Journal(state, megabytes=1)) as journal:
        journal.write(rows(3))
        assert cli("log", path, "--backup", copy).code == 0
        assert list(copy.parent.iterdir()) == [copy]
        assert "file exists" in cli("log", path, "--backup", copy).err
    with contextlib.closing(Journal(tmp_path / "copy", megabytes=1)) as restored:
        assert len(restored.read(Selection())) == 3


@pytest.mark.parametrize("encoding", ["latin-1", "ascii"])
def test_no_output_fails_for_its_encoding_and_csv_is_marked_for_excel(config, state, encoding):
    path = config(station(["Süd"]).replace('"DB"', '"007900"'))
    with contextlib.closing(Journal(state, megabytes=1)) as journal:
        journal.write(rows(1, "Süd", text="5 €"))

    def run(*arguments):
        environment = os.environ | {"PYTHONIOENCODING": encoding}
        return subprocess.run(
            [*POINTSMAN, *arguments], env=environment, capture_output=True, check=True
        ).stdout

    assert b"007900" in run("check", path)
    assert b"5 \\u20ac" in run("log", path)
    exported = run("log", path, "--csv")
    assert exported.startswith(b"\xef\xbb\xbftime,")
    assert ",Süd,".encode() in exported
