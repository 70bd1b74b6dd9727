"""`pointsman apply` on a running station of two nodes."""

import contextlib
import os
import signal
import socket

import pytest

from pointsman.errors import OperationError
from pointsman.operation.applying import Application, stage
from pointsman.operation.remote import Remote
from supervisor.config.loading import load
from supervisor.node import installer
from supervisor.node.requests import Commit
from tests import stations
from tests.live import (
    LEFT,
    MOVE_LEFT,
    MOVE_RIGHT,
    NO_END_POSITION,
    PATIENCE,
    RIGHT,
    LiveNode,
    LiveProcess,
    free_port,
    running_node,
    station,
    until,
)
from transport.durations import SECOND

PM3 = stations.machine("W1", "PM3", stations.sim(travel=0.02, node="io1"))


def two_nodes():
    return station(["W1", "W2"]) + stations.nodes("main", "io1")


@pytest.fixture
def live(config, state):
    path = config(two_nodes())
    io1 = running_node(load(path), "io1", state, file=path)
    with LiveNode(path, state) as main:
        main.text = path.read_text()
        main.status = lambda point="W1": main.remote.status()["points"][point]  # of every node
        yield main
    io1.stop()
    assert (io1.stopped.wait(PATIENCE), io1.failure) == (True, None)


def machines(live, point="W1"):
    return list(live.status(point)["machines"])


def test_a_machine_is_added_changed_and_rolled_back_and_the_neighbour_notices_nothing(
    live, config, cli
):
    first, neighbour = live.connect(), live.connect("W2")
    config(live.text + PM3)
    assert cli("apply", live.path, "--dry-run").out.startswith(
        "points.W1.machines.PM3: added\nNot installed"
    )
    assert machines(live) == ["PM1", "PM2"]

    assert cli("apply", live.path) == (
        0,
        "points.W1.machines.PM3: added\nInstalled. Points that changed: W1\n",
        "",
    )
    first.expect_end()
    live.connect().close()
    assert live.status()["machines"]["PM3"] == {
        "node": "io1",
        "driver": "sim",
        "device_errors": 0,
        "detection": "left",
        "motor": "off",
        "drive_voltage": True,
    }
    assert cli("move", live.path, "W1", "right").code == 0
    assert cli("apply", live.path).out.startswith("Nothing changes.")

    config(live.text + PM3.replace("0.02", "0.03"))
    assert "points.W1.machines.PM3.travel: 0.02 becomes 0.03" in cli("apply", live.path).out
    live.connect(position=RIGHT).close()
    assert "0.03 becomes 0.02" in cli("apply", live.path, "--rollback").out
    config(live.text)
    assert "points.W1.machines.PM3: removed" in cli("apply", live.path).out
    live.connect(position=RIGHT)
    assert machines(live) == ["PM1", "PM2"]
    assert {actor["restarts"] for actor in live.status()["actors"].values()} == {0}
    neighbour.send(MOVE_LEFT)
    neighbour.expect(LEFT)


def test_a_mistake_in_the_file_does_not_lock_the_operator_out(live, config, cli):
    config(live.text + "tmax = 12 s\n")
    for command in (("status", live.path), ("reset", live.path, "W1")):
        code, out, err = cli(*command)
        assert (code, "W1" in out) == (0, True)
        assert "warning" in err
        assert 'tmax = "12 s"' in err
    assert cli("move", live.path, "W1", "right").code == 2


def test_move_finds_a_port_that_was_rolled_back(config, state, cli):
    text = station()
    with LiveProcess(path := config(text), state) as live:
        live.wait(connection="READY")
        old = live.config.points["W1"].sci.listen
        config(text.replace(str(old), f"127.0.0.1:{free_port()}"))
        assert cli("apply", path).code == cli("apply", path, "--rollback").code == 0
        assert cli("move", path, "W1", "right").code == 0


def test_a_point_is_added_and_removed(live, config, cli):
    added = (
        '[points."W3"]' + station(["W3"]).partition('[points."W3"]')[2] + PM3.replace("W1", "W3")
    )
    config(live.text + added)
    assert cli("apply", live.path).code == 0
    until(lambda: "W3  INITIALISING" in cli("status", live.path).out)
    assert cli("move", live.path, "W3", "right").code == 0
    config(live.text)
    assert cli("apply", live.path).code == 0
    assert list(live.remote.status()["points"]) == ["W1", "W2"]


@pytest.mark.meets("S2")
def test_a_moving_point_finishes_first(live, config, state):
    live.stall_in_mid_throw(wire := live.connect())
    path = config(live.text + PM3)
    with contextlib.ExitStack() as stack:
        application = Application(Remote(load(path), state), stack, rollback=False)
        application.stage()
        for node in ("main", "io1"):
            with live.remote.call(node) as call:
                call.ask(Commit(application.new.digest))
        until(lambda: live.node.core.successions)
        assert (live.status()["moving"], live.motors()) == ("right", ["right", "right"])
        live.fault_all("clear")
        wire.expect(RIGHT)
        wire.expect_end()
        application.commit()
    live.connect(position=NO_END_POSITION)  # the new machine lies left


@pytest.mark.meets("S5")
def test_a_point_in_fallback_takes_the_data_and_stays_there(live, config, cli):
    live.remote.kill("W1/est")
    live.wait(state="FALLBACK_MODE")
    config(live.text + PM3)
    assert cli("apply", live.path).code == 0
    found = live.wait(holds=lambda status: status["machines"]["PM3"]["detection"] == "left")
    assert (found["state"], found["reason"].startswith("W1/est crashed")) == ("FALLBACK_MODE", True)
    live.remote.reset("W1")
    live.connect()


@pytest.mark.meets("S5")
def test_removing_a_point_and_rolling_back_is_no_way_out_of_fallback(live, config, cli):
    live.remote.kill("W2/est")
    live.wait("W2", state="FALLBACK_MODE")
    start, end = live.text.index('[points."W2"]'), live.text.index("[nodes.")
    assert cli("apply", config(live.text[:start] + live.text[end:])).code == 0
    assert cli("apply", config("broken ="), "--rollback").code == 0
    assert live.status("W2")["state"] == "FALLBACK_MODE"


def test_what_cannot_be_applied_changes_nothing(live, config, cli):
    wire = live.connect()
    io1, w1 = live.config.nodes["io1"], live.config.points["W1"].sci.listen
    w2 = live.config.points["W2"].sci.listen
    swapped = live.text.replace(str(w1), "@").replace(str(w2), str(w1)).replace("@", str(w2))
    with contextlib.closing(socket.create_server(("127.0.0.1", 0))) as taken:
        for text, code, complaint in (
            (live.text + "[points.W1.machines.PM3]\n", 2, "driver: is missing"),
            (live.text.replace(str(io1), "127.0.0.1:9"), 2, "needs a restart: nodes.io1"),
            (swapped, 1, "Free it with one apply"),
            (live.text.replace("lease = 2", "lease = 3"), 2, "needs a restart: supervision.lease"),
            (
                live.text.replace(str(w1.port), str(taken.getsockname()[1])),
                1,
                "already in use. Nothing was changed",
            ),
        ):
            outcome = cli("apply", config(text))
            assert (outcome.code, complaint in outcome.err) == (code, True), outcome
    assert "no previous configuration" in cli("apply", config(live.text), "--rollback").err
    wire.send(MOVE_LEFT)
    wire.expect(LEFT)


@pytest.mark.meets("S4", "S6")
def test_a_node_that_dies_half_way_is_repaired_by_applying_again(config, state, cli):
    path = config(text := two_nodes() + PM3)
    with LiveProcess(path, state, "--chaos") as live, contextlib.ExitStack() as stack:
        live.connect()
        config(text + PM3.replace("PM3", "PM4"))
        application = Application(Remote(load(path), state), stack, rollback=False)
        application.stage()
        os.kill(live.remote.status()["nodes"]["io1"]["pid"], signal.SIGKILL)
        live.wait(state="FALLBACK_MODE")
        with pytest.raises(OperationError, match="apply again, then reset"):
            application.commit()
        live.wait(holds=lambda status: "io1 has other safety data" in status["reason"])
        assert cli("apply", path).code == 0
        assert cli("reset", path, "W1").code == 0
        wire = live.connect()
        wire.send(MOVE_RIGHT)
        live.wait(position="right")
        assert machines(live) == ["PM1", "PM2", "PM3", "PM4"]


def test_what_was_applied_outlasts_a_restart_until_the_nodes_own_file_is_edited(
    config, state, cli, tmp_path
):
    path, edited = config(text := station()), tmp_path / "elsewhere.toml"
    edited.write_text(text + PM3.replace('node = "io1"', ""))
    for count in (2, 3, 2):
        with LiveProcess(path, state, "--node", "main") as live:
            assert len(live.wait(state="INITIALISING")["machines"]) == count
            assert cli("apply", edited).code == 0
            assert live.end(signal.SIGTERM).code == 0
        if count == 3:
            config(text + "# edited\n")


def test_an_apply_that_is_killed_leaves_no_point_out_and_holds_up_no_other(
    start, config, cli, monkeypatch
):
    monkeypatch.setattr(installer, "_WITHHELD_FOR", 0)
    monkeypatch.setattr(installer, "_RESERVED_FOR", SECOND // 2)
    live = start(text := station(["W1", "W2"], tmax=1))
    new = load(config(text + "# edited\n"))
    with live.remote.call("main") as call:
        stage(call, new.text, tool=7)
        call.ask(Commit(new.digest, withheld=("W2",)))
    until(lambda: "W2" not in live.node.core.groups)
    live.connect("W2")
    assert cli("apply", config(text)).code == 0
