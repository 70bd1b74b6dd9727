"""Faults that the strict test beds have found in the product, each in its shortest form."""

import pytest

from pointsman.lab.testbed.versions import rewritten
from tests.actors.drivers.test_unanswered import on_one_module
from tests.bed import Bed, baseline4, on_modbus, station
from transport.durations import MS, SECOND
from transport.sci.telegrams import Side


def wired(config, wiring="coils", **keys):
    return Bed(config, wired=on_modbus(config, wiring=wiring, **keys))


def test_the_watchdog_ends_a_motor_whose_module_refuses_writes():
    bed = wired(station(1), "coils + fed by any request")
    bed.command("right", then=0.1)
    bed.world.modules.refuse_writes("W1/PM1", 5 * SECOND)
    bed.run(2)
    assert bed.still


@pytest.mark.parametrize(("protocol", "motors"), [("rtu-over-tcp", 3), ("tcp", 8)])
def test_every_motor_is_off_in_time_on_a_module_whose_replies_are_lost(protocol, motors):
    config = station(motors)
    bed = Bed(config, wired=on_one_module(config, protocol=protocol))
    bed.command("right", then=0.02)
    bed.world.modules.lose_replies("W1/PM1", 2 * SECOND)
    bed.run(0.25)
    assert bed.still


def test_a_short_dip_of_the_operating_voltage_leaves_a_point_in_fallback():
    bed = wired(station(1), "coils + operating voltage")
    bed.world.kill("W1/PM1")
    bed.run(0.5)
    bed.world.modules.cut_voltage("W1/PM1", 500 * MS)
    bed.run(2)
    assert bed.state == "FALLBACK_MODE"


def test_a_module_that_restarts_and_reads_0_leaves_its_point_in_fallback():
    bed = wired(station(1), "coils + operating voltage")
    bed.world.modules.restart("W1/PM1", 500 * MS, blank_for=400 * MS)
    bed.run(2)
    assert bed.state == "FALLBACK_MODE"


def test_a_low_operating_voltage_with_a_gap_in_its_samples_leaves_a_point_in_fallback():
    bed = wired(station(1), "coils + operating voltage")
    bed.world.kill("W1/PM1")
    bed.run(0.5)
    bed.world.modules.cut_voltage("W1/PM1", 1300 * MS)
    bed.run(0.2)
    bed.world.modules.lose_replies("W1/PM1", 700 * MS)
    bed.run(3)
    assert bed.state == "FALLBACK_MODE"


def test_a_detector_whose_module_goes_silent_just_before_apply_puts_its_point_in_fallback():
    bed = wired(baseline4(2, detectors=[2]))
    version = rewritten(
        bed.world.versions.newest,
        lambda tables: tables["points"]["W1"]["machines"]["PM1"].update(id_sub1="new"),
    )
    bed.world.silence("W1/PM2", silent=True)
    bed.run(0.02)
    bed.world.apply(version, ["main"], 0)
    bed.run(1)
    bed.world.silence("W1/PM2", silent=False)
    bed.run(2)
    assert bed.state == "FALLBACK_MODE"


def test_a_point_reverses_on_a_module_whose_replies_take_a_fifth_of_the_lease():
    bed = wired(station(1), poll=0.04, dead_time=0)
    bed.command("right", then=0.015)
    bed.world.modules.slow_down("W1/PM1", 41 * MS)
    bed.command("left", then=1)
    assert bed.heard()[-1] == "left"


@pytest.mark.slow
def test_a_point_carries_on_while_another_unit_of_its_rtu_line_is_silent():
    for phase in range(0, 400, 10):
        bed = wired(station(1, points=("W1", "W2")), "rtu units", poll=0.04)
        bed.command("right", then=phase / 1000, point="W2")
        bed.world.silence("W2/PM1", silent=True)
        for side in ("right", "left"):
            bed.command(side, then=0.9)
            assert bed.heard()[-1] == side


def test_a_stray_output_is_switched_off_while_another_unit_of_the_line_is_slow():
    for delay in range(90, 100, 3):
        bed = wired(station(1, points=("W1", "W2")), "rtu units", poll=0.04)
        bed.world.modules.slow_down("W1/PM1", delay * MS)
        bed.world.modules.restart("W2/PM1", 400 * MS, comes_back_on=Side.RIGHT)
        bed.world.modules.lose_replies("W2/PM1", 1200 * MS)
        bed.run(0.3)
        bed.world.kill_owner("W2/PM1")
        bed.run(4)
        assert bed.world.field["W2/PM1"].blades.motor is None
