"""Where the specification is silent or unsafe: docs/specification.md. R16 is with the config."""

import itertools

import pytest

from actors.machine import detection_of
from actors.messages import Detection
from actors.samples import Inputs
from supervisor.aggregation import aggregate
from supervisor.profiles import PROFILES
from tests.bed import STEP, TMAX, Bed, station, travel
from transport.sci.telegrams import Side

meets = pytest.mark.meets
NONE = "no_end_position"
REDRIVING = "007000"


def thrown_right(n=2, im=REDRIVING):
    bed = Bed(station(n, im))
    bed.command("right", then=0.7)
    assert bed.heard() == [NONE, "right"]
    return bed


@meets("R1")
def test_r1_trailing_withdraws_the_position_and_starts_no_redrive():
    bed = thrown_right()
    bed.fault(2, "trail", then=2 * TMAX)
    assert (bed.heard(), bed.runs(1), bed.runs(2)) == ([NONE], ["right"], ["right"])


@meets("Eu.P.4559", "R2")
@pytest.mark.parametrize("spread", [False, True])
def test_r2_contradictory_contacts_lead_to_fallback(spread):
    bed = Bed(station(spread=spread))
    bed.fault(2, "contradict")
    assert bed.heard() == [NONE, "closed"]
    assert (bed.state, bed.status().reason) == (
        "FALLBACK_MODE",
        "W1/PM2 detects both end positions",
    )
    bed.reset()
    assert (bed.state, bed.heard()) == ("FALLBACK_MODE", [])
    bed.fault(2, "clear")
    bed.reset()
    assert bed.heard() == ["left"]


@meets("R3")
@pytest.mark.parametrize("faults", [("trail", "lose-detection"), ("lose-detection", "trail")])
def test_r3_the_order_of_reports_does_not_matter(faults):
    bed = Bed(station())
    for index, fault in enumerate(faults, 1):
        bed.fault(index, fault)
    assert bed.heard()[-1] == "trailed"


@meets("Eu.P.4555", "R4", "Eu.P.950", "S1")
@pytest.mark.parametrize("im", PROFILES)
def test_r4_an_end_position_needs_every_machine(im):
    for detections in itertools.product([*Detection, None], repeat=3):
        position = aggregate(detections, PROFILES[im])
        for side in ("left", "right"):
            assert (position == side) == (detections == (side,) * 3)


@meets("R4", "Eu.P.950")
def test_sixteen_machines_give_one_position():
    bed = Bed(station(16, "008500"))
    bed.command("right", then=travel(15) + STEP)
    assert bed.heard() == [NONE]
    bed.run(0.02)
    assert bed.heard() == ["right"]


@meets("R5")
def test_r5_a_machine_at_the_target_is_not_powered():
    bed = Bed(station())
    bed.fault(2, "stuck")
    bed.command("right", then=2 * TMAX)
    bed.command("left", then=TMAX)
    assert (bed.runs(1), bed.runs(2)) == (["right", "left"], ["right"])
    assert bed.heard() == [NONE, "timeout", "left"]


@meets("R5")
def test_r5_a_machine_that_loses_the_target_gets_the_time_that_remains():
    bed = Bed(station())
    bed.fault(2, "obstruct")
    started = bed.now
    bed.command("right", then=0.6)
    assert bed.motors == [None, "right"]
    bed.fault(1, "lose-detection")
    bed.run_to(started + TMAX - STEP)
    assert bed.motors == ["right", "right"]
    bed.run(2 * STEP)
    assert (bed.still, bed.heard()) == (True, [NONE, "timeout"])


@meets("R6")
def test_r6_a_reversal_of_blades_that_never_left_is_answered_once():
    bed = Bed(station())
    bed.fault(None, "stuck")
    bed.command("right", then=0.2)
    bed.command("left", then=2 * TMAX)
    assert (bed.heard(), bed.runs(1)) == (["left"], ["right"])


@meets("R6")
def test_r6_detection_from_before_the_newest_order_proves_nothing():
    bed = Bed(station(1, spread=True))
    bed.world.delay("io1", "main", 60_000)
    bed.command("right", then=0.04)  # the blades have left, and the news is on its way
    bed.command("left")
    assert bed.heard() == []
    bed.run(TMAX)
    assert bed.heard() == [NONE, "left"]


@meets("R7")
def test_r7_a_repeated_command_leaves_tmax_running():
    bed = Bed(station())
    bed.fault(1, "obstruct")
    bed.command("right", then=TMAX / 2)
    bed.command("right", then=TMAX / 2 + STEP)
    assert (bed.still, bed.heard()) == (True, [NONE, "timeout"])


@meets("R8")
def test_r8_a_command_for_the_present_position_arms_redrive():
    bed = Bed(station(2, REDRIVING))
    bed.command("left")
    assert (bed.heard(), bed.never_powered) == (["left"], True)
    bed.fault(1, "creep", then=TMAX)
    assert (bed.heard(), bed.runs(1), bed.runs(2)) == ([NONE, "left"], ["left"], [])


@meets("R9")
def test_r9_no_redrive_without_a_connection_nor_once_it_is_back():
    bed = thrown_right()
    bed.hang_up()
    bed.fault(1, "creep", then=TMAX)
    bed.connect()
    bed.run(TMAX)
    assert (bed.heard(), bed.runs(1)) == (["closed", NONE], ["right"])


@meets("R9", "S5")
def test_r9_booting_forgets_the_last_command():
    bed = thrown_right()
    bed.reset()
    bed.fault(1, "creep", then=TMAX)
    assert (bed.heard(), bed.runs(1)) == (["closed", "right", NONE], ["right"])


@meets("R9")
def test_r9_each_loss_gets_one_attempt():
    bed = thrown_right()
    for losses in (1, 2):
        bed.fault(1, "lose-detection", then=3 * TMAX)
        assert len(bed.runs(1)) == 1 + losses
        bed.fault(1, "clear")


@meets("R10")
def test_r10_a_timeout_while_disconnected_is_not_sent_later():
    bed = Bed(station())
    bed.fault(1, "obstruct")
    bed.command("right", then=0.1)
    bed.hang_up(then=TMAX)
    assert bed.still
    bed.connect()
    assert bed.heard() == [NONE, "closed", NONE]


@meets("R12")
def test_r12_a_command_drives_a_trailed_point():
    bed = Bed(station())
    bed.fault(1, "trail")
    bed.command("left", then=TMAX)
    assert (bed.heard(), bed.runs(1), bed.runs(2)) == (["trailed", NONE, "left"], ["left"], [])


@meets("R13")
def test_r13_left_may_turn_straight_into_right():
    bed = Bed(station(1))
    machine = bed.machines[0]
    machine.blades.locked = Side.RIGHT
    machine.observe()
    bed.world.notify_inputs(machine.name)
    bed.run()
    assert bed.heard() == ["right"]


@meets("R14")
@pytest.mark.parametrize("trailed", [1, 2])
def test_r14_trailing_stops_a_redrive_and_disarms_it(trailed):
    bed = thrown_right()
    bed.fault(1, "lose-detection")
    assert bed.motors == ["right", None]
    bed.fault(trailed, "trail")
    assert bed.still
    bed.fault(None, "clear", then=STEP)
    bed.fault(1, "creep", then=TMAX)
    assert bed.runs(1) == ["right", "right"]


@meets("R14")
def test_r14_trailing_stops_a_driving_again_and_not_the_commanded_machines():
    bed = Bed(station())
    bed.fault(2, "obstruct")
    bed.command("right", then=0.5)
    bed.fault(1, "lose-detection")
    assert bed.motors == ["right", "right"]
    bed.fault(1, "trail")
    assert bed.motors == [None, "right"]


@meets("R15")
@pytest.mark.parametrize(
    ("left", "right", "trailed", "detection"),
    [
        (True, True, True, "error"),
        (True, True, False, "error"),
        (True, False, True, "trailed"),
        (False, True, True, "trailed"),
        (False, False, True, "trailed"),
        (True, False, False, "left"),
        (False, True, False, "right"),
        (False, False, False, NONE),
    ],
)
def test_r15_error_outranks_trailed_which_outranks_an_end_position(left, right, trailed, detection):
    assert detection_of(Inputs(left, right, trailed)) == detection


@meets("Eu.P.4596", "Eu.P.4623", "R3", "R13")
@pytest.mark.parametrize(
    ("old", "new"), list(itertools.permutations(["left", "right", NONE, "trailed"], 2))
)
def test_every_position_is_reported_after_booting_and_after_every_other(old, new):
    bed = Bed(station(1), nodes=[])
    machine = bed.machines[0]

    def detect(position):
        machine.blades.inputs = lambda now: Inputs(
            *(position == each for each in ("left", "right", "trailed"))
        )
        machine.observe()
        bed.world.notify_inputs(machine.name)

    detect(old)
    bed.world.start("main")
    bed.run(0.25)
    detect(new)
    bed.run()
    assert bed.heard() == [old, new]
