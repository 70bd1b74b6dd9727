"""Failures of actors and devices in one node, in virtual time, so with the real deadlines."""

import pytest

from actors.samples import Inputs
from tests.bed import STEP, TMAX, Bed, station

meets = pytest.mark.meets
ACTORS = ["W1/PM1", "W1/PM2", "W1/sci", "W1/est", "W1/supervisor"]


def assert_obeys(bed):
    for side in ("left", "right"):
        bed.command(side, then=TMAX)
        assert bed.heard()[-1] == side


@meets("S3", "S4", "S5", "S6")
@pytest.mark.parametrize("actor", ACTORS)
@pytest.mark.parametrize("hang", [False, True])
@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("spread", [False, True])
def test_a_failed_actor_leads_to_fallback_until_a_reset(actor, hang, moving, spread):
    bed = Bed(station(points=("W1", "W2"), spread=spread))
    bed.heard("W2")
    bed.command("right", then=0, point="W2")
    if moving:
        bed.command("right", then=0.05)
    bed.world.kill(actor, hang=hang)
    bed.run(0.25)
    assert (bed.state, bed.still, bed.heard()[-1]) == ("FALLBACK_MODE", True, "closed")
    assert bed.status().reason.startswith(f"{actor} {'hung' if hang else 'crashed'}")

    bed.run(5)
    assert bed.world.share(bed.point.placement[actor], "W1").actors[actor].restarts == 1
    assert (bed.state, bed.heard()) == ("FALLBACK_MODE", [])
    assert bed.heard("W2") == ["no_end_position", "right"]
    bed.reset()
    assert bed.runs(1) == ["right"] * moving
    assert_obeys(bed)


@meets("S3")
def test_a_machine_that_hangs_just_before_tmax_is_cut_in_time():
    bed = Bed(station())
    bed.fault(1, "obstruct")
    bed.command("right", then=TMAX - STEP)
    bed.world.kill("W1/PM1", hang=True)
    bed.run(0.055)
    assert bed.still


@meets("S3")
def test_a_machine_keeps_tmax_without_its_supervisor():
    bed = Bed(station())
    bed.fault(1, "obstruct")
    bed.command("right", then=TMAX - STEP)
    bed.world.kill("W1/supervisor", hang=True)
    bed.run(2 * STEP)
    assert (bed.still, bed.state) == (True, "OPERATIONAL")


def test_restarts_back_off_and_stop_at_the_limit():
    bed = Bed(station(supervision="max_restarts = 3"))
    waits = []
    for _ in range(3):
        bed.world.kill("W1/PM1")
        killed_at = bed.now
        bed.run(0.005)
        while bed.status().actors["W1/PM1"].state != "running":
            bed.run(0.005)
        waits.append(bed.now - killed_at)
    assert waits == pytest.approx([0.05, 0.1, 0.2], abs=0.011)
    bed.world.kill("W1/PM1")
    bed.run(120)
    assert bed.status().actors["W1/PM1"].state == "down"
    assert "past its limit of 3 restarts" in bed.status().reason
    bed.reset()
    assert_obeys(bed)


def test_failures_more_than_a_minute_apart_do_not_add_up():
    bed = Bed(station(supervision="max_restarts = 1"))
    for _ in range(2):
        bed.world.kill("W1/est")
        bed.run(61)
    assert bed.status().actors["W1/est"].state == "running"


def test_automatic_recovery_waits_for_a_second_of_health():
    bed = Bed(station(supervision='recovery = "auto"'))
    bed.fault(1, "contradict", then=5)
    assert bed.state == "FALLBACK_MODE"
    bed.fault(1, "clear", then=0.95)
    assert bed.state == "FALLBACK_MODE"
    bed.run(0.3)
    assert_obeys(bed)


def test_automatic_recovery_keeps_to_the_restart_limit():
    bed = Bed(station(supervision='recovery = "auto"\nmax_restarts = 1'))
    for state in ("OPERATIONAL", "FALLBACK_MODE"):
        bed.world.kill("W1/PM2")
        bed.run(5)
        assert bed.state == state


@meets("S6")
@pytest.mark.parametrize("actor", ACTORS)
@pytest.mark.parametrize("hang", [False, True])
@pytest.mark.parametrize("spread", [False, True])
def test_a_reset_covers_a_failure_whose_news_comes_later(actor, hang, spread):
    bed = Bed(station(spread=spread))
    bed.world.kill(actor, hang=hang)
    bed.run(0.000002)
    bed.world.reset("W1")
    bed.run(1)
    assert_obeys(bed)


@meets("S5")
def test_a_crash_of_the_process_is_no_way_out_of_fallback():
    bed = Bed(station())
    bed.command("right", then=0.1)
    bed.world.kill_node("main")
    bed.run(0.1)
    bed.world.start("main")
    bed.run(5)
    assert (bed.state, bed.still) == ("FALLBACK_MODE", True)
    assert bed.status().reason == "node main did not stop cleanly"
    bed.reset()
    assert_obeys(bed)


@meets("S5")
def test_a_cycle_of_the_supply_leaves_fallback():
    bed = Bed(station())
    bed.world.kill("W1/sci")
    bed.run(1)
    for on in (False, True):
        bed.world.supply("W1", on=on)
        bed.run(0.25)
    assert_obeys(bed)


@meets("SD 2.2.10")
@pytest.mark.parametrize("spread", [False, True])
def test_a_machine_that_measures_the_operating_voltage_switches_the_point_off(spread):
    bed = Bed(station(spread=spread))
    bed.command("right", then=0.1)
    blades = bed.machines[1].blades
    bed.world.monitors["W1"].reset("power off", bed.world.timeline.now)
    blades.inputs = lambda now: Inputs(False, False, operating_voltage=False)
    bed.world.notify_inputs("W1/PM2")
    bed.run()
    assert (bed.state, bed.still) == ("NO_OPERATING_VOLTAGE", True)
    del blades.inputs
    bed.world.notify_inputs("W1/PM2")
    bed.run(0.25)
    assert_obeys(bed)


@meets("S2")
@pytest.mark.parametrize("seed", range(10))
def test_a_lone_node_that_was_paused_falls_back_before_it_obeys(seed):
    bed = Bed(station(), seed=seed)
    bed.world.freeze("main", 300_000)
    bed.command("right", then=TMAX)
    assert (bed.state, bed.never_powered) == ("FALLBACK_MODE", True)


@meets("S4")
def test_a_silent_device_holds_the_point_in_booting_after_a_reset():
    bed = Bed(station())
    bed.command("right", then=0.1)
    bed.world.silence("W1/PM2", silent=True)
    bed.run(1)
    assert (bed.state, bed.still) == ("FALLBACK_MODE", True)
    bed.reset()
    assert bed.state == "BOOTING"
    assert bed.status().reason == "waiting: W1/PM2: the I/O module does not answer"
    bed.world.silence("W1/PM2", silent=False)
    bed.run(0.3)
    assert_obeys(bed)


@meets("S6")
def test_a_reset_revives_the_actor_that_must_see_the_voltage_return():
    bed = Bed(station(spread=True, supervision="max_restarts = 0"))
    blades = bed.machines[1].blades
    bed.world.monitors["W1"].reset("power off", bed.world.timeline.now)
    blades.inputs = lambda now: Inputs(False, False, operating_voltage=False)
    bed.world.notify_inputs("W1/PM2")
    bed.run()
    bed.world.kill("W1/PM2")
    del blades.inputs
    bed.run(1)
    bed.reset()
    assert_obeys(bed)
