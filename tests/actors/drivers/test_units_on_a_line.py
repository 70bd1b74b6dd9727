"""Several units on one line, each with several motors. These tests have their own deadlines."""

import pytest

from actors.drivers.sim.blades import FieldFault
from tests.bed import Bed
from tests.crowded_lines import (
    FED_BY_ANY_REQUEST,
    RTU_OVER_TCP,
    TCP,
    echo_of_a_write,
    no_answer,
    serial,
    stations,
)
from transport.durations import MS, SECOND, micros
from transport.sci.telegrams import Side


def in_mid_throw(motors, keys, lease=0.2, delay=3 * MS):
    """Return a bed in which W1's motors run. Point Wi is on unit i, with `motors[i - 1]` motors."""
    simulated, wired = stations(motors, keys, lease)
    bed = Bed(simulated, wired=wired, nodes=[])
    for name in simulated.points:
        bed.module(f"{name}/PM1").faults.delay = delay
    bed.world.start("main")
    bed.world.timeline.run(micros(3 * lease))
    bed.fault(None, FieldFault.OBSTRUCT)
    assert bed.signaller.move(Side.RIGHT)
    bed.world.timeline.run(micros(2 * lease))
    assert bed.motors == ["right"] * motors[0]
    return bed


def stops_within(bed, time, point="W1"):
    machines = [each for name, each in bed.world.field.items() if name.startswith(f"{point}/")]
    timeline = bed.world.timeline
    end = timeline.now + time
    while any(each.blades.motor for each in machines):
        if timeline.now >= end:
            return False
        timeline.run(5 * MS)
    return True


def answer_instead(bed, time, answer):
    """For this time, W1's unit carries out no request for which `answer` gives a reply."""
    module = bed.module()
    reply = module.reply
    end = bed.world.timeline.now + time
    module.reply = lambda pdu, now: (now < end and answer(pdu)) or reply(pdu, now)


def dead_in_mid_throw(motors, keys, lease):
    bed = in_mid_throw(motors, keys, lease)
    bed.module().faults.silent = True
    bed.world.timeline.run(3 * SECOND)
    assert bed.status("W2").state == "OPERATIONAL"
    return bed


THREE_UNITS = [
    ((2, 1, 1), serial(115200), 0.2),
    ((1, 1, 1), serial(9600), 1.0),
    ((3, 1, 1), RTU_OVER_TCP, 0.2),
]


@pytest.mark.meets("S3")
@pytest.mark.parametrize("line", [*THREE_UNITS, ((2, 1), serial(9600), 1.0)])
def test_a_dead_units_offs_leave_a_turn_to_a_unit_that_has_restarted_with_an_output_on(line):
    bed = dead_in_mid_throw(*line)
    timeline = bed.world.timeline
    module = bed.module("W2/PM1")
    module.go_down(timeline.now, hangs_up=False)
    timeline.run(1500 * MS)
    module.faults.is_down = False
    module.write_coil(1, True, timeline.now)
    assert bed.world.field["W2/PM1"].blades.motor
    assert stops_within(bed, 600 * MS, "W2")


@pytest.mark.meets("S6")
@pytest.mark.parametrize("line", THREE_UNITS)
def test_a_dead_units_offs_leave_a_turn_to_a_unit_that_has_lost_two_requests(line):
    bed = dead_in_mid_throw(*line)
    bed.module("W2/PM1").faults.lost_requests = 2
    bed.world.timeline.run(3 * SECOND)
    bed.world.reset("W2")
    bed.world.timeline.run(3 * SECOND)
    assert bed.status("W2").state == "OPERATIONAL"


@pytest.mark.meets("S6")
@pytest.mark.slow
@pytest.mark.parametrize("motors", [3, 4])
def test_an_rtu_unit_that_refuses_every_off_after_its_watchdog_has_expired_is_armed_again(motors):
    for away in range(1900, 2100, 20):
        bed = in_mid_throw([motors], serial(115200) | {"profile": "wago-750"})
        timeline = bed.world.timeline
        bed.module().faults.silent = True
        timeline.run(away * MS)
        bed.module().faults.silent = False
        timeline.run(3 * SECOND)
        bed.world.reset("W1")
        timeline.run(SECOND)
        assert bed.state == "OPERATIONAL", away


@pytest.mark.meets("S3")
@pytest.mark.parametrize("keys", [TCP, RTU_OVER_TCP])
def test_a_unit_for_which_its_gateway_has_answered_gets_its_offs_when_it_is_back(keys):
    bed = in_mid_throw([2], keys)
    answer_instead(bed, 500 * MS, no_answer)
    bed.world.timeline.run(500 * MS)
    assert stops_within(bed, 250 * MS)


@pytest.mark.meets("S3")
@pytest.mark.parametrize("away", range(380, 460, 10))
def test_a_unit_behind_a_gateway_may_be_back_between_two_last_tries(away):
    bed = in_mid_throw([2], TCP | FED_BY_ANY_REQUEST)
    faults = bed.module().faults
    faults.delay = 25 * MS
    answer_instead(bed, away * MS, no_answer)
    bed.world.timeline.run(away * MS)
    faults.delay = 3 * MS
    assert stops_within(bed, (550 - away) * MS)


@pytest.mark.meets("S3")
@pytest.mark.parametrize("keys", [TCP, serial(115200)])
@pytest.mark.parametrize("phase", range(0, 40, 10))
def test_a_module_that_answers_several_offs_and_obeys_none_gets_only_one_silence(keys, phase):
    bed = in_mid_throw([3], keys, delay=(1 + phase % 8) * MS)
    bed.world.timeline.run(phase * MS)
    answer_instead(bed, 500 * MS, echo_of_a_write)
    bed.world.kill("W1/PM1")
    assert stops_within(bed, 1700 * MS)


@pytest.mark.meets("S3")
@pytest.mark.parametrize("keys", [TCP, RTU_OVER_TCP])
def test_a_module_with_no_watchdog_that_is_busy_when_it_comes_back_gets_no_silence(keys):
    bed = in_mid_throw([1], keys)
    faults = bed.module().faults
    faults.silent = True
    bed.world.timeline.run(SECOND)
    faults.silent = False
    faults.busy_for = 2
    assert stops_within(bed, 250 * MS)


@pytest.mark.meets("S4")
def test_the_refused_offs_of_a_dead_unit_leave_a_tcp_gateway_to_its_other_units():
    bed = in_mid_throw([4, 1], TCP)
    bed.module().faults.delay = 25 * MS
    answer_instead(bed, 10 * SECOND, no_answer)
    bed.world.timeline.run(3 * SECOND)
    asked = bed.record("W2/PM1")
    bed.world.timeline.run(SECOND)
    assert len(asked) >= 10


@pytest.mark.meets("S3")
def test_a_slow_units_offs_take_turns_although_a_quick_unit_leads_each_connection():
    bed = in_mid_throw([2, 1], TCP | {"poll": 0.02})
    bed.world.inject("W2/PM1", FieldFault.OBSTRUCT)
    assert bed.world.signallers["W2"].move(Side.RIGHT)
    bed.world.timeline.run(147 * MS)
    bed.module().faults.delay = 260 * MS
    bed.world.timeline.run(28 * MS)
    assert bed.signaller.move(Side.LEFT)
    assert stops_within(bed, 500 * MS)
