"""Register bits, several modules, RTU lines and makers' watchdogs, in virtual time."""

from array import array

import pytest
import tomli_w

from actors.drivers.modbus.pdu import ExceptionCode, Function, Request
from actors.drivers.modbus.signals import Meter
from actors.drivers.sim.blades import FieldFault
from pointsman.lab.field.watchdogs import OF_PROFILE
from pointsman.lab.testbed.module_faults import Glitch
from supervisor.config.loading import parse
from supervisor.config.module_profiles import built_in
from supervisor.config.text import parse_tables
from supervisor.config.warnings import line_times
from tests.bed import TMAX, Bed, on_modbus, station
from tests.supervisor.supervision.test_devices import assert_obeys, may_fail, run_time, running
from transport.durations import MS, SECOND
from transport.sci.telegrams import Side
from transport.settings import as_written

pytestmark = pytest.mark.slow

meets = pytest.mark.meets
PLAIN = {"coils": {"left": 0, "right": 1}, "inputs": {"left": 0, "right": 1}}
SERIAL = {"protocol": "rtu", "device": "/dev/ttyUSB0", "baud": 9600}


def bed_of(*points, lease=0.2, tmax=TMAX, start=True):
    """Each point has one machine, with these keys."""
    names = [f"W{i}" for i in range(1, len(points) + 1)]
    text = station(1, points=names, supervision=f"lease = {lease}").text
    config = parse(text.replace(f"tmax = {TMAX}", f"tmax = {tmax}"))
    tables = parse_tables(config.text)
    for name, keys in zip(names, points, strict=True):
        place = {} if "device" in keys else {"address": "127.0.0.2"}
        tables["points"][name]["machines"]["PM1"] = {"driver": "modbus"} | place | PLAIN | keys
    bed = Bed(config, wired=parse(tomli_w.dumps(tables)), nodes=None if start else [])
    bed.run(2 * start)
    bed.heard()
    return bed


def bits(register, first=0):
    return {
        side: {"register": register, "bit": first + i} for i, side in enumerate(("left", "right"))
    }


def in_registers(first=0):
    return {"coils": bits(9000, first), "inputs": bits(8000, first)}


def faults(bed):
    return [note.text for *_, note in bed.world.notes if note.topic == "fault"]


# Register bits


def test_a_module_with_only_functions_3_and_16_is_served_watchdog_and_all():
    steps = {"arm": [{"register": 5, "value": 1}], "feed": [{"register": 6, "value": 1}]}
    bed = bed_of(in_registers() | {"watchdog": steps}, start=False)
    answer = bed.module().answer
    bed.module().answer = lambda r, now: (
        answer(r, now) if r.function in (3, 16) else ExceptionCode.FUNCTION
    )
    bed.world.start("main")
    bed.run(0.3)
    assert_obeys(bed)
    assert bed.module().watchdog.expires_at > bed.world.timeline.now
    assert faults(bed) == []


def test_the_other_bits_of_a_register_stay_as_someone_else_leaves_them():
    bed = bed_of(in_registers(3))
    module = bed.module()
    module.registers = {9000: 0x8001}
    bed.command("right")
    assert module.registers == {9000: 0x8011}
    bed.run(0.305)
    module.registers = {9000: 0x4012}
    bed.run(0.1)
    assert module.registers == {9000: 0x4002}


@meets("S2", "S3")
@pytest.mark.parametrize("gap", [0, 0.003, 0.02, 0.04])
def test_a_reading_that_lags_never_switches_a_neighbour_back_on(gap):
    bed = bed_of(in_registers(0), in_registers(2))
    bed.world.modules.lag("W1/PM1", 30 * MS)
    bed.command("right", then=0.32 + gap)
    bed.command("right", then=TMAX, point="W2")
    assert (bed.runs(1), bed.heard()[-1], bed.heard("W2")[-1]) == (["right"], "right", "right")


@meets("S3")
@pytest.mark.parametrize("refusal", [None, ExceptionCode.BUSY])
def test_a_cut_does_not_wait_for_a_register_that_cannot_be_read(refusal):
    bed = running(wiring="register bits")
    bed.run(TMAX - 0.11)
    may_fail(bed)
    reply = bed.module().reply
    bed.module().reply = lambda pdu, now: (
        refusal and bytes([0x83, refusal]) if pdu[0] == 3 else reply(pdu, now)
    )
    bed.run(0.1)
    assert run_time(bed) < TMAX + 0.04


@meets("S3", "S4")
def test_a_cut_does_not_wait_behind_the_reads_for_its_neighbours_cut_on_a_slow_module():
    bed = bed_of(in_registers(0), in_registers(2))
    for point in ("W1", "W2"):
        bed.command("right", then=0.02, point=point)
    bed.world.modules.slow_down("W1/PM1", 89 * MS)
    bed.world.reset("W1")
    bed.run(0.05)
    bed.world.reset("W2")
    cut_at = bed.world.timeline.now
    bed.run(1)
    off_at = next(at for at, side in bed.world.field["W2/PM1"].switchings[1:] if side is None)
    assert off_at - cut_at < 250 * MS


@meets("S2")
@pytest.mark.parametrize("down", [5, 20, 53, 80])
@pytest.mark.parametrize("delay", [0, 20])
def test_a_register_written_after_its_module_restarted_does_not_start_the_motor_again(down, delay):
    bed = running(wiring="register bits")
    bed.run(0.3)
    bed.world.modules.slow_down("W1/PM1", delay * MS)
    bed.world.modules.restart("W1/PM1", down * MS)
    bed.run(0.5)
    assert bed.runs(1) == ["right"]


# Several modules

SPREAD = {
    "coils": {"left": 0, "right": {"register": 9000, "bit": 3, "address": "127.0.0.3"}},
    "inputs": {
        "left": {"input_register": 8000, "bit": 4, "unit": 2},
        "right": {"coil": 1, "address": "127.0.0.4"},
    },
}


@meets("S3")
def test_a_machine_is_thrown_and_reversed_with_each_signal_on_a_module_of_its_own():
    bed = bed_of(SPREAD | {"dead_time": 0})
    assert len(bed.world.modules.modules) == 4
    assert_obeys(bed)
    for side in ("right", "left") * 3:
        bed.command(side, then=0.03)
    bed.run(TMAX)
    assert (bed.heard()[-1], bed.state, faults(bed)) == ("left", "OPERATIONAL", [])


@meets("S1", "S4", "S6")
@pytest.mark.parametrize("index", range(4))
def test_the_silence_of_any_of_a_machines_modules_is_a_failure(index):
    bed = bed_of(SPREAD)
    unit, module = list(bed.world.modules.modules.items())[index]
    bed.world.monitors["W1"].fail("a module is silent", bed.world.timeline.now)
    module.faults.silent = True
    bed.run(0.25)
    assert unit.name(as_written) in bed.status().reason
    module.faults.silent = False
    bed.run(0.5)
    bed.reset()
    assert_obeys(bed)


@meets("S1")
def test_contacts_on_two_modules_are_sampled_together_before_they_are_believed():
    bed = bed_of({"inputs": SPREAD["inputs"], "debounce": 0, "poll": 0.04})
    bed.fault(1, "lose-detection", then=0.1)
    bed.heard()
    bed.fault(1, "contradict", then=0.1)
    assert (bed.heard()[-1], bed.state) == ("closed", "FALLBACK_MODE")


@meets("S1")
def test_commands_do_not_hide_a_lost_contact_while_the_machines_other_module_is_slow():
    inputs = {"left": {"coil": 0, "address": "127.0.0.3"}, "right": 1}
    bed = bed_of({"inputs": inputs, "start_delay": 0.15})
    bed.world.modules.slow_down("W1/PM1", 40 * MS)
    bed.run(0.1)
    bed.command("right", then=0.005)
    bed.fault(1, "lose-detection", then=0.02)
    for side in ("left", "right") * 10:
        bed.signaller.move(Side(side))
        bed.run(0.03)  # the monitor judges the time
    assert bed.world.monitors["W1"].claim != "left"


# Analogue values


@pytest.mark.parametrize(
    ("form", "offset", "scale", "words", "value"),
    [
        ("signed", 0, 0.01, [0xFF38], -2.0),
        ("unsigned", 0, 10 / 65535, [40000], 6.1),
        ("unsigned", 4096, 0.001, [5096], 1.0),
        ("float", 0, 1, [0x40C3, 0x3333], 6.1),
        ("float-swapped", 0, 1, [0x3333, 0x40C3], 6.1),
        ("float", 0, 1, [0x7FC0, 0], None),
    ],
)
def test_analogue_formats(form, offset, scale, words, value):
    meter = Meter("power", Function.READ_REGISTERS, 11, form, offset, scale)
    assert meter.value([0, *words], 10) == pytest.approx(value, abs=0.005)


def curves(bed):
    stroke = [note.mark for *_, note in bed.world.notes if hasattr(note.mark, "curves")][-1]
    return {name: list(array("f", data)) for name, data in stroke.curves.items()}


def test_values_from_two_modules_and_both_kinds_of_register_make_one_record():
    registers = {
        "current_l1": {"input_register": 0, "format": "unsigned", "scale": 0.0001},
        "current_l2": {"register": 300, "format": "float", "address": "127.0.0.3"},
        "current_l3": {"register": 40, "offset": 4096},
    }
    bed, plain = bed_of({"registers": registers}), bed_of({"registers": {"current_l1": 0}})
    for each in (bed, plain):
        each.command("right", then=TMAX)
    assert max(curves(bed)["current_l1"]) > 3.3  # over half of what 16 bits hold
    assert curves(bed)["current_l1"] == pytest.approx(curves(plain)["current_l1"], abs=0.1)
    for name in ("current_l2", "current_l3"):
        assert curves(bed)[name] == pytest.approx(curves(bed)["current_l1"], rel=0.15, abs=0.1)


def test_a_refused_register_is_logged_once_and_is_no_failure():
    bed = bed_of({"registers": {"power": 7}})
    answer = bed.module().answer
    bed.module().answer = lambda r, now: (
        ExceptionCode.ADDRESS if r.function == 4 else answer(r, now)
    )
    assert_obeys(bed)
    assert faults(bed) == [
        "unit 1 at 127.0.0.2:502 refuses function 4 at 7 (exception 2), so power is not recorded"
    ]


def test_a_module_that_only_measures_may_be_dead():
    bed = bed_of({"registers": {"power": {"register": 7, "address": "127.0.0.3"}}}, start=False)
    list(bed.world.modules.modules.values())[1].faults.is_down = True
    bed.world.start("main")
    bed.run(0.3)
    assert_obeys(bed)


# RTU


def line_of(units, baud, keys=None, **options):
    points = [SERIAL | {"baud": baud, "unit": unit} | (keys or {}) for unit in range(1, units + 1)]
    (time,) = line_times(bed_of(*points, start=False).world.versions.newest, as_written).values()
    return bed_of(*points, lease=max(0.2, time.lease), tmax=12, **options)


@meets("S4")
@pytest.mark.parametrize(("units", "baud"), [(1, 9600), (4, 9600), (8, 19200), (3, 115200)])
@pytest.mark.parametrize("keys", [None, in_registers()], ids=["coils", "registers"])
@pytest.mark.parametrize("glitch", [Glitch.LOST, Glitch.UNHEARD, Glitch.BUSY])
@pytest.mark.parametrize("after", [0, 0.05, 0.13, 0.3])
@pytest.mark.exhaustive
def test_the_lease_that_check_asks_for_carries_the_line(units, baud, keys, glitch, after):
    bed = line_of(units, baud, keys)
    for name in bed.world.signallers:
        bed.command("right", then=0, point=name)
    bed.run(after)
    bed.world.modules.glitch("W1/PM1", glitch)
    bed.run(6)
    assert [bed.heard(name)[-1] for name in bed.world.signallers] == ["right"] * units


@meets("S4")
def test_a_dead_unit_takes_no_other_on_its_line_down():
    bed = line_of(3, 19200)
    bed.world.monitors["W2"].disturb("its unit is dead", bed.world.timeline.now)
    bed.module("W2/PM1").faults.silent = True
    assert_obeys(bed)
    assert (bed.status("W2").state, bed.status("W3").state) == ("FALLBACK_MODE", "OPERATIONAL")
    bed.module("W2/PM1").faults.silent = False
    bed.run(1)
    bed.world.reset("W2")
    bed.run(1)
    assert bed.status("W2").state == "OPERATIONAL"


@meets("S1")
@pytest.mark.parametrize("after", range(0, 100, 5))
def test_a_late_reply_is_never_taken_for_the_answer_to_another_request(after):
    """Outputs and inputs have replies of one shape here, and the outputs' would read as Right."""
    bed = bed_of(in_registers() | {"protocol": "rtu-over-tcp", "debounce": 0}, lease=1)
    module = bed.module()
    module.registers = {9000: 0}
    bed.run(after / 1000)
    reply = module.reply

    def slow_once(pdu, now):
        module.reply, module.faults.delay = reply, 130 * MS
        bed.world.timeline.at(now + 1, lambda: setattr(module.faults, "delay", 0))
        return reply(pdu, now)

    module.reply = slow_once
    bed.run(2)
    assert (bed.heard(), bed.state) == ([], "OPERATIONAL")
    assert bed.status().machines["PM1"].device_errors == 1


@meets("S3")
def test_a_cut_on_an_rtu_line_does_not_wait_for_a_reply_that_was_lost():
    bed = running(wiring="rtu", timeout=3, supervision="lease = 5")
    bed.run(TMAX - 0.13)
    bed.module().faults.lost_replies = 1
    bed.run(0.1)
    assert run_time(bed) < TMAX + 0.035


@meets("S3")
@pytest.mark.parametrize("after", range(20, 120, 10))
def test_a_cut_that_follows_a_neighbours_in_one_register_does_not_read_it_again(after):
    bed = bed_of(in_registers(), in_registers(2))
    for point in ("W1", "W2"):
        bed.world.inject(f"{point}/PM1", FieldFault.OBSTRUCT)
        bed.command("right", then=0.15, point=point)
    bed.world.modules.slow_down("W1/PM1", 82 * MS)
    bed.world.kill("W2/PM1")
    bed.run(after / 1000)
    began = bed.now
    bed.world.kill("W1/PM1")
    bed.run(1)
    assert bed.machines[0].switchings[1][0] / SECOND - began < 2.5 * 0.082


@meets("S3")
@pytest.mark.parametrize("delay", [102, 110, 130])
@pytest.mark.parametrize("down", range(250, 350, 20))
def test_requests_do_not_pile_up_ahead_of_a_cut_on_a_unit_slower_than_its_timeout(delay, down):
    bed = bed_of(PLAIN | {"protocol": "rtu-over-tcp"})
    bed.world.modules.slow_down("W1/PM1", delay * MS)
    bed.run(0.5)
    bed.world.modules.restart("W1/PM1", down * MS, comes_back_on=Side.RIGHT)
    bed.run(2)
    assert bed.runs(1) == ["right"]
    assert run_time(bed) < 0.05 + 4.2 * delay / 1000  # redial, two markers, a reading and the cut


@meets("S3")
@pytest.mark.parametrize("lost", [1, 2, 3, 5])
def test_a_unit_that_loses_requests_is_not_taken_for_a_slow_one(lost):
    bed = bed_of(PLAIN | {"protocol": "rtu-over-tcp"})
    bed.world.modules.restart("W1/PM1", 300 * MS, comes_back_on=Side.RIGHT)
    bed.module().faults.lost_requests = lost
    bed.run(2)
    assert run_time(bed) < 0.06 + 0.1 * lost  # redial, and a timeout for each


@meets("S3")
@pytest.mark.parametrize("glitch", [Glitch.UNHEARD, Glitch.LOST])
@pytest.mark.parametrize("side", Side)
@pytest.mark.parametrize("keys", [{}, {"protocol": "rtu-over-tcp"}, {"coils": bits(9)}], ids=str)
def test_a_hung_owners_successor_does_not_wait_long_for_a_lost_request(keys, side, glitch):
    bed = bed_of(keys)
    bed.world.modules.restart("W1/PM1", 300 * MS, comes_back_on=side)
    bed.run(0.295)
    bed.world.modules.glitch("W1/PM1", glitch)
    bed.world.kill_owner("W1/PM1", hang=True)
    bed.run(1)
    assert 0.19 < run_time(bed) < 0.24


# Profiles


def test_each_profile_has_a_stand_in():
    assert set(built_in()) == set(OF_PROFILE)


@meets("S4", "S6")
@pytest.mark.parametrize(
    ("profile", "watchdog"),
    [
        ("wago-750", 0.5),
        ("wago-pfc", 0.5),
        ("beckhoff-bk9000", 1),
        ("adam-6000", 1),
        ("moxa-e1200", 1),
    ],
)
def test_a_profiles_watchdog_stops_a_dead_nodes_motor_and_lets_the_point_come_back(
    profile, watchdog
):
    bed = bed_of({"profile": profile}, tmax=12)
    assert_obeys(bed)
    bed.world.monitors["W1"].watchdog = 2 * SECOND
    for downtime in (1.5, 0.1):  # it expires; it is still running when the node is back
        bed.fault(1, "obstruct")
        bed.command("right", then=0.2)
        bed.world.kill_node("main")
        bed.run(min(downtime, watchdog + 0.01))
        assert bed.still == (downtime > watchdog)
        bed.run(downtime)
        bed.world.start("main")
        bed.fault(1, "clear", then=0.5)
        bed.reset()
        assert_obeys(bed)


@pytest.mark.parametrize("profile", built_in())
def test_a_profile_survives_a_restart_of_its_module_and_of_an_actor(profile):
    bed = bed_of({"profile": profile})
    bed.world.modules.restart("W1/PM1", 300 * MS)
    bed.run(1)
    bed.world.kill("W1/PM1")
    bed.run(0.5)
    bed.reset()
    assert_obeys(bed)


def test_a_wago_that_runs_with_another_time_is_set_right():
    bed = bed_of({"profile": "wago-750"}, start=False)
    for register, value in ((0x1000, 600), (0x1001, 0xFFFF), (0x1003, 1)):
        bed.module().answer(Request(Function.WRITE_REGISTER, register, value), 0)
    bed.world.start("main")
    bed.run(0.3)
    assert bed.module().watchdog.expires_at <= bed.world.timeline.now + 500 * MS


def test_only_a_step_that_may_be_refused_is_forgiven_at_the_first_start():
    for may_be_refused, state in ((True, "OPERATIONAL"), (False, "BOOTING")):
        arm = [
            {"coil": 7, "value": True, "may_be_refused": may_be_refused},
            {"register": 1, "value": 1},
        ]
        config = station(1)
        bed = Bed(config, wired=on_modbus(config, watchdog={"arm": arm}), nodes=[])
        answer = bed.module().answer
        bed.module().answer = lambda r, now, answer=answer: 3 if r == (5, 7, 1) else answer(r, now)
        bed.world.start("main")
        bed.run(0.5)
        assert bed.state == state
