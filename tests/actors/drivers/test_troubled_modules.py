"""Modules that keep refusing, stay dead, or restart behind a gateway. In virtual time."""

import itertools

import pytest
import tomli_w
from msgspec.structs import astuple

from actors.drivers.modbus.pdu import ExceptionCode, Frame, Function
from actors.drivers.sim.blades import FieldFault
from actors.messages import Poison
from pointsman.lab.testbed.versions import rewritten
from pointsman.lab.testbed.wiring import FED_BY_ANY_REQUEST, IN_REGISTERS
from supervisor.config.loading import parse
from supervisor.config.text import parse_tables
from tests.actors.drivers.test_modules import SERIAL, bed_of, bits, in_registers
from tests.actors.drivers.test_unanswered import on_one_module
from tests.bed import Bed, on_modbus, station
from tests.supervisor.devices.test_awkward_starts import install
from tests.supervisor.supervision.test_devices import may_fail
from transport.durations import MS, micros
from transport.sci.telegrams import Side


def run(bed, seconds):
    """Without the monitor's verdict, since it is not told of these faults."""
    bed.world.timeline.run(micros(seconds))


def pair(first):
    return {"left": first, "right": first + 1}


@pytest.mark.parametrize("how", ["no answer", "exception 11"])
def test_a_unit_that_restarts_behind_a_gateway_gets_its_watchdog_again(how):
    bed = bed_of({"watchdog": {"arm": [{"register": 5, "value": 1}]}}, tmax=5)
    module = bed.module()
    assert module.watchdog.expires_at is not None
    may_fail(bed)
    reply = module.reply
    module.go_down(bed.world.timeline.now, hangs_up=False)
    module.faults.is_down = False
    module.reply = lambda pdu, now: bytes([pdu[0] | 0x80, 11]) if how == "exception 11" else None
    run(bed, 2)
    module.reply = reply
    run(bed, 2)
    bed.world.reset("W1")
    run(bed, 1)
    bed.world.inject("W1/PM1", FieldFault.OBSTRUCT)
    assert bed.signaller.move(Side.RIGHT)
    run(bed, 0.2)
    assert bed.motors == ["right"]
    bed.world._kill_node("main")
    run(bed, 30)
    assert bed.still


@pytest.mark.parametrize("motors", [2, 3])
def test_refused_offs_leave_room_to_arm_the_watchdog_again(motors):
    """The module is cut off during a throw, so its watchdog expires and it refuses writes."""
    config = station(motors)
    bed = Bed(config, wired=on_one_module(config, profile="wago-pfc"))
    module = bed.module()
    module.faults.delay = 5 * MS
    bed.run(1)
    bed.command("right", then=0.1)
    assert bed.motors == ["right"] * motors
    may_fail(bed)
    module.faults.silent = True
    run(bed, 3)
    module.faults.silent = False
    run(bed, 5)
    asked = bed.record()
    bed.world.reset("W1")
    run(bed, 5)
    assert bed.state == "OPERATIONAL", {each.function for each in asked}


@pytest.mark.parametrize("machines", [2, 3])
def test_refused_writes_of_unknown_outputs_leave_room_for_a_read_back(machines):
    """An output comes on by itself. Only the watchdog can end it, and any request feeds that."""
    config = station(machines)
    watchdog = {"arm": [{"register": 5, "value": 1}]}
    bed = Bed(config, wired=on_one_module(config, watchdog=watchdog, watchdog_time=0.5), nodes=[])
    module = bed.module()
    module.faults.takes_runs = False
    module.faults.delay = 5 * MS
    bed.world.start("main")
    bed.run(1)
    may_fail(bed)
    module.faults.refuses_writes = ExceptionCode.FAILURE
    module.hang_up()
    module.faults.silent = True
    run(bed, 0.3)
    module.faults.silent = False
    run(bed, 2)
    asked = bed.record()
    bed.world.inject("W1/PM1", FieldFault.OBSTRUCT)
    module.write_coil(1, True, bed.world.timeline.now)
    assert not bed.still
    run(bed, 10)
    assert bed.still, {each.function for each in asked}


@pytest.mark.parametrize("motors", [1, 2, 4, 5])
def test_offs_for_a_dead_unit_leave_the_line_to_the_other_units(motors):
    config = station(motors, points=("W1", "W2"))
    tables = parse_tables(config.text)
    tables["points"]["W2"]["machines"] = {"PM1": tables["points"]["W2"]["machines"]["PM1"]}
    config = parse(tomli_w.dumps(tables))
    for unit, point in enumerate(tables["points"].values(), 1):
        for i, name in enumerate(point["machines"]):
            wiring = {"driver": "modbus", "unit": unit, "coils": pair(2 * i), "inputs": pair(2 * i)}
            point["machines"][name] = SERIAL | {"baud": 19200} | wiring
    bed = Bed(config, wired=parse(tomli_w.dumps(tables)))
    bed.run(2)
    bed.fault(None, "obstruct")
    bed.command("right", then=0.3)
    assert bed.motors == ["right"] * motors
    bed.world.modules.silence("W1/PM1", silent=True)
    run(bed, 3)
    first = bed.status("W2").state
    asked = bed.record("W2/PM1")
    bed.world.reset("W2")
    run(bed, 3)
    assert (first, bed.status("W2").state) == ("OPERATIONAL",) * 2, len(asked)


@pytest.mark.meets("S4")
@pytest.mark.parametrize("later", [0.001, 0.006, 0.029])
def test_a_unit_that_dies_as_two_motors_stop_leaves_its_neighbour_the_hosts_50_ms(later):
    config = station(1, points=("W1", "W2"))
    bed = Bed(config, wired=on_modbus(config, wiring="rtu units"))
    for machine in bed.world.field:
        bed.world.modules.slow_down(machine, MS)
        bed.world.inject(machine, FieldFault.OBSTRUCT)
    bed.command("right")
    bed.command("right", then=0.2, point="W2")
    neighbour, sampled_at = bed.module("W2/PM1"), []

    def answer(request, now, real=neighbour.answer):
        if request.function is Function.READ_INPUTS:
            sampled_at.append(now)
        return real(request, now)

    neighbour.answer = answer
    bed.run(0.023)
    bed.world.silence("W1/PM1", silent=True)
    bed.command("left", then=later)
    bed.command("left", then=1, point="W2")
    assert bed.status("W2").state == "OPERATIONAL"
    assert max(b - a for a, b in itertools.pairwise(sampled_at)) <= 150 * MS


def test_a_repeated_reply_does_not_give_a_point_its_neighbours_contacts():
    """W1 lies left and W2 right. One reply comes a second time, 1 ms later."""
    bed = bed_of({}, {"coils": pair(2), "inputs": pair(3000)})
    bed.command("right", then=1, point="W2")
    bed.module().faults.delay = 6 * MS
    bed.run(0.5)
    bed.heard()
    timeline = bed.world.timeline
    (connection,) = bed.world.connections("W1/PM1")
    answer = connection._answer
    functions = []

    def answer_twice(requests, pdu):
        number, unit, asked = astuple(requests[0])
        answer(requests, pdu)
        functions.append(asked[0])
        if functions[-2:] == [1, 2]:  # the first sample after a read-back
            del connection._answer

            def again():
                connection._replies.append(Frame(number, unit, pdu))
                connection.wake()

            timeline.at(timeline.now + MS, again)

    connection._answer = answer_twice
    run(bed, 0.5)
    assert "right" not in bed.heard(), bed.world.verdict()


def test_a_refused_cut_starts_no_neighbour_after_a_restart():
    bed = bed_of(in_registers(0), in_registers(2))
    for point in ("W1", "W2"):
        bed.world.inject(f"{point}/PM1", FieldFault.OBSTRUCT)
        bed.command("right", then=0.15, point=point)
    may_fail(bed)
    module = bed.module()
    module.faults.delay = MS
    timeline = bed.world.timeline
    reply = module.reply

    def restart():
        module.go_down(timeline.now)
        timeline.at(timeline.now + 60 * MS, lambda: setattr(module.faults, "is_down", False))

    def busy_once(pdu, now):
        if pdu[0] != 16:
            return reply(pdu, now)
        module.reply = reply
        timeline.at(now + 7 * MS, restart)
        return bytes([0x90, ExceptionCode.BUSY])

    module.reply = busy_once
    bed.world.kill("W1/PM1")
    run(bed, 1)
    assert [side for _, side in bed.world.field["W2/PM1"].switchings] == ["right", None]


@pytest.mark.parametrize("phase", [0.30, 0.325, 0.35, 0.375])
def test_a_gateways_no_answer_starts_no_motor_anew(phase):
    """The unit restarts while W2's contacts are asked for. W1 runs on a register's bit."""
    bed = bed_of(in_registers(0), {}, tmax=5)
    bed.world.inject("W1/PM1", FieldFault.OBSTRUCT)
    bed.command("right", then=phase)
    may_fail(bed)
    module = bed.module()
    reply = module.reply
    done = []

    def restart_once(pdu, now):
        if pdu[0] != 2:
            return reply(pdu, now)
        module.reply = reply
        module.go_down(now, hangs_up=False)
        module.faults.is_down = False
        done.append(now)
        return bytes([pdu[0] | 0x80, 11])

    module.reply = restart_once
    run(bed, 1.5)
    assert done
    switchings = bed.world.field["W1/PM1"].switchings
    assert [side for _, side in switchings] == ["right", None], (bed.state, switchings)


def with_a_stray_under_a_new_owner(keys):
    """The module takes no write, so the new owner's first "off" is still due."""
    bed = bed_of(keys)
    bed.module().faults.refuses_writes = ExceptionCode.BUSY
    assert bed.world.kill_owner("W1/PM1")
    run(bed, 0.3)
    bed.world.inject("W1/PM1", FieldFault.OBSTRUCT)
    bed.module().write_coil(1, True, bed.world.timeline.now)
    assert not bed.still
    return bed


@pytest.mark.meets("S3")
def test_a_new_owner_leaves_a_stray_output_that_it_cannot_end_to_the_watchdog():
    bed = with_a_stray_under_a_new_owner({"watchdog": {"arm": [{"register": 5, "value": 1}]}})
    run(bed, 1.5)
    assert bed.still


@pytest.mark.meets("S3", "S4")
def test_an_output_that_a_new_owner_reads_as_on_allows_no_boot_and_no_clean_stop():
    bed = with_a_stray_under_a_new_owner({})
    run(bed, 3)
    bed.world.reset("W1")
    run(bed, 1)
    assert bed.state == "BOOTING"
    bed.world.ask_to_stop("main")
    run(bed, 4)
    assert (bed.still, bed.world.exit_code("main")) == (False, 1)


def cut_before_it_reads_as_on(after):
    """Return the bed and W2's machine, which shares a lagging register with W1's."""
    bed = bed_of(in_registers(2), in_registers(0))
    bed.module().begin_to_lag(100 * MS)
    bed.world.inject("W2/PM1", FieldFault.OBSTRUCT)
    bed.command("right", then=after, point="W2")
    motor = bed.world.field["W2/PM1"]
    bed.world.kill("W2/PM1")
    return bed, motor


@pytest.mark.meets("S2", "S3")
@pytest.mark.parametrize("wait", [0.06, 0.09])
def test_a_lagging_register_does_not_start_a_removed_machines_motor(wait):
    """W2's motor is cut before it reads as on. W1 writes the register while it does."""
    bed, motor = cut_before_it_reads_as_on(after=0.04)
    install(bed, rewritten(bed.world.versions.newest, lambda t: t["points"].pop("W2")))
    run(bed, wait)
    assert bed.signaller.move(Side.RIGHT)
    run(bed, 2)
    assert [side for _, side in motor.switchings] == ["right", None]
    assert bed.runs(1) == ["right"]
    assert not bed.world.node("main").parts.machines.table.unused


@pytest.mark.meets("S3")
def test_an_output_that_strays_again_is_left_to_the_watchdog_again():
    """Any request feeds this module's watchdog, and starts it anew after an expiry."""
    bed = bed_of({"profile": "adam-6000"})
    module = bed.module()
    output = bed.world.versions.newest.machines[0].modbus_parts[0].outputs[Side.RIGHT]
    bed.world.inject("W1/PM1", FieldFault.OBSTRUCT)
    module.faults.refuses_writes = ExceptionCode.BUSY
    for _ in range(2):
        module.switch_on(output, bed.world.timeline.now)
        assert not bed.still
        run(bed, 2)
        assert bed.still


@pytest.mark.meets("S1")
@pytest.mark.parametrize("phase", range(0, 40, 10))
def test_a_new_owner_does_not_take_a_reply_to_its_predecessor(phase):
    """W1 lies left and W2 right. Their contacts are on one RTU unit, which has no outputs."""

    def keys(coil, contact):
        coils = {side: {"coil": n, "address": "127.0.0.2"} for side, n in pair(coil).items()}
        return SERIAL | {"coils": coils, "inputs": pair(contact)}

    bed = bed_of(keys(0, 0), keys(2, 3000))
    bed.command("right", then=1, point="W2")
    world = bed.world
    (port,) = next(s for line, s in world._servers.items() if line.baud).connections

    def close():  # the unit goes on with its reply, whoever has the port by then
        port._is_dialled = False
        port._replies = []

    port.close = close
    world.connection = lambda line: port
    run(bed, phase / 1000)
    devices = world.node("main").parts.machines._wiring.devices
    owner = devices["/dev/ttyUSB0"].supervisor.owner
    owner.poison = Poison(hang=False)
    owner.wake()
    run(bed, 1)
    bed.heard()
    world.reset("W1")
    run(bed, 2)
    assert (bed.state, bed.heard()) == ("OPERATIONAL", ["left"])


def test_a_stop_does_not_wait_for_a_former_register_bit_that_is_confirmed_off():
    config = station(1, points=("W1", "W2"), supervision="lease = 10")
    bed = Bed(config, wired=on_modbus(config, wiring="register bits"))
    bed.module().begin_to_lag(100 * MS)
    bed.command("right", point="W2")
    bed.world.kill("W2/PM1")  # before its "on" is read back
    install(bed, rewritten(bed.world.versions.newest, lambda t: t["points"].pop("W2")))
    run(bed, 0.5)
    assert bed.world.node("main").parts.machines.table.unused
    bed.world.ask_to_stop("main")
    run(bed, 1)
    assert bed.world.exit_code("main") == 0


@pytest.mark.meets("S3", "S4")
@pytest.mark.parametrize("trouble", ["crash", "hang", "lost read"])
def test_a_new_owner_of_an_rtu_line_cuts_a_register_bit_after_an_unanswered_read(trouble):
    """The register must be read first, and that reply looks like the one that is missing."""
    bed = bed_of(SERIAL | in_registers())
    bed.world.inject("W1/PM1", FieldFault.OBSTRUCT)
    bed.command("right", then=0.2)
    assert not bed.still
    assert bed.world.kill_owner("W1/PM1", hang=trouble == "hang")
    bed.module().faults.silent = trouble == "lost read"
    run(bed, 0.03)
    bed.module().faults.silent = False
    run(bed, 0.22)
    assert bed.still


def running_on_a_register(framing):
    config = station(1)
    bed = Bed(config, wired=on_modbus(config, wiring=framing + IN_REGISTERS + FED_BY_ANY_REQUEST))
    bed.world.inject("W1/PM1", FieldFault.OBSTRUCT)
    bed.command("right", then=0.05)
    assert not bed.still
    return bed


@pytest.mark.meets("S3", "S4")
@pytest.mark.parametrize("framing", ["coils", "rtu"])
@pytest.mark.parametrize("reply_ms", [70, 111, 210, 400])
def test_a_new_owner_cuts_a_register_bit_after_one_reply_however_slow(framing, reply_ms):
    bed = running_on_a_register(framing)
    assert bed.world.kill_owner("W1/PM1")
    assert bed.world.modules.slow_down("W1/PM1", reply_ms * MS)
    bed.run(reply_ms / 1000 + 0.01)
    assert bed.still
    bed.run(1)


@pytest.mark.meets("S3", "S4")
@pytest.mark.parametrize("framing", ["coils", "rtu"])
@pytest.mark.parametrize("reply_ms", [70, 111, 150, 190])
def test_a_restarted_node_writes_a_register_that_it_could_only_read_late(framing, reply_ms):
    bed = running_on_a_register(framing)
    assert bed.world.kill_node("main")
    assert bed.world.modules.slow_down("W1/PM1", reply_ms * MS)
    bed.run(0.01)
    requests = bed.record()
    bed.world.start("main")
    bed.run(4 * reply_ms / 1000 + 0.01)
    assert any(request.is_write for request in requests)
    assert bed.still
    bed.run(1)


@pytest.mark.meets("S2", "S3")
@pytest.mark.parametrize("change", [{"poll": 0.011}, {"coils": bits(9000, 8)}])
def test_a_lagging_register_starts_no_removed_motor_while_its_neighbour_takes_new_data(change):
    """For a moment no machine uses the register. Then W1's successor writes it."""
    bed, motor = cut_before_it_reads_as_on(after=0.09)
    run(bed, 0.005)

    def edit(tables):
        del tables["points"]["W2"]
        tables["points"]["W1"]["machines"]["PM1"] |= change

    install(bed, rewritten(bed.world.versions.newest, edit))
    run(bed, 2)
    assert [side for _, side in motor.switchings] == ["right", None]
    assert not bed.world.node("main").parts.machines.table.unused


@pytest.mark.meets("S3", "S4")
@pytest.mark.parametrize("wiring", ["coils", "register bits", "rtu", "rtu" + IN_REGISTERS])
def test_a_module_with_no_watchdog_gets_its_off_whenever_it_answers_again(wiring):
    config = station(1)
    wired = rewritten(
        on_modbus(config, wiring=wiring),
        lambda tables: tables["points"]["W1"]["machines"]["PM1"].pop("watchdog"),
    )
    for away_ms in range(400, 760, 40):
        bed = Bed(config, wired=wired)
        bed.world.inject("W1/PM1", FieldFault.OBSTRUCT)
        bed.command("right", then=0.05)
        assert bed.world.silence("W1/PM1", silent=True)
        bed.run(away_ms / 1000)
        assert not bed.still
        assert bed.world.silence("W1/PM1", silent=False)
        bed.run(0.25)
        assert bed.still


@pytest.mark.meets("S2")
@pytest.mark.parametrize("framing", ["coils", "rtu"])
def test_a_new_owner_with_nothing_to_end_sets_no_foreign_bit_from_an_old_reading(framing):
    config = station(1)
    bed = Bed(config, wired=on_modbus(config, wiring=framing + IN_REGISTERS))
    ours = bed.world.versions.newest.machines[0].modbus_parts[0].outputs[Side.LEFT]
    bed.module().switch_on(ours._replace(bit=9), bed.world.timeline.now)
    bed.run(0.2)
    assert bed.world.modules.restart("W1/PM1", 500 * MS)
    assert bed.world.kill_owner("W1/PM1")
    bed.run(1)
    assert bed.module().registers == {ours.number: 0}


@pytest.mark.meets("S3")
@pytest.mark.parametrize("reply_ms", [190, 210, 400])
def test_a_stray_register_bit_is_cut_although_every_read_back_is_answered_late(reply_ms):
    config = station(1)
    bed = Bed(config, wired=on_modbus(config, wiring="register bits"))
    assert bed.world.modules.slow_down("W1/PM1", reply_ms * MS)
    assert bed.world.modules.restart("W1/PM1", 300 * MS, comes_back_on=Side.RIGHT)
    bed.run(0.31)
    assert not bed.still
    bed.run(4 * reply_ms / 1000)
    assert bed.still


@pytest.mark.meets("S3")
def test_a_lost_connection_that_ends_a_silence_has_each_off_sent_again():
    config = station(2)
    bed = Bed(config, wired=on_one_module(config, poll=0.02, timeout=0.1))
    bed.fault(None, "obstruct")
    bed.command("right", then=0.05)
    assert bed.world.modules.slow_down("W1/PM1", 260 * MS)
    bed.run(0.11)
    assert bed.world.modules.refuse_writes("W1/PM1", 150 * MS, ExceptionCode.BUSY)
    bed.run(0.7)
    assert bed.still
