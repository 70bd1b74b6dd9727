"""The scan cycle's own rules: runs of coils, registers, repeated replies and the silence."""

import itertools

import pytest

from actors.drivers.modbus.pdu import ExceptionCode, Function
from actors.drivers.sim.blades import FieldFault
from pointsman.lab.simulation.host_faults import kill_connection
from pointsman.lab.simulation.modbus import VirtualConnection
from pointsman.lab.testbed.versions import rewritten
from pointsman.lab.testbed.wiring import FED_BY_ANY_REQUEST, IN_REGISTERS
from tests.actors.drivers.test_modules import SERIAL, bed_of, faults, in_registers
from tests.actors.drivers.test_unanswered import on_one_module
from tests.bed import TMAX, Bed, on_modbus, station
from transport.durations import MS, SECOND
from transport.sci.telegrams import Side

meets = pytest.mark.meets


def on_coils(machines, *, start=True, **keys):
    config = station(machines)
    return Bed(config, wired=on_one_module(config, **keys), nodes=None if start else [])


def writes(requests):
    return [each.function for each in requests if each.is_write]


def test_one_request_starts_all_motors_of_a_module():
    bed = on_coils(4)
    asked = bed.record()
    bed.module().faults.delay = 3 * MS
    bed.command("right", then=0.1)
    assert bed.motors == ["right"] * 4
    assert len(writes(asked)) <= 2  # the first may go before the others' permits have come


@meets("S3")
@pytest.mark.parametrize("how", ["refuses", "drops", "answers and ignores"])
def test_a_module_that_lacks_function_15_gets_function_5(how):
    bed = on_coils(3, start=False)
    module = bed.module()
    reply = module.reply
    module.faults.takes_runs = how != "refuses"
    if how != "refuses":
        module.reply = lambda pdu, now: (
            reply(pdu, now) if pdu[0] != 15 else pdu[:5] if how != "drops" else None
        )
    bed.world.start("main")
    bed.run(0.5)
    for side in ("right", "left", "right"):
        bed.command(side, then=TMAX)
        assert (bed.heard()[-1], bed.still) == (side, True)


@meets("S2", "S4")
@pytest.mark.parametrize("lost", [1, 2])
def test_a_cut_starts_no_neighbour_that_a_restart_has_stopped(lost):
    line = SERIAL | {"baud": 115200}
    bed = bed_of(line | in_registers(), line | in_registers(2))
    for point in ("W1", "W2"):
        bed.world.inject(f"{point}/PM1", FieldFault.OBSTRUCT)
        bed.command("right", then=0.15, point=point)
    module = bed.module()
    bed.world.monitors["W2"].disturb("its unit restarts", bed.world.timeline.now)
    module.go_down(bed.world.timeline.now, hangs_up=False)
    module.faults.is_down = False
    module.faults.lost_requests = lost
    bed.world.kill("W1/PM1")
    bed.run(1)
    neighbour = bed.world.field["W2/PM1"]
    assert [side for _, side in neighbour.switchings] == ["right", None]
    assert bed.status("W2").state == "FALLBACK_MODE"


def test_a_watchdog_that_the_module_does_not_take_spares_a_point_with_only_contacts_there():
    contacts = {
        side: {"address": "127.0.0.3", "input": 4 + i} for i, side in enumerate(("left", "right"))
    }
    watchdog = {"arm": [{"register": 5, "value": 1}], "verify": [{"register": 5, "value": 1}]}
    bed = bed_of({"inputs": contacts}, {"address": "127.0.0.3", "watchdog": watchdog}, start=False)
    module = bed.module("W2/PM1")
    answer = module.answer
    module.answer = lambda r, now: (
        ExceptionCode.ADDRESS if r.function in (3, 6, 16) else answer(r, now)
    )
    bed.world.monitors["W2"].disturb("its watchdog is refused", bed.world.timeline.now)
    bed.world.start("main")
    bed.run(2)
    assert any("watchdog" in each for each in faults(bed))
    assert (bed.state, bed.heard()) == ("OPERATIONAL", ["left"])
    assert bed.status("W2").state != "OPERATIONAL"


def test_a_module_that_sends_each_reply_again_before_the_next_is_served(monkeypatch):
    receive = VirtualConnection.receive
    last = []

    def receive_twice(connection):
        frames = []
        for frame in receive(connection):
            frames += [*last, frame]
            last[:] = [frame]
        return frames

    monkeypatch.setattr(VirtualConnection, "receive", receive_twice)
    bed = on_coils(2)
    bed.command("right", then=TMAX)
    assert (bed.heard()[-1], faults(bed)) == ("right", [])


@meets("S3")
def test_a_module_that_refuses_an_off_gets_one_silence_and_then_the_off_again():
    bed = on_coils(1, watchdog_time=0.4)
    module = bed.module()
    times = []
    reply = module.reply
    module.reply = lambda pdu, now: (times.append(now), reply(pdu, now))[1]
    bed.fault(1, "obstruct")
    bed.command("right", then=0.1)
    bed.world.modules.refuse_writes("W1/PM1", 4 * SECOND)
    bed.run(4.5)
    gaps = [later - earlier for earlier, later in itertools.pairwise(times)]
    (silence,) = [gap for gap in gaps if gap > 200 * MS]
    assert 440 * MS < silence < 600 * MS
    assert (bed.still, bed.state) == (True, "FALLBACK_MODE")


@meets("S3")
@pytest.mark.parametrize("outputs", ["", IN_REGISTERS])
@pytest.mark.parametrize("kind", ["coils", "rtu"])
def test_a_module_that_answers_an_off_and_ignores_it_is_left_to_its_watchdog(kind, outputs):
    config = station(1)
    bed = Bed(config, wired=on_modbus(config, wiring=kind + outputs + FED_BY_ANY_REQUEST))
    bed.fault(1, "obstruct")
    bed.command("right", then=0.1)
    module = bed.module()
    module.faults.delay = 3 * MS
    bed.world.modules.refuse_writes("W1/PM1", 4 * SECOND)  # for the monitor's allowance
    module.faults.refuses_writes = None
    module.write_coil = module.write_register = lambda number, value, now: True
    bed.world.kill("W1/PM1")
    bed.run(0.8)
    assert bed.still


@meets("S3")
@pytest.mark.parametrize("timeout", [0.1, 3])
@pytest.mark.parametrize("protocol", ["tcp", "rtu-over-tcp"])
def test_a_motor_is_switched_off_over_a_new_connection_when_the_old_one_dies(protocol, timeout):
    bed = on_coils(2, protocol=protocol, timeout=timeout)
    bed.fault(None, "obstruct")
    bed.command("right", then=0.1)
    assert kill_connection(bed.world, "W1/PM1")
    bed.world.kill("W1/PM1")
    bed.run(0.25)
    assert bed.still


@meets("S4")
@pytest.mark.parametrize(("timeout", "delay"), [(0.1, 125 * MS), (0.03, 45 * MS)])
def test_one_read_back_that_is_answered_after_its_timeout_is_no_failure(timeout, delay):
    bed = on_coils(1, timeout=timeout)
    module = bed.module()
    reply = module.reply
    delays = [delay]

    def reply_late_once(pdu, now):
        module.faults.delay = delays.pop() if delays and pdu[0] == Function.READ_COILS else 0
        return reply(pdu, now)

    module.reply = reply_late_once
    bed.run(1)
    assert (delays, bed.state, bed.heard()) == ([], "OPERATIONAL", [])


@meets("S3")
@pytest.mark.parametrize("kind", ["coils", "rtu", "rtu" + IN_REGISTERS])
def test_one_lost_request_after_a_long_silence_costs_one_timeout(kind):
    def remove_watchdog(tables):
        del tables["points"]["W1"]["machines"]["PM1"]["watchdog"]

    config = station(1)
    wired = rewritten(on_modbus(config, poll=0.02, wiring=kind), remove_watchdog)
    bed = Bed(config, wired=wired)
    world, module = bed.world, bed.module()
    world.silence("W1/PM1", silent=True)
    bed.run(1)
    world.silence("W1/PM1", silent=False)
    reply = module.reply

    def lose_the_next(pdu, now):
        answer = reply(pdu, now)
        module.reply = reply
        module.faults.lost_requests = 1
        return answer

    module.reply = lose_the_next
    (part,) = wired.points["W1"].machines[0].modbus_parts
    world.monitors["W1"].expect_stray("W1/PM1", world.timeline.now)
    module.switch_on(part.outputs[Side.RIGHT], world.timeline.now)
    bed.run(0.25)
    assert (bed.runs(1), bed.still) == (["right"], True)
