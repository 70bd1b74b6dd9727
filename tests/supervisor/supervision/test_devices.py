"""Points on Modbus modules in virtual time, so with the real deadlines."""

from types import SimpleNamespace

import pytest

from actors.core import Lease
from actors.drivers.modbus.pdu import ExceptionCode, Function, Request, encode_request
from actors.drivers.permits import Output, OutputState
from actors.drivers.sim.blades import FieldFault
from actors.messages import Poison
from actors.timing import Timing
from pointsman.lab.testbed.module_faults import Glitch
from pointsman.lab.testbed.versions import rewritten
from supervisor.devices.owners import OwnerSupervisor
from supervisor.node.device_host import OwnerRunner
from tests.bed import TMAX, Bed, on_modbus, station
from transport.durations import MS, SECOND
from transport.sci.telegrams import Side

meets = pytest.mark.meets
ARM = Request(Function.WRITE_REGISTER, 0, 1)
CUT = Request(Function.WRITE_COIL, 1, 0)
UNVERIFIED = {"arm": [{"register": 0, "value": 1}], "feed": [{"register": 1, "value": 1}]}


def wired(n=1, *, points=("W1",), supervision="", spread=False, **keys):
    config = station(n, points=points, supervision=supervision, spread=spread)
    return Bed(config, wired=on_modbus(config, **keys))


def running(**options):
    bed = wired(**options)
    bed.fault(None, "obstruct")
    bed.command("right", then=0.1)
    assert bed.heard() == ["no_end_position"]
    return bed


def may_fail(bed):
    for monitor in bed.world.monitors.values():
        monitor.disturb("the test's own fault", bed.world.timeline.now)


def run_time(bed):
    (on, _), (off, _) = bed.machines[0].switchings
    return (off - on) / SECOND


def assert_obeys(bed):
    for side in ("left", "right", "left"):
        bed.command(side, then=TMAX)
        assert bed.heard()[-1] == side


@meets("S3", "S5")
def test_both_coils_are_written_off_before_the_watchdog_is_armed():
    config = station(1)
    bed = Bed(config, wired=on_modbus(config), nodes=[])
    requests = bed.record()
    bed.world.start("main")
    bed.run(0.05)
    writes = [request for request in requests if request.is_write]
    assert writes[:3] == [(Function.WRITE_COIL, 0, 0), (Function.WRITE_COIL, 1, 0), ARM]


@meets("S3")
def test_a_reversal_reads_one_direction_back_as_off_before_the_other_goes_on():
    bed = running(dead_time=0)
    requests = bed.record()
    bed.command("left")
    off, on = (
        requests.index((Function.WRITE_COIL, 1, 0)),
        requests.index((Function.WRITE_COIL, 0, 1)),
    )
    assert [each.function for each in requests[off + 1 : on]] == [1, 2]


def test_one_request_samples_a_whole_module_and_no_actor_wakes_while_nothing_changes():
    bed = wired(points=("W1", "W2"))
    requests, turns = bed.record(), []
    for name in bed.world.node("main").parts.actors.running:
        bed.actor(name).turn = turns.append
    bed.run(1)
    samples = [each for each in requests if each.function is Function.READ_INPUTS]
    assert (set(samples), turns) == ({(Function.READ_INPUTS, 0, 8)}, [])
    assert 95 <= len(samples) <= 100


def test_machines_are_read_one_by_one_if_the_module_refuses_what_lies_between_them():
    bed = wired(points=("W1", "W2"))
    answer = bed.module().answer
    bed.module().answer = lambda request, now: (
        ExceptionCode.ADDRESS
        if request.value > 4 and not request.is_write
        else answer(request, now)
    )
    assert_obeys(bed)
    assert bed.status().machines["PM1"].device_errors == 0


@meets("S3")
def test_a_coil_is_switched_off_though_its_actor_is_past_its_restart_limit():
    bed = wired()
    for _ in range(6):
        bed.world.modules.restart("W1/PM1", 300 * MS)
        bed.run(3)
    assert bed.status().actors["W1/PM1"].state == "down"
    bed.world.modules.restart("W1/PM1", 300 * MS, comes_back_on=Side.RIGHT)
    bed.run(1)
    assert (bed.runs(1), bed.still) == (["right"], True)
    assert run_time(bed) < 0.06


@meets("S3", "S4")
@pytest.mark.parametrize(("coils", "word"), [(set(), "off"), ({0, 1}, "on")])
def test_a_coil_that_changes_unbidden_is_a_failure(coils, word):
    bed = running()
    may_fail(bed)
    bed.module().coils = coils
    bed.run(0.11)
    assert (bed.state, bed.module().coils) == ("FALLBACK_MODE", set())
    assert f"is {word} unbidden" in bed.status().reason


@meets("S3")
def test_the_cut_at_tmax_does_not_wait_for_a_reply_that_was_lost():
    bed = running(timeout=3, supervision="lease = 5")
    bed.run(TMAX - 0.13)
    bed.module().faults.lost_replies = 1
    bed.run(0.1)
    assert TMAX - 0.001 < run_time(bed) < TMAX + 0.02
    assert (bed.heard(), bed.state) == (["timeout"], "OPERATIONAL")


@meets("S1")
@pytest.mark.parametrize("spread", [False, True])
@pytest.mark.parametrize("delay", [30, 60, 88, 99])
@pytest.mark.parametrize("after", [0, 0.05, 0.1, 0.15, 0.2, 0.3])
def test_no_position_rests_on_a_sample_that_is_a_lease_old(delay, after, spread):
    bed = wired(spread=spread)
    bed.world.modules.slow_down("W1/PM1", delay * MS)
    bed.run(after)
    bed.fault(1, "lose-detection", then=0.205)
    assert bed.heard()[0] in ("no_end_position", "closed")


def test_a_slow_module_is_served_as_long_as_its_samples_stay_fresh():
    bed = wired()
    bed.world.modules.slow_down("W1/PM1", 25 * MS)
    assert_obeys(bed)
    bed.world.modules.slow_down("W1/PM1", 88 * MS)
    bed.run(1)
    assert bed.status().reason.startswith("W1/PM1 lost its device: its last sample is 200 ms old")


@meets("S1")
@pytest.mark.parametrize("spread", [False, True])
@pytest.mark.parametrize("second", ["W1/supervisor", "W1/sci", "node"])
def test_an_ageing_sample_and_then_a_hang_do_not_hide_a_lost_position(spread, second):
    bed = wired(spread=spread, timeout=0.15)
    bed.world.modules.glitch("W1/PM1", Glitch.LOST)
    bed.run(0.011)
    bed.fault(1, "creep", then=0.13)
    bed.world.stall("main", 190 * MS) if second == "node" else bed.world.kill(second, hang=True)
    bed.run(0.12)
    assert bed.heard()[0] in ("no_end_position", "closed")


@meets("S1", "S4")
@pytest.mark.parametrize("phase", range(0, 20, 2))
def test_a_stall_just_short_of_a_lease_does_not_make_an_old_sample_new(phase):
    config = station(1, points=("W1", "W2"), spread=True)
    bed = Bed(config, wired=on_modbus(config), nodes=["main"])
    bed.world.start("io1")  # its frames renew the node's lease between two of its beats
    bed.run(0.3 + phase / 1000)
    bed.world.silence("W2/PM1", silent=True)
    bed.world.stall("main", 188 * MS)
    bed.run(0.25)
    assert bed.status("W2").state == "FALLBACK_MODE"


@meets("S3", "S4")
def test_a_hung_owners_grace_counts_from_the_end_of_the_lease_and_not_from_its_withdrawal():
    access = SimpleNamespace(lease=lambda: Lease(1, 150 * MS), permit=None, cut_by=None)
    output = Output()
    output.state = OutputState(True, SimpleNamespace(boot=1, until=SECOND))
    outputs = [(SimpleNamespace(access=access), output)]
    host = SimpleNamespace(close_owner=lambda _: None)
    supervisor = OwnerSupervisor(None, host, Timing(200 * MS))
    supervisor.owner = SimpleNamespace(
        name="it", due=100 * MS, failure=None, gets_turns=lambda: False, outputs=lambda: outputs
    )
    assert supervisor.update(150 * MS, 0) is None
    access.lease = lambda: Lease(0, 0)
    assert supervisor.update(160 * MS, 0) is None
    assert "hung" in supervisor.update(180 * MS, 0)[0].text


@meets("S4")
@pytest.mark.parametrize("glitch", Glitch)
@pytest.mark.parametrize("after", [0, 0.0002, 0.0005, 0.001, 0.1, 0.32])
def test_an_error_that_is_over_in_time_is_counted_and_logged_and_no_failure(glitch, after):
    bed = wired()
    bed.command("right", then=after)
    bed.world.modules.glitch("W1/PM1", glitch)
    bed.run(TMAX)
    assert bed.heard() == ["no_end_position", "right"]
    assert bed.status().machines["PM1"].device_errors == 1
    assert sum("unit 1 at 127.0.0.2:502" in note.text for *_, note in bed.world.notes) == 1


@pytest.mark.parametrize("gap", [0.002, 0.01, 0.03])
def test_coils_that_read_back_late_are_no_failure(gap):
    bed = wired()
    bed.world.modules.lag("W1/PM1", 20 * MS)
    for side in ("right", "left", "right", "left", "right"):
        bed.command(side, then=gap)
    bed.run(TMAX)
    assert (bed.heard()[-1], bed.state) == ("right", "OPERATIONAL")


@meets("S4")
@pytest.mark.parametrize("watchdog", [{}, {"watchdog": UNVERIFIED}], ids=["verified", "not"])
def test_a_siblings_restart_leaves_the_watchdog_and_the_running_motor_alone(watchdog):
    bed = running(points=("W1", "W2"), **watchdog)
    requests = bed.record()
    bed.world.kill("W2/PM1")
    bed.run(0.3)
    assert bed.status("W2").actors["W2/PM1"].restarts == 1
    assert (ARM in requests, bed.state, bed.motors) == (False, "OPERATIONAL", ["right"])


def test_a_watchdog_that_verifies_is_not_armed_again_by_a_node_that_restarts():
    bed = wired()
    requests = bed.record()
    bed.world.kill_node("main")
    bed.world.start("main")
    bed.run(0.3)
    assert ARM not in requests


def test_without_verify_a_new_connection_arms_again_only_at_rest_and_may_be_refused():
    bed = running(watchdog=UNVERIFIED)
    answer = bed.module().answer
    bed.module().answer = lambda each, now: (
        ExceptionCode.VALUE if each == ARM else answer(each, now)
    )
    requests = bed.record()
    bed.world.modules.glitch("W1/PM1", Glitch.HANGS_UP)
    bed.run(0.2)
    assert ARM not in requests
    bed.fault(1, "clear", then=0.5)
    assert requests.count(ARM) == 1
    assert_obeys(bed)


@meets("S6")
@pytest.mark.parametrize("watchdog", [{}, {"watchdog": UNVERIFIED}], ids=["verified", "not"])
def test_a_watchdog_that_expired_while_the_node_was_frozen_is_armed_again(watchdog):
    bed = running(**watchdog)
    bed.world.freeze("main", SECOND)
    bed.run(0.6)
    assert bed.still
    bed.fault(1, "clear", then=0.5)
    bed.reset()
    assert_obeys(bed)
    assert bed.status().actors["W1/PM1"].state == "running"


def test_a_point_waits_for_a_watchdog_that_does_not_arm():
    config = station(1)
    bed = Bed(config, wired=on_modbus(config), nodes=[])
    intercept = bed.module().watchdog.intercept
    bed.module().watchdog.intercept = lambda each, now: () if each == ARM else intercept(each, now)
    bed.world.start("main")
    bed.run(1)
    assert bed.state == "BOOTING"
    assert "is not armed: register 2 reads 0, not 1" in bed.status().reason


@meets("S3")
def test_the_watchdog_goes_unfed_while_a_coil_will_not_go_off():
    bed = running()
    may_fail(bed)
    write = bed.module().write_coil
    bed.module().write_coil = lambda number, on, now: not on or write(number, on, now)
    bed.world.monitors["W1"].unreachable("W1/PM1", True, bed.world.timeline.now + 200 * MS)
    bed.command("left", then=0.75)
    assert (bed.still, bed.state, bed.runs(1)) == (True, "FALLBACK_MODE", ["right"])


@meets("S3", "S4")
def test_when_the_nodes_thread_hangs_motors_stop_links_end_and_the_watchdog_goes_unfed():
    bed = running()
    bed.world.kill("W1/PM1", hang=True)
    bed.world.stall("main", 2 * SECOND)
    bed.run(0.23)
    assert (bed.still, bed.heard()) == (True, ["closed"])
    requests = bed.record()
    bed.run(1)
    assert [each for each in requests if each.is_write and each != ARM] == []


@meets("S4", "S6")
@pytest.mark.parametrize("hang", [False, True])
def test_a_failed_owner_takes_its_points_into_fallback_and_its_successor_switches_off(hang):
    bed = running(points=("W1", "W2"))
    assert bed.world.kill_owner("W1/PM1", hang=hang)
    bed.run(0.22 if hang else 0.005)
    assert bed.still
    for point in ("W1", "W2"):
        assert bed.status(point).reason.startswith(f"{point}/PM1 lost its device")
    bed.fault(1, "clear")
    bed.reset()
    assert_obeys(bed)


@meets("S3", "S4")
def test_a_successor_that_hangs_before_its_first_step_is_replaced_in_time(monkeypatch):
    bed = running()
    start_owner = OwnerRunner.start_owner

    def start_hung(runner, owner):
        monkeypatch.undo()
        owner.poison = Poison(hang=True)
        start_owner(runner, owner)

    monkeypatch.setattr(OwnerRunner, "start_owner", start_hung)
    bed.world.kill_owner("W1/PM1", hang=True)
    bed.run(0.24)
    assert (OwnerRunner.start_owner, bed.still) == (start_owner, True)


@meets("S3")
def test_a_successor_first_cuts_the_output_that_is_known_to_be_on():
    bed = running()
    requests = bed.record()
    bed.world.kill_owner("W1/PM1")
    bed.run(0.01)
    assert requests[:2] == [CUT, (Function.WRITE_COIL, 0, 0)]


@meets("S2")
@pytest.mark.parametrize("hangs_after", [0.06, 0.1, 0.14])
def test_a_late_order_and_a_hung_owner_do_not_add_up(hangs_after):
    bed = running(n=2, spread=True)
    machine = bed.machines[1]
    bed.world.stall("main", 150 * MS)
    began = bed.now
    bed.command("left", then=hangs_after)
    assert bed.world.kill_owner(machine.name, hang=True)
    bed.run(0.4)
    assert 0.15 < machine.switchings[1][0] / SECOND - began < 0.24


@meets("S3")
def test_an_owner_that_hangs_just_before_tmax_is_replaced_in_time():
    bed = running()
    bed.run(TMAX - 0.11)
    bed.world.kill_owner("W1/PM1", hang=True)
    bed.run(0.1)
    assert run_time(bed) < TMAX + 0.035


@meets("S3")
@pytest.mark.parametrize("code", [ExceptionCode.BUSY, ExceptionCode.FAILURE])
def test_arming_does_not_keep_the_watchdog_alive_for_a_motor_whose_off_is_refused(code):
    bed = running()
    answer = bed.module().answer
    bed.module().answer = lambda r, now: code if r == CUT else answer(r, now)
    bed.world.timeline.run(2 * SECOND)
    assert run_time(bed) < TMAX + 0.2 + 0.55


@meets("S3")
def test_a_cut_that_is_lost_on_its_way_is_repeated_in_time():
    bed = running()
    reply, lost = bed.module().reply, []
    bed.module().reply = lambda pdu, now: (
        lost.append(pdu) if pdu == encode_request(CUT) and not lost else reply(pdu, now)
    )
    bed.run(TMAX)
    assert (len(lost), bed.state) == (1, "OPERATIONAL")
    assert run_time(bed) < TMAX + 0.03


@meets("S3", "S4")
def test_a_machine_whose_coils_are_refused_does_not_starve_the_others_on_its_module():
    config = station(1, points=("W1", "W2"))
    bed = Bed(config, wired=on_modbus(config), nodes=[])
    module, answer = bed.module(), bed.module().answer

    def picky(request, now):
        last = request.address + (0 if request.is_write else request.value - 1)
        is_coil = request.function in (Function.READ_COILS, Function.WRITE_COIL)
        return ExceptionCode.ADDRESS if is_coil and last >= 4 else answer(request, now)

    module.answer = picky
    bed.world.start("main")
    bed.run(1)
    module.faults.delay = 8 * MS
    assert_obeys(bed)
    bed.world.monitors["W1"].expect_stray("W1/PM1", bed.world.timeline.now)
    module.write_coil(1, True, bed.world.timeline.now)
    bed.run(0.2)
    assert (bed.still, bed.state) == (True, "FALLBACK_MODE")


def test_a_new_watchdog_waits_for_the_motors_of_its_module():
    bed = wired(points=("W1", "W2"), watchdog=UNVERIFIED)
    bed.command("right", then=0.02)

    def edit(tables):
        for point in tables["points"].values():
            point["machines"]["PM1"]["watchdog"]["interval"] = 0.05

    bed.world.apply(rewritten(bed.world.versions.newest, edit), ["main"], 0)
    requests = bed.record()
    bed.run(2)
    assert (bed.state, bed.status().position, requests.count(ARM)) == ("OPERATIONAL", "right", 1)


@meets("S3")
def test_a_reading_that_lags_does_not_hide_a_coil_that_a_restart_has_left_on():
    bed = wired(dead_time=0)
    may_fail(bed)
    bed.module().hang_up()
    bed.module().begin_to_lag(50 * MS)
    bed.world.monitors["W1"].expect_stray("W1/PM1", bed.world.timeline.now)
    bed.module().write_coil(0, True, bed.world.timeline.now)
    bed.run(0.01)
    bed.command("right", then=TMAX)  # the monitor would see both on
    assert bed.still


@meets("S1")
@pytest.mark.parametrize("after", range(4, 160, 4))  # at 0, the blades have not yet left
def test_a_reversal_on_a_slow_module_does_not_hide_that_the_position_has_gone(after):
    bed = wired(poll=0.04, dead_time=0)
    bed.command("right", then=0.015)
    bed.world.modules.slow_down("W1/PM1", 41 * MS)
    bed.run(after / 1000)
    bed.command("left", then=0.5)
    assert bed.heard()[0] in ("no_end_position", "closed")


@meets("S1")
def test_a_timer_does_not_hide_a_sample_that_has_come_with_it():
    bed = wired(poll=0.04, start_delay=0.5)
    bed.command("right", then=0.4)
    with bed.starving("W1/PM1"):  # until its timer is due too
        bed.fault(1, "lose-detection", then=0.09)
        bed.world.modules.slow_down("W1/PM1", 90 * MS)
        bed.run(0.02)
    bed.run(0.005)
    assert bed.heard() == ["no_end_position"]


@meets("S1")
@pytest.mark.parametrize("before", range(0, 40, 8))
@pytest.mark.parametrize("after", [0, 6, 12])
@pytest.mark.parametrize("spread", [False, True], ids=["own node", "another node"])
def test_a_node_that_hangs_just_after_a_reset_does_not_outlast_its_sample(before, after, spread):
    bed = wired(1 + spread, spread=spread, poll=0.04, debounce=0)
    world, monitor = bed.world, bed.world.monitors["W1"]
    bed.run(before / 1000)
    world.modules.slow_down("W1/PM1", 94 * MS)
    world.reset("W1")
    bed.run(0.03)
    world.field["W1/PM1"].inject(FieldFault.LOSE_DETECTION)
    world.timeline.run(SECOND, lambda: monitor.connected)
    assert monitor.claim == "left"
    world.timeline.run(after * MS)
    world.stall(world.station.machines[0].node, 194 * MS)
    bed.run(0.5)  # the monitor judges the time
    assert monitor.claim != "left"
