"""What earlier releases have stored, and the checksums that they gave, stay valid.

Release 0.1.0 wrote `data/state-0.1.0`: it threw W1, took an `apply` of W1's tmax, and was killed.
The journal is kept as an SQL dump, and the host's boot id is blanked. The keys serve nothing else.

Commit c99df1c wrote `data/state-c99df1c`: it threw W2, took an `apply` of W2's tmax, and let W2
fall back. Its processes were killed while W1's Modbus machine was running. The boot id is blanked,
and the file's path is replaced by `/station.toml`. The journal's files are as the kill left them,
and `log.json` is what that commit's `log --json` then printed.
"""

import contextlib
import hashlib
import json
import re
import shutil
import signal
import socket
import sqlite3
import struct
from datetime import datetime
from pathlib import Path

import pytest

from pointsman.maintenance.journal import journal_file
from supervisor.config.checksums import csns, css
from supervisor.config.loading import load
from supervisor.config.model import digest_of
from supervisor.storage import keys
from supervisor.storage.disk import HOST_DISK
from supervisor.storage.installed import read_installed
from tests.live import MOVE_RIGHT, PATIENCE, RIGHT, LiveProcess, free_port, until
from tests.modules import serving

DATA = Path(__file__).parent / "data"
OLD = DATA / "state-0.1.0"
KILLED = DATA / "state-c99df1c"


@pytest.fixture
def old_state(state):
    for folder in ("keys", "nodes", "config"):
        shutil.copytree(OLD / folder, state / folder)
    journal_file(state).parent.mkdir()
    with contextlib.closing(sqlite3.connect(journal_file(state))) as journal:
        journal.executescript((OLD / "journal.sql").read_text())
    return state


@pytest.fixture
def path(old_state, config):
    """The station file. It and the folder are moved to free ports, and to this boot of the host."""
    text = (OLD / "station.toml").read_text()
    changes = {old: f"127.0.0.1:{free_port()}" for old in re.findall(r"127\.0\.0\.1:\d+", text)}

    def moved(text):
        return re.sub("|".join(map(re.escape, changes)), lambda found: changes[found[0]], text)

    changes[digest_of(text)] = digest_of(moved(text))
    changes["00000000-0000-0000-0000-000000000000"] = HOST_DISK.host_boot()
    for record in (old_state / "config/main.json", old_state / "nodes/main.json"):
        record.write_text(moved(record.read_text()))
    return config(moved(text))


def test_the_keys_and_both_configurations_are_read(old_state):
    public = json.loads((OLD / "keys/main.public").read_text())["key"]
    assert keys.key_pair(old_state, "main").public == public
    text, previous, file_digest = read_installed(old_state, "main")
    assert (text, file_digest) == ((OLD / "station.toml").read_text(), digest_of(text))
    assert previous == text.replace("tmax = 30", "tmax = 60")


def test_a_station_goes_on_with_its_latch_its_journal_and_its_rollback(path, state, cli):
    def turns():
        rows = json.loads(cli("log", path, "--json").out)
        return [row["data"]["number"] for row in rows if row["kind"] == "turn"]

    assert turns() == [1]
    with LiveProcess(path, state, "--chaos") as live:
        for point in ("W1", "W2"):
            live.wait(point, state="FALLBACK_MODE", reason="node main did not stop cleanly")
        live.remote.reset("W1")
        live.throw(live.connect(), MOVE_RIGHT, RIGHT)
        until(lambda: turns() == [1, 2])
        assert cli("apply", path, "--rollback").out.startswith("points.W1.tmax: 30 becomes 60")
        assert live.end(signal.SIGTERM).code == 0
    with LiveProcess(path, state) as live:
        live.connect("W2")
        assert live.end(signal.SIGTERM).code == 0


@pytest.fixture
def killed_in_mid_throw(state, config):
    """The station file, with the folder of c99df1c moved to its path, its ports and this boot."""
    text = (KILLED / "station.toml").read_text()
    changes = {old: f"127.0.0.1:{free_port()}" for old in re.findall(r"127\.0\.0\.1:\d+", text)}

    def moved(text):
        return re.sub("|".join(map(re.escape, changes)), lambda found: changes[found[0]], text)

    def sha256(text):
        return hashlib.sha256(text.encode()).hexdigest()

    path = config(moved(text))
    for old, new in list(changes.items()):
        changes[f'"port": {old.split(":")[1]},'] = f'"port": {new.split(":")[1]},'
    changes[sha256(text)] = sha256(path.read_text())
    changes["00000000-0000-0000-0000-000000000000"] = HOST_DISK.host_boot()
    changes["/station.toml"] = str(path.resolve())
    changes[sha256("/station.toml")[:12]] = sha256(str(path.resolve()))[:12]
    shutil.copytree(KILLED / "journal", state / "journal")
    for record in set(KILLED.glob("*/*")) - set(KILLED.glob("journal/*")):
        copy = state / record.parent.name / moved(record.name)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(moved(record.read_text()))
    return path


def events(log):
    """Return the rows of `log --json`, by their times, which are equal in any time zone."""
    rows = [row | {"time": datetime.fromisoformat(row["time"])} for row in json.loads(log)]
    return sorted(rows, key=lambda row: row["time"])


def test_a_killed_station_keeps_its_keys_its_events_and_its_rollback(
    killed_in_mid_throw, state, cli
):
    path = killed_in_mid_throw
    before = events((KILLED / "log.json").read_text())

    def turns():
        rows = events(cli("log", path, "--kind", "turn", "--json").out)
        return [row["data"]["number"] for row in rows if row["point"] == "W2"]

    def assert_no_event_is_lost():
        found = events(cli("log", path, "--json").out)
        for old, new in zip(before, found[: len(before)], strict=True):
            assert old.items() <= (new | {"data": old["data"]}).items()
            assert (old["data"] or {}).items() <= (new["data"] or {}).items()

    assert_no_event_is_lost()
    assert turns() == [1]
    with serving(load(path)), LiveProcess(path, state, "--chaos") as live:
        live.wait("W2", state="FALLBACK_MODE", reason="node main did not stop cleanly")
        live.remote.reset("W2")
        live.throw(live.connect("W2"), MOVE_RIGHT, RIGHT)
        until(lambda: turns() == [1, 2])
        assert cli("apply", path, "--rollback").out.startswith("points.W2.tmax: 60 becomes 30")
        assert live.end(signal.SIGTERM).code == 0
    assert_no_event_is_lost()
    public = json.loads((KILLED / "keys/main.public").read_text())["key"]
    assert keys.key_pair(state, "main").public == public


def ask_module(path, function, number, value):
    """Send one Modbus request to the module in the station file, and return the reply's data."""
    port = int(re.search(r'address = "127\.0\.0\.1:(\d+)"', path.read_text())[1])
    with socket.create_connection(("127.0.0.1", port), PATIENCE) as module:
        module.sendall(struct.pack(">HHHBBHH", 1, 0, 6, 1, function, number, value))
        return module.recv(256)[8:]


@pytest.mark.meets("S3", "S5")
@pytest.mark.parametrize("is_removed", [False, True], ids=["as it was", "machine removed"])
def test_a_start_after_a_kill_in_mid_throw_keeps_the_latches_and_stops_the_motor(
    killed_in_mid_throw, state, tmp_path, is_removed
):
    path = killed_in_mid_throw
    before = Path(shutil.copy(path, tmp_path / "before.toml"))
    with serving(load(path)) as field:
        field.fault("W1/PM2", "obstruct")
        ask_module(before, 5, 1, 0xFF00)
        until(lambda: ask_module(before, 1, 0, 2) == b"\x01\x02")
        if is_removed:
            path.write_text(path.read_text().partition("[points.W1.machines.PM2]")[0])
        with LiveProcess(path, state) as live:
            for point in ("W1", "W2"):
                live.wait(point, state="FALLBACK_MODE")
            until(lambda: ask_module(before, 1, 0, 2) == b"\x01\x00")
            live.remote.reset("W2")
            live.connect("W2")
            assert live.status("W1")["state"] == "FALLBACK_MODE"
            assert live.end(signal.SIGTERM).code == 0


@pytest.mark.meets("S5")
def test_the_stored_latches_alone_hold_renamed_points(killed_in_mid_throw, state):
    path = killed_in_mid_throw
    other = path.with_name("other.toml")
    other.write_text(path.read_text().replace("W2", "W9").partition("[points.W1]")[0])
    with serving(load(path)), LiveProcess(other, state) as live:
        live.wait("W9", state="FALLBACK_MODE", reason="node main did not stop cleanly")
        assert live.end(signal.SIGTERM).code == 0


def test_the_checksums_of_a_station_with_every_driver_never_change():
    station = load(DATA / "drivers.toml")
    found = {name: (css(p).hex(), csns(p, station).hex()) for name, p in station.points.items()}
    assert found == {
        "W1": (
            "7ccb6a82295b1d0530a1165d894954e7db7edcbdc3f8dbe98225e495160bcd5b",
            "e663798e0188f31b61e653c26ba893311e85d139eec703657bb6861a91a701fb",
        ),
        "W2": (
            "2db955aaa32d000d895fe8fd1d420e640d4f937b8230b8696bbe5c0828b77844",
            "75874d0428bae046aed211b05ea12566adf6a8429b986b65318dd2f8a2202153",
        ),
    }
