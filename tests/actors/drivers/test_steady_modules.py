"""A module whose answers repeat skips work. It must skip nothing that counts."""

import contextlib
import sys
from collections import Counter

import pytest

from actors.drivers.modbus.output import Level
from actors.drivers.modbus.pdu import ExceptionCode, Function
from actors.drivers.modbus.scan import Module
from actors.drivers.permits import LONG_AGO
from actors.drivers.sim.blades import FieldFault
from pointsman.lab.verify.simulating import simulate
from tests.actors.drivers.test_modules import PLAIN, bed_of, faults
from tests.bed import TMAX
from tests.supervisor.supervision.test_devices import CUT, assert_obeys, may_fail, run_time
from transport.durations import MS, SECOND

meets = pytest.mark.meets
BESIDE = {key: {"left": 4, "right": 5} for key in PLAIN}
CONTACTS_ELSEWHERE = {
    "inputs": {
        side: {"address": "127.0.0.3", "input": i} for i, side in enumerate(("left", "right"))
    }
}


def owner_of(bed):
    devices = bed.world.node("main").parts.machines._wiring.devices
    return next(iter(devices.values())).supervisor.owner


def node_time(bed):
    return owner_of(bed).node.now()


def run_past_a_read_back(bed):
    """Stop 25 ms after a routine read-back."""
    bed.run((125 * MS - node_time(bed) % (100 * MS)) / SECOND)


def sample_age(bed, index=0):
    access = owner_of(bed).machines[index].access
    return node_time(bed) - access.known_at()


def keep_running(bed):
    bed.world.inject("W1/PM1", FieldFault.OBSTRUCT)
    bed.command("right", then=0.1)
    run_past_a_read_back(bed)
    assert bed.motors == ["right"]


def with_slow_contacts(phase):
    """W1's contacts are on a module of their own, whose last poll began `phase` ago."""
    bed = bed_of(CONTACTS_ELSEWHERE)
    list(bed.world.modules.modules.values())[1].faults.delay = 4 * MS
    run_past_a_read_back(bed)
    bed.run(0.005 + phase)
    return bed


@contextlib.contextmanager
def at_each_call(action):
    """Run `action` wherever Python could switch to another thread."""
    before = sys.getprofile()
    sys.setprofile(lambda frame, event, argument: action(frame))
    try:
        yield
    finally:
        sys.setprofile(before)


def refuse_reads_between_machines(module):
    answer = module.answer
    module.answer = lambda request, now: (
        ExceptionCode.ADDRESS
        if request.function is Function.READ_INPUTS and request.value > 2
        else answer(request, now)
    )


# The node's thread and a held-up turn of an owner


@meets("S1")
@pytest.mark.parametrize("cause", ["units take turns", "a reply is lost", "reads are split"])
def test_no_sample_looks_newer_than_it_is_wherever_an_owner_is_held_up(cause):
    bed = bed_of({}, {"unit": 2} if cause == "units take turns" else BESIDE)
    owner = owner_of(bed)
    excesses = []

    def compare(frame):
        if "modbus" in frame.f_code.co_filename:
            known_at = min(io.access.known_at() for io in owner.machines)
            excesses.append(owner.oldest_sample() - known_at)

    if cause == "a reply is lost":
        bed.module().faults.lost_replies = 1
    elif cause == "reads are split":
        refuse_reads_between_machines(bed.module())
    with at_each_call(compare):
        bed.run(0.15)
    assert max(excesses) == 0


@meets("S4")
@pytest.mark.parametrize("delay", [4, 7, 10])
def test_the_node_may_be_held_up_while_it_looks_at_a_line_whose_units_take_turns(delay):
    bed = bed_of({}, {"unit": 2})
    owner = owner_of(bed)
    before = owner.oldest_sample()
    with at_each_call(lambda frame: bed.run(delay / 1000)):
        oldest = owner.oldest_sample()
    assert before <= oldest <= node_time(bed)


# Switching off


@meets("S3")
def test_a_connection_that_breaks_as_a_permit_ends_is_not_served_among_the_routine_polls():
    bed = bed_of({})
    keep_running(bed)
    owner = owner_of(bed)
    assert owner.routine_until() > node_time(bed)
    may_fail(bed)
    bed.world.connections("W1/PM1")[0].reset()
    owner.machines[0].access.permit = None
    owner.wake()
    owner.step()
    assert owner.routine_until() == LONG_AGO


@meets("S3", "S4")
def test_a_withdrawn_boot_ends_a_motor_at_once_although_its_actor_gets_no_turn():
    bed = bed_of({})
    keep_running(bed)
    may_fail(bed)
    with bed.starving("W1/PM1"):
        bed.world.kill("W1/supervisor")
        bed.run(0.03)
        assert bed.still


# Samples


@meets("S1")
def test_a_repeated_answer_renews_every_machine_without_offering_it_a_sample():
    bed = bed_of({}, BESIDE)
    run_past_a_read_back(bed)
    offered_at = [list(io.sampled_at) for io in owner_of(bed).machines]
    bed.run(0.06)
    assert [io.sampled_at for io in owner_of(bed).machines] == offered_at
    assert max(sample_age(bed, 0), sample_age(bed, 1)) <= 20 * MS


@meets("S1")
def test_a_change_that_its_actor_has_not_taken_is_not_renewed_with_its_neighbour():
    bed = bed_of({}, BESIDE)
    may_fail(bed)
    with bed.starving("W1/PM1"):
        bed.fault(1, "lose-detection", then=0.1)
        assert sample_age(bed, 0) >= 100 * MS
        assert sample_age(bed, 1) <= 20 * MS
        assert owner_of(bed).oldest_sample() <= node_time(bed) - 100 * MS


@meets("S4")
def test_a_repeated_answer_does_not_count_until_the_outputs_are_read_back_after_an_error():
    bed = bed_of({}, BESIDE)
    run_past_a_read_back(bed)
    module = bed.module()
    answer = module.answer
    module.answer = lambda request, now: (
        ExceptionCode.BUSY if request.function is Function.READ_COILS else answer(request, now)
    )
    module.faults.busy_for = 1
    may_fail(bed)
    bed.run(0.12)
    assert min(sample_age(bed, 0), sample_age(bed, 1)) >= 120 * MS


@meets("S4")
def test_an_error_of_a_module_with_only_contacts_is_over_with_its_next_answer():
    bed = bed_of(CONTACTS_ELSEWHERE)
    (io,) = owner_of(bed).machines
    list(bed.world.modules.modules.values())[1].faults.busy_for = 1
    bed.run(0.1)
    assert (io.errors, io.trouble) == (1, None)


@meets("S6")
@pytest.mark.parametrize("phase", [0.002, 0.007])
def test_a_new_actor_gets_its_sample_from_a_module_that_was_asked_just_before(phase):
    bed = with_slow_contacts(phase)
    may_fail(bed)
    bed.world.kill("W1/PM1")
    bed.run(0.5)
    bed.reset()
    assert_obeys(bed)
    assert not any("cannot confirm" in each for each in faults(bed))


@pytest.mark.parametrize("phase", [0.002, 0.007])
def test_an_order_gets_its_sample_from_a_module_that_was_asked_just_before(phase):
    bed = with_slow_contacts(phase)
    bed.command("right", then=0.03)
    assert bed.motors == ["right"]


def test_the_node_hears_at_once_that_a_machine_without_an_actor_is_off():
    bed = with_slow_contacts(0.002)
    (io,) = owner_of(bed).machines
    may_fail(bed)
    bed.world.kill("W1/PM1")
    bed.run(0.001)
    since = io.awaited_since
    while min(io.sampled_at) < since and node_time(bed) < since + SECOND:
        bed.run(0.001)
    bed.run(0.001)
    assert io.awaited_since is None


@meets("S1")
def test_a_life_sign_that_runs_out_between_two_readings_ends_the_renewals():
    bed = bed_of({"life_sign": {"register": 40, "within": 0.83}})
    (module,) = owner_of(bed)._line._modules.values()
    ((machine, sign),) = module._chores._life_signs
    may_fail(bed)
    bed.module().faults.is_frozen = True
    bed.run(0.83 + 0.1)
    assert not sign.is_alive(node_time(bed))
    assert sign.is_alive(machine.io.access.known_at())


@meets("S1")
def test_a_contact_that_opens_for_one_poll_is_seen_to_close_again():
    bed = bed_of({"debounce": 0})
    run_past_a_read_back(bed)
    bed.fault(1, "lose-detection", then=0.01)
    bed.fault(1, "clear", then=0.03)
    assert bed.heard() == ["no_end_position", "left"]


@meets("S1")
def test_a_contact_that_closes_again_before_its_actor_has_looked_is_not_left_open():
    bed = bed_of({"debounce": 0})
    may_fail(bed)
    with bed.starving("W1/PM1"):
        bed.fault(1, "lose-detection", then=0.05)
        bed.fault(1, "clear", then=0.05)
    bed.run(0.3)
    assert (bed.heard(), bed.state) == ([], "OPERATIONAL")


# Other units and modules


@meets("S3")
@pytest.mark.parametrize("protocol", ["tcp", "rtu-over-tcp"])
def test_a_steady_unit_does_not_hold_back_the_off_of_another_on_its_line(protocol):
    bed = bed_of(*({"protocol": protocol, "unit": unit} for unit in (1, 2)))
    keep_running(bed)
    modules = owner_of(bed)._line._modules
    modules[2] = modules.pop(2)  # the steady one is looked at last
    asked = bed.record()
    may_fail(bed)
    bed.world.kill("W1/supervisor")
    bed.run(0.004)
    assert asked[0] == CUT


@meets("S3")
def test_a_running_motors_polls_are_routine_only_until_its_permit_ends():
    bed = bed_of({})
    keep_running(bed)
    owner = owner_of(bed)
    (io,) = owner.machines
    assert node_time(bed) < owner.routine_until() <= io.end_of(io.access.permit)


def test_the_polls_of_an_rtu_line_never_wait_for_other_work():
    assert owner_of(bed_of({"protocol": "rtu-over-tcp"})).routine_until() == LONG_AGO


@meets("S3")
def test_a_permit_ends_on_time_between_two_slow_polls_without_its_actor():
    bed = bed_of({"poll": 0.04})
    keep_running(bed)
    may_fail(bed)
    bed.actor("W1/PM1").turn = lambda mail: None
    bed.actor("W1/PM1").due = None
    bed.actor("W1/supervisor").due = None
    bed.run(TMAX)
    assert run_time(bed) <= TMAX + 0.001


@meets("S3")
def test_a_stray_output_on_one_module_ends_its_machines_motor_on_another_without_the_actor():
    bed = bed_of({"coils": {"left": {"coil": 0, "address": "127.0.0.3"}, "right": 1}})
    keep_running(bed)
    modules = {unit.line.place.host: each for unit, each in bed.world.modules.modules.items()}
    modules["127.0.0.2"].faults.delay = MS
    bed.run(0.03)
    run_past_a_read_back(bed)
    (io,) = owner_of(bed).machines
    io.access.wake = lambda: None
    answer = modules["127.0.0.3"].answer
    modules["127.0.0.3"].answer = lambda request, now: (
        (1,) if request.function is Function.READ_COILS else answer(request, now)
    )
    modules["127.0.0.3"].faults.delay = 5 * MS
    may_fail(bed)
    bed.run(0.1)
    assert "is on unbidden" in io.access.failure
    assert bed.still


@meets("S4")
def test_a_read_back_that_an_error_has_made_necessary_does_not_wait_for_the_routine_one():
    bed = bed_of({})
    run_past_a_read_back(bed)
    bed.module().faults.busy_for = 1
    bed.run(0.05)
    assert sample_age(bed) <= 20 * MS


@meets("S3")
def test_an_overtaken_on_that_a_steady_module_shows_late_is_ended_as_soon_as_it_is_read():
    bed = bed_of({})
    run_past_a_read_back(bed)
    (module,) = owner_of(bed)._line._modules.values()
    for output in module.image.read_back_of:
        output.row.lags_until = node_time(bed) + 200 * MS
    answer = bed.module().answer
    readings = iter([(0, 1)])
    bed.module().answer = lambda request, now: (
        next(readings, (0, 0)) if request.function is Function.READ_COILS else answer(request, now)
    )
    asked = bed.record()
    bed.run(0.08)
    assert (asked.count(CUT), bed.state) == (1, "OPERATIONAL")


@meets("S1", "S3")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_no_fault_leaves_work_undone_on_a_module_that_counts_as_steady(monkeypatch, seed):
    follow = Module.follow
    looks = Counter()

    def look_and_follow(module, now):
        image = module.image
        if image.is_steady:
            levels = {output.level for output in image.read_back_of}
            is_owed = any(read.is_owed for read in image.read_backs)
            looks[levels <= {Level.ON, Level.OFF} and not is_owed] += 1
        for read in image.samplings:
            if read.unchanged_answer is not None:
                looks[all(image._counts(machine) for machine, _ in read.members)] += 1
        return follow(module, now)

    monkeypatch.setattr(Module, "follow", look_and_follow)
    kinds = ("module lags", "module glitch", "module restarts", "replies lost", "writes refused")
    assert simulate(seed, 30, kinds).violation is None
    assert looks.keys() == {True}
