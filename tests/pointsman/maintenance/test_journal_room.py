"""The journal on a small disk, while it shrinks, and what `status` says when it cannot record."""

import contextlib
import json
import shutil
import signal
import sqlite3
import subprocess

import pytest

from actors.core import Note, Topic
from pointsman.maintenance.journal import Batch, Journal, JournalRow, journal_file
from pointsman.maintenance.selection import Selection, Span
from supervisor.config.loading import load
from supervisor.node import backlog
from supervisor.node.requests import Follow
from supervisor.storage.folder import StateError
from supervisor.storage.room import room_for_records
from tests.live import MOVE_RIGHT, RIGHT, LiveProcess, station, until

MB = 1 << 20


def rows(count, length=200):
    return Batch([JournalRow(1, "main", "W1", "W1/sci", "telegram", "x" * length)] * count)


def on_disk(state):
    return sum(each.stat().st_size for each in journal_file(state).parent.iterdir())


def free(folder):
    return shutil.disk_usage(folder).free


def oldest(journal):
    return min(journal.read(Selection(), 1).items())


@pytest.fixture
def disk(state):
    """The state folder is on a disk of 5 MB. Returns a file with which a test can fill it."""
    state.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=5m,mode=700", "tmpfs", state]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("this user may not mount a tmpfs")
    yield state / "filler"
    subprocess.run(["umount", "--lazy", state], check=True)


def fill(filler, leaving):
    with filler.open("ab") as file:
        file.write(bytes(free(filler.parent) - leaving))


@pytest.mark.parametrize(("count", "length"), [(200, 200), (40, 2100), (3, 30_000)])
def test_on_a_small_disk_the_journal_drops_its_oldest_events_and_leaves_the_reserve(
    disk, state, count, length
):
    with contextlib.closing(Journal(state, megabytes=100, reserve=MB)) as journal:
        for _ in range(200):
            journal.write(rows(count, length))
            assert free(state) >= MB
        assert oldest(journal)[1].text == "earlier events were dropped to keep room on the disk"
        assert journal.path.stat().st_size > 1.5 * MB
        with pytest.raises(StateError, match="the disk is full"):
            journal.write(rows(20_000))
        assert free(state) >= MB


def test_a_journal_that_is_opened_again_and_again_keeps_its_working_room(disk, state):
    for _ in range(150):
        with contextlib.closing(Journal(state, megabytes=100, reserve=MB)) as journal:
            journal.write(rows(200))
    assert 1.5 * MB < on_disk(state) < 2.1 * MB


def test_a_reader_that_holds_the_write_ahead_log_does_not_cost_the_reserve(disk, state):
    with (
        contextlib.closing(Journal(state, megabytes=100, reserve=MB)) as journal,
        contextlib.closing(sqlite3.connect(journal.path)) as reader,
    ):
        journal._db.execute("PRAGMA busy_timeout = 0")
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM events").fetchall()
        with pytest.raises(StateError, match="the disk is full"):  # noqa: PT012
            for _ in range(1000):
                journal.write(rows(20))
        assert free(state) >= MB
        reader.rollback()
        journal.write(rows(20))
        assert free(state) >= MB


def test_the_journal_gives_up_no_history_when_something_else_fills_the_disk(disk, state):
    with contextlib.closing(Journal(state, megabytes=100, reserve=MB)) as journal:
        for _ in range(20):
            journal.write(rows(200))
        for _ in range(20):
            fill(disk, leaving=MB // 8)
            with pytest.raises(StateError, match="disk is full"):
                journal.write(rows(200))
            assert free(state) >= MB // 8
        assert len(journal.read(Selection(), 5000)) == 4000
        assert oldest(journal)[1].kind == "telegram"


def test_a_node_that_dies_beside_a_full_journal_starts_again(disk, config, state):
    path = config(station())
    reserve = room_for_records(load(path))
    with contextlib.closing(Journal(state, megabytes=100, reserve=reserve)) as journal:
        for _ in range(200):
            journal.write(rows(200))
        with LiveProcess(path, state) as live:
            live.wait(state="INITIALISING")
            live.end(signal.SIGKILL)
        with LiveProcess(path, state) as live:
            live.wait(state="FALLBACK_MODE")
            assert live.end(signal.SIGTERM).code == 0


def test_status_says_why_events_are_lost_until_there_is_room_again(disk, config, state, cli):
    path = config(station())

    def trouble():
        return json.loads(cli("status", path, "--json").out)["journal_trouble"]

    with LiveProcess(path, state, "--chaos") as live:
        wire = live.connect()
        until(lambda: "OPERATIONAL" in cli("log", path).out)
        assert trouble() is None
        fill(disk, leaving=MB // 2)
        live.throw(wire, MOVE_RIGHT, RIGHT)
        assert "the disk is full" in until(trouble)
        code, out, _ = cli("status", path, "--check")
        assert (code, f"events are not being recorded: {trouble()}" in out) == (0, True)
        assert free(state) >= MB // 2

        disk.unlink()
        until(lambda: trouble() is None)
        assert "recorded" not in cli("status", path).out
        assert "events could not be recorded" in cli("log", path).out
        live.end(signal.SIGTERM)


def test_status_names_a_journal_that_cannot_be_opened_until_it_is_moved_away(config, state, cli):
    journal_file(state).parent.mkdir(parents=True)
    journal_file(state).write_bytes(b"not a database" * 100)
    with LiveProcess(path := config(station()), state) as live:
        until(lambda: "Move it away" in cli("status", path).out)
        journal_file(state).unlink()
        until(lambda: live.remote.status()["journal_trouble"] is None)
        live.end(signal.SIGTERM)


def test_a_node_says_that_it_drops_events_which_nobody_fetches(monkeypatch):
    monkeypatch.setattr(backlog, "_MAX_BYTES", 1000)
    kept = backlog.Backlog()
    entries = [(number, 0.0, "W1/sci", Note(Topic.STATE, "x"), 1) for number in range(7)]
    kept.add(entries[:3])
    run = kept.page(Follow(0, 0, 0)).run
    kept.page(Follow(run, 3, 0))
    kept.add(entries[3:6])
    assert kept.trouble is None
    kept.add(entries[6:])
    assert "does not fetch" in kept.trouble
    kept.page(Follow(run, 3, 0))
    assert kept.trouble is None


def test_a_journal_whose_size_is_lowered_shrinks_without_growing(state):
    with contextlib.closing(Journal(state, megabytes=12)) as journal:
        for _ in range(12):
            journal.write(rows(4000))
    before = on_disk(state)
    assert before > 10 * MB
    sizes = []
    with contextlib.closing(Journal(state, megabytes=1)) as journal:
        journal._db.set_trace_callback(lambda _: sizes.append(on_disk(state)))
        journal.write(rows(1))
        assert journal.is_too_large  # it records between the steps
        for _ in range(10):
            journal.write(rows(1))
        assert not journal.is_too_large
        assert oldest(journal)[1].text.endswith("within its size")
        assert len(journal.read(Selection(spans=[Span(0, 2)], after=48_000))) == 11
    assert max(sizes) < before + MB // 2
    assert 0.9 * MB < on_disk(state) <= MB


def test_a_station_shrinks_its_journal_on_a_disk_that_is_almost_full(disk, config, state, tmp_path):
    with contextlib.closing(Journal(tmp_path / "large", megabytes=100)) as journal:
        journal.write(rows(16_000))
    shutil.copytree(journal.path.parent, journal_file(state).parent)
    assert on_disk(state) > 3.5 * MB
    fill(disk, leaving=MB // 2)
    with LiveProcess(config("maintenance.journal_megabytes = 1\n" + station()), state) as live:
        live.wait(state="INITIALISING")
        until(lambda: journal_file(state).stat().st_size < 1.1 * MB)
        until(lambda: live.remote.status()["journal_trouble"] is None)
        live.end(signal.SIGTERM)
