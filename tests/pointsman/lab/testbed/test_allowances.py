"""The monitor grants an allowance only for its cause, and reports what was used."""

import pytest

from actors.messages import Detection
from pointsman.lab.testbed.allowances import Allowance
from pointsman.lab.testbed.delays import Delay
from pointsman.lab.testbed.monitor import Monitor
from pointsman.lab.testbed.report import describe_tally, tally_text
from pointsman.lab.verify.simulating import simulate
from tests.bed import Bed, baseline4, on_modbus, station
from transport.durations import MS, SECOND
from transport.sci.telegrams import Degraded, Position, Side

PM1 = "W1/PM1"


def connected(config):
    point = config.points["W1"]
    monitor = Monitor(point, {each.actor: Detection.LEFT for each in point.machines}, 0)
    if point.observe_ability:
        monitor.reported_ability(True, 0)
    monitor.established(0)
    return monitor


def running(config):
    """Its motor has 250 ms from the failure at 0."""
    monitor = connected(config)
    monitor.commanded(Side.RIGHT, 0)
    monitor.outputs(PM1, False, True, 0)
    monitor.fail("a fault", 0)
    return monitor


def assert_deadline(monitor, at, rule):
    monitor.check(at)
    assert monitor.violation is None
    monitor.check(at + 1)
    assert monitor.violation.rule == rule


@pytest.mark.parametrize(
    ("delays", "ended_at", "is_excused"),
    [([90], 100, False), ([90, 90], 100, True), ([190], 1200, True), ([190], 1300, False)],
)
def test_delays_excuse_a_fallback_only_while_they_use_up_the_lease(delays, ended_at, is_excused):
    monitor = connected(station(1))
    for cause, time in enumerate(delays):
        monitor.delay("a delay", Delay(cause, time * MS), 0, until=SECOND)
    monitor.link_ended(ended_at * MS)
    assert (monitor.violation is None) is is_excused


@pytest.mark.parametrize(("slow_until", "off_by"), [(SECOND, 330), (-1, 250)])
def test_a_slow_module_gets_two_replies_more_while_it_is_slow(slow_until, off_by):
    monitor = running(station(1))
    monitor.machines[PM1].costs.reply_times.begin("slow", 40 * MS, slow_until)
    assert_deadline(monitor, off_by * MS, "S4")
    assert monitor.usage.uses[Allowance.SLOW_MODULE].most == (off_by - 250) * MS


def test_a_stray_output_must_be_found_by_the_next_read_back():
    monitor = connected(station(1))
    monitor.expect_stray(PM1, SECOND)
    monitor.outputs(PM1, True, False, SECOND)
    assert_deadline(monitor, SECOND + 150 * MS, "S3")


def test_a_motor_with_no_watchdog_may_run_until_it_can_be_reached_again():
    monitor = running(on_modbus(station(1), watchdog={}))
    monitor.unreachable(PM1, True, 0)
    monitor.unreachable(PM1, False, 60 * SECOND)
    assert_deadline(monitor, 60 * SECOND + 250 * MS, "S4")
    assert monitor.usage.uses[Allowance.NO_WATCHDOG].count == 1


@pytest.mark.parametrize(
    ("keys", "silent_for", "off_by"),
    [({}, 230, 550), ({}, 150, 400), ({}, 1500, 550), ({"watchdog": {}}, 230, 480)],
    ids=["for a lease", "for less than a lease", "past the watchdog's time", "with no watchdog"],
)
def test_a_module_that_was_silent_for_a_lease_may_be_left_to_its_watchdog(keys, silent_for, off_by):
    monitor = running(on_modbus(station(1), **keys))
    monitor.unreachable(PM1, True, 0)
    access = monitor.machines[PM1].access
    access.silent_from = 0
    access.silent_until = silent_for * MS
    if silent_for < off_by:
        monitor.unreachable(PM1, False, silent_for * MS)
    assert_deadline(monitor, off_by * MS, "S4")


def test_a_module_that_is_back_just_as_its_node_falls_silent_gets_the_silence_allowance():
    bed = Bed(station(1), wired=on_modbus(station(1)))
    bed.fault(1, "obstruct")
    bed.command("right", then=0.06)
    bed.world.silence(PM1, silent=True)
    bed.world.kill_owner(PM1)
    bed.run(0.225)
    bed.world.silence(PM1, silent=False)
    bed.run(0.4)
    assert bed.still
    assert bed.world.monitors["W1"].usage.uses[Allowance.SILENCE].count == 1


@pytest.mark.parametrize(("killed_at", "off_by"), [(0, 780), (60, 610)])
def test_a_register_that_was_unreadable_for_a_lease_may_be_left_to_its_watchdog(killed_at, off_by):
    monitor = running(on_modbus(station(1), wiring="register bits"))
    monitor.unreachable(PM1, True, killed_at * MS)
    monitor.machines[PM1].access.readable_at = 230 * MS
    assert_deadline(monitor, off_by * MS, "S4")


def test_a_degraded_position_may_stand_for_250_ms_and_no_longer():
    monitor = connected(baseline4(2, non_crucial=[2]))
    monitor.detects("W1/PM2", Detection.NO_END_POSITION, 0)
    degraded = next(each for each in Degraded if each.side is Side.LEFT)
    monitor.reported(Position.NO_END_POSITION, 0, degraded)
    monitor.detects("W1/PM2", Detection.RIGHT, SECOND)
    assert_deadline(monitor, SECOND + 250 * MS, "S1")


@pytest.mark.parametrize("is_able", [True, False])
def test_a_reported_ability_may_be_untrue_for_250_ms_and_no_longer(is_able):
    monitor = connected(baseline4(1, observe_ability=True))
    monitor.reported(Position.LEFT, 0)
    monitor.supplied(PM1, is_able, 0)
    monitor.reported_ability(is_able, 0)
    monitor.supplied(PM1, not is_able, SECOND)
    assert_deadline(monitor, SECOND + 250 * MS, "S1")


def test_a_watchdog_that_needs_feeding_ends_a_motor_whose_module_refuses_writes():
    bed = Bed(station(1), wired=on_modbus(station(1)))
    bed.command("right", then=0.01)
    bed.world.modules.refuse_writes(PM1, 5 * SECOND)
    bed.run(2)
    assert (bed.still, bed.state) == (True, "FALLBACK_MODE")


def test_a_cycle_of_the_operating_voltage_brings_a_point_back():
    bed = Bed(station(1), wired=on_modbus(station(1), wiring="coils + operating voltage"))
    bed.world.kill(PM1)
    bed.run(0.5)
    bed.world.modules.cut_voltage(PM1, 1200 * MS)
    bed.run(2)
    assert bed.state == "OPERATIONAL"


@pytest.mark.slow
def test_a_run_reports_its_allowances_and_leaves_out_the_kinds_that_it_is_told_to():
    tally = simulate(0, 12, ["node frozen", "module silent", "reset"], [2], without=["reset"])
    found = describe_tally(tally, 0)
    assert "reset" not in found["kinds"]
    assert set(found["allowances"]) == set(Allowance)
    assert found["allowances"]["watchdog"]["count"] > 0
    assert 0 < found["allowances"]["watchdog"]["most_ms"] <= SECOND // MS
    assert "allowance" in tally_text(tally, 0)
