"""Real actors are killed and hung. The motors are read off the simulated machines themselves."""

import gc
import signal
import weakref

import pykka
import pytest

from actors.drivers.interface import DriverError
from actors.runtime.est_actor import EstActor
from actors.runtime.machine_actor import MachineActor
from actors.runtime.sci_actor import SciActor
from pointsman.errors import OperationError
from supervisor.supervisor_actor import SupervisorActor
from tests.live import (
    LEFT,
    MOVE_LEFT,
    MOVE_RIGHT,
    NO_END_POSITION,
    RIGHT,
    LiveProcess,
    station,
    until,
)

pytestmark = pytest.mark.slow


@pytest.mark.meets("S4", "S5", "S6", "SD 2.2.1")
@pytest.mark.parametrize("moving", [False, True], ids=["at rest", "in mid-throw"])
@pytest.mark.parametrize("hang", [False, True], ids=["killed", "hung"])
@pytest.mark.parametrize("actor", ["W1/sci", "W1/est", "W1/supervisor", "W1/PM2"])
def test_a_failed_actor_takes_its_own_point_out_of_service_until_a_reset(
    start, actor, hang, moving
):
    live = start(station(["W1", "W2"], lease=0.5 if hang else 2))
    wire, neighbour = live.connect("W1"), live.connect("W2")
    live.stall_in_mid_throw(neighbour)
    if moving:
        live.stall_in_mid_throw(wire)

    live.remote.kill(actor, hang=hang)
    wire.expect_end()
    live.wait_motors(None, None)
    status = live.wait_restarts(actor, 1)
    assert (status["state"], status["position"]) == ("FALLBACK_MODE", "unknown")
    assert status["reason"].startswith(f"{actor} {'hung' if hang else 'crashed'}")
    assert sum(each["restarts"] for each in status["actors"].values()) == 1
    assert live.refuses_links()

    assert live.motors("W2") == ["right", "right"]
    live.fault_all("clear", "W2")
    neighbour.expect(RIGHT)

    live.fault_all("clear")
    live.remote.reset("W1")
    wire = live.connect(position=NO_END_POSITION if moving else LEFT)
    assert live.motors() == [None, None]
    if moving:
        wire.send(MOVE_RIGHT)
        wire.expect(RIGHT)
    else:
        live.throw(wire, MOVE_RIGHT, RIGHT)


@pytest.mark.meets("S6")
def test_one_reset_covers_a_hang_that_is_found_only_later(start):
    live = start(station(lease=0.5))
    live.connect()
    live.remote.kill("W1/est", hang=True)
    live.remote.reset("W1")
    live.wait_restarts("W1/est", 1)
    live.connect()


@pytest.mark.meets("S4", "S6")
def test_an_actor_that_fails_to_start_is_named_and_tried_until_it_does(start, monkeypatch):
    def no_answer(_):
        raise DriverError("the device does not answer")

    with monkeypatch.context() as patch:
        patch.setattr(MachineActor, "on_start", no_answer)
        live = start(station(machines=1, supervision="max_restarts = 100"))
        reason = live.wait(state="FALLBACK_MODE")["reason"]
        assert reason.startswith("W1/PM1 failed to start: the device does not answer")
    live.wait(holds=lambda status: status["actors"]["W1/PM1"]["state"] == "running")
    live.remote.reset("W1")
    live.connect()


@pytest.mark.meets("R2")
def test_contradictory_detection_withdraws_the_position_and_outlasts_a_reset(start):
    live = start(station())
    wire = live.connect()
    live.remote.fault("W1/PM2", "contradict")
    wire.expect(NO_END_POSITION)
    wire.expect_end()
    live.wait(state="FALLBACK_MODE", reason="W1/PM2 detects both end positions")
    live.remote.reset("W1")
    live.wait(state="FALLBACK_MODE", reason="W1/PM2 detects both end positions")
    live.remote.fault("W1/PM2", "clear")
    live.remote.reset("W1")
    live.connect()


@pytest.mark.meets("SD 2.2.10", "SD 2.2.11")
def test_a_reset_and_a_loss_of_supply_each_stop_the_motors_and_end_the_link(start):
    live = start(station())
    wire = live.connect()
    live.stall_in_mid_throw(wire)
    live.remote.reset("W1")
    wire.expect_end()
    wire = live.connect(position=NO_END_POSITION)
    assert live.motors() == [None, None]
    wire.send(MOVE_RIGHT)
    live.wait_motors("right", "right")
    live.remote.fault("W1", "power-off")
    wire.expect_end()
    live.wait_motors(None, None)
    assert live.status()["state"] == "NO_OPERATING_VOLTAGE"


@pytest.mark.meets("S5")
def test_a_cycle_of_the_supply_leaves_fallback(start):
    live = start(station())
    live.remote.kill("W1/supervisor")
    live.wait(state="FALLBACK_MODE")
    live.remote.fault("W1", "power-off")
    live.remote.fault("W1", "power-on")
    live.connect()


@pytest.mark.meets("S5")
def test_automatic_recovery_needs_no_reset_and_resumes_no_movement(start):
    live = start(station(supervision='recovery = "auto"'))
    wire = live.connect()
    live.stall_in_mid_throw(wire)
    live.remote.kill("W1/PM1")
    wire.expect_end()
    live.wait(state="FALLBACK_MODE")
    wire = live.connect(position=NO_END_POSITION)
    assert live.motors() == [None, None]
    wire.send(MOVE_LEFT)
    wire.expect(LEFT)


@pytest.mark.meets("S6")
def test_past_the_restart_limit_an_actor_stays_down_until_a_reset(start):
    live = start(station(supervision="max_restarts = 2"))
    for restarts in range(3):
        live.wait_restarts("W1/est", restarts)
        live.remote.kill("W1/est")
    status = live.wait(holds=lambda status: status["actors"]["W1/est"]["state"] == "down")
    assert status["state"] == "FALLBACK_MODE"
    assert "W1/est is past its limit of 2 restarts a minute" in status["reason"]
    with pytest.raises(OperationError, match="the actor is not running"):
        live.remote.kill("W1/est")
    live.remote.reset("W1")
    live.connect()


def test_stopping_the_node_stops_the_motors_and_ends_the_link(start):
    live = start(station())
    wire = live.connect()
    live.stall_in_mid_throw(wire)
    live.stop()
    assert live.motors() == [None, None]
    wire.expect_end()


@pytest.mark.meets("S5", "S6")
def test_a_killed_process_comes_back_in_fallback_and_a_stopped_one_does_not(config, state):
    path = config(station())
    with LiveProcess(path, state) as live:
        live.connect()
        assert live.end(signal.SIGKILL).code == -signal.SIGKILL
    with LiveProcess(path, state) as live:
        live.wait(state="FALLBACK_MODE", reason="node main did not stop cleanly")
        assert live.refuses_links()
        live.remote.reset("W1")
        wire = live.connect()
        assert live.end(signal.SIGTERM).code == 0
        wire.expect_end()
    with LiveProcess(path, state) as live:
        live.connect()
        assert live.end(signal.SIGINT).code == 0


@pytest.mark.parametrize("role", ["PM1", "sci", "est", "supervisor"])
@pytest.mark.parametrize("hang", [False, True])
def test_a_failed_actor_is_freed_without_the_cycle_collector(start, role, hang):
    live = start(station(lease=0.5 if hang else 2))
    member = weakref.ref(live.node.parts.actors.running[f"W1/{role}"].actor_inbox.actor)
    gc.disable()
    try:
        live.remote.kill(f"W1/{role}", hang=hang)
        until(lambda: member() is None)
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("role", "kind"),
    [("PM1", MachineActor), ("sci", SciActor), ("est", EstActor), ("supervisor", SupervisorActor)],
)
def test_a_killed_actors_on_failure_runs_and_the_registry_holds_its_successor(
    start, monkeypatch, role, kind
):
    failures, on_failure = [], kind.on_failure

    def noting(actor, *failure):
        failures.append((actor.actor_ref, str(failure[1])))
        on_failure(actor, *failure)

    monkeypatch.setattr(kind, "on_failure", noting)
    of_other_tests = pykka.ActorRegistry.get_all()

    def registered():
        return [ref for ref in pykka.ActorRegistry.get_by_class(kind) if ref not in of_other_tests]

    live = start(station(machines=1))
    (killed,) = registered()
    live.remote.kill(f"W1/{role}")
    live.wait_restarts(f"W1/{role}", 1)
    (successor,) = registered()
    assert failures == [(killed, "killed on request")]
    assert (killed.is_alive(), successor.is_alive()) == (False, True)
    live.stop()
    assert registered() == []
