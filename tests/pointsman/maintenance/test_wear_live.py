"""Wear in a running station, its store, and the `wear` command."""

import contextlib
import json
import shutil
import sqlite3
import urllib.request

import pytest

from pointsman import Station
from pointsman.maintenance.wear.machine import Orders, Record
from pointsman.maintenance.wear.store import Store
from supervisor.storage.folder import StateError
from tests import stations
from tests.live import free_port, until


def station(maintenance="", travel=0.4):
    wear = {"learn": 2, "time": 1}  # a busy host stretches a throw
    return (
        stations.head()
        + stations.maintenance(wear=wear, more=maintenance)
        + stations.point("W1", stations.sim(travel=travel), stations.sim(travel=0.4), tmax=9)
        + stations.machine("W1", "D1", stations.sim(travel=0.1, drives=False))
    )


@pytest.fixture
def wear(cli, tmp_path):
    def run(*options):
        done = cli("wear", tmp_path / "station.toml", "--json", *options)
        assert done.code == 0, done.err
        return json.loads(done.out)["machines"]

    return run


def states(machines):
    return [each["state"] for each in machines.values()]


def throw(interlocking, *sides):
    for side in sides:
        interlocking.move(side)


def test_a_stiffening_machine_is_reported_everywhere_and_remembered(config, state, cli, wear):
    port = free_port()
    text = station(f'web = "127.0.0.1:{port}"')
    path = config(text)

    def rows():
        found = json.loads(cli("log", path, "--json").out or "[]")
        return [(row["source"], row["text"]) for row in found if row["kind"] == "wear"]

    def metrics():
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as page:
            return page.read().decode()

    with Station(path, state=state) as live:
        interlocking = live.interlocking("W1")
        assert list(wear()) == ["W1/PM1", "W1/PM2"]
        throw(interlocking, "right", "left", "right", "left")
        until(lambda: states(wear()) == ["normal", "normal"])
        live.fault("W1/PM2", "stiffen", 0.4)
        throw(interlocking, "right")
        until(lambda: states(wear()) == ["normal", "warning"])
        reason = wear("W1/PM2")["W1/PM2"]["reason"]
        assert reason.startswith("PM2 to the right: ")
        assert "% more power while moving" in reason
        assert live.status()["points"]["W1"]["warnings"] == [reason]
        live.wait("W1", warnings=[reason])
        assert until(rows) == [("W1/PM2", reason)]
        assert 'wear_state{point="W1",machine="PM2",state="warning"} 1' in metrics()
        assert 'wear_load_ratio{point="W1",machine="PM2",side="right"} 1.' in metrics()
        assert f"W1/PM2  warning   {reason}\n" in cli("wear", path).out

        assert states(wear("W1/PM2", "--mute", "1h")) == ["muted"]
        until(lambda: 'machine="PM2",state="muted"} 1' in metrics())
        assert states(wear("W1/PM2", "--mute", "0.5s")) == ["muted"]
        until(lambda: 'machine="PM2",state="warning"} 1' in metrics())
        assert ("W1/PM2", "PM2 is muted for 60 min") in until(lambda: rows()[1:])

    shutil.rmtree(state / "journal")
    with Station(path, state=state) as live:
        assert wear()["W1/PM2"]["reason"] == reason
        live.apply(text.replace("travel = 0.4", "travel = 0.3", 1))
        assert until(rows) == [("W1/PM1", "PM1 is learnt anew, because its wiring has changed")]
        assert states(wear()) == ["learning", "warning"]
        Store(state).path.unlink()
        until(lambda: states(wear()) == ["learning", "warning"])

    assert states(wear("W1/PM2", "--relearn")) == ["learning"]
    with Station(path, state=state):
        until(lambda: ("W1/PM2", "PM2 is learnt anew, on request") in rows())


def test_a_throw_that_does_not_begin_in_the_other_end_position_is_not_learnt(config, state, wear):
    with Station(config(station(travel=1.5)), state=state) as live:
        interlocking = live.interlocking("W1")
        interlocking.command("right")
        live.wait("W1", position="no_end_position")
        throw(interlocking, "left")
        live.fault("W1/PM1", "trail")
        live.wait("W1", position="trailed")
        throw(interlocking, "right", "left")
        until(lambda: wear()["W1/PM1"]["directions"]["left"]["throws"])
    directions = wear()["W1/PM1"]["directions"]
    assert [directions[side]["throws"] for side in ("left", "right")] == [1, 0]


def test_the_command_finds_a_simulation_and_leaves_the_real_station_alone(config, state, cli, wear):
    path = config(station())
    assert "there is no record of wear" in cli("wear", path).err
    with Station(path, state=state):
        assert states(wear()) == ["learning", "learning"]
    with Station(path, state=state, simulate=True):
        assert states(wear("--mute", "1h")) == ["muted", "muted"]
        assert "this is the simulated station" in cli("wear", path).err
    assert states(wear()) == ["learning", "learning"]
    assert states(wear("--simulate")) == ["muted", "muted"]
    for options, complaint in [
        (["W1/PM3"], 'unknown point or machine "W1/PM3"'),
        (["W1/D1"], "W1/D1 only detects"),
        (["--mute", "soon"], "--mute takes a time"),
        (["--mute", "999d"], "--mute takes a time"),
    ]:
        done = cli("wear", path, *options)
        assert (done.code, complaint in done.err) == (2, True)


def test_a_damaged_store_is_left_alone_and_takes_nothing_with_it(config, state, cli, wear):
    path = config(station())
    store = Store(state)
    store.save({})
    store.path.write_bytes(damage := b"no database" * 100)
    with Station(path, state=state) as live:
        throw(live.interlocking("W1"), "right")
        until(lambda: "turn to right: arrived" in cli("log", path).out)
        done = cli("wear", path)
        assert (done.code, "Move it away" in done.err) == (1, True)
        assert live.log.count("Move it away") == 1
        assert store.path.read_bytes() == damage
        store.path.unlink()
        until(lambda: wear()["W1/PM1"]["directions"]["right"]["throws"] == 1)


def test_the_store_refuses_a_later_version_and_keeps_the_nodes_room(state):
    store = Store(state)
    store.save({"W1/PM1": Record("a"), "W1/PM2": Record("b")})
    store.order({"W1/PM2": Orders(1, 2)})
    store.save({}, removed=["W1/PM2"])
    with pytest.raises(StateError, match="the disk is full"):
        Store(state, reserve=1 << 60).save({"W1/PM1": Record("c")})
    assert (store.records(), store.orders()) == ({"W1/PM1": Record("a")}, {})
    with contextlib.closing(sqlite3.connect(store.path)) as db:
        db.execute("PRAGMA user_version = 2")
    for use in (store.records, lambda: store.save({})):
        with pytest.raises(StateError, match="has schema version 2"):
            use()


def test_a_throw_just_before_the_end_of_a_mute_counts_for_nothing(config, state, wear):
    with Station(config(station()), state=state) as live:
        interlocking = live.interlocking("W1")
        wear("--mute", "1h")
        throw(interlocking, "right")
        wear("--mute", "0")  # before the turn has been closed
        throw(interlocking, "left")
        until(lambda: wear()["W1/PM1"]["directions"]["left"]["throws"] == 1)
        assert wear()["W1/PM1"]["directions"]["right"]["throws"] == 0


def test_a_throw_that_only_the_journal_got_is_learnt_at_the_next_start(config, state, wear):
    def throws():
        return [each["throws"] for each in wear()["W1/PM1"]["directions"].values()]

    path = config(station())
    store = Store(state)
    with Station(path, state=state) as live:
        interlocking = live.interlocking("W1")
        throw(interlocking, "right")
        until(lambda: throws() == [0, 1])
        saved = store.records()
        throw(interlocking, "left")
        until(lambda: throws() == [1, 1])
    store.save(saved)  # as if the process was killed between its two writes
    with Station(path, state=state):
        until(lambda: throws() == [1, 1])


def test_the_command_says_when_what_is_learnt_cannot_be_saved(config, state, cli, monkeypatch):
    path = config(station())
    with Station(path, state=state):
        until(Store(state).records)
    assert json.loads(cli("wear", path, "--json").out)["trouble"] is None
    monkeypatch.setattr("pointsman.maintenance.wear.store.free_bytes", lambda _: 1 << 19)
    done = cli("wear", path, "--json")
    assert "this may be out of date" in done.err
    assert json.loads(done.out)["trouble"].endswith("the disk is full")
