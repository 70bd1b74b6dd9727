"""The 25 scenarios of Eu.Doc.36, for every infrastructure manager and n = 1, 2 and 5."""

import functools

import pytest

from pointsman.interlocking.core import Received
from tests.bed import STEP, TMAX, Bed, station, travel

meets = pytest.mark.meets

MANAGERS = ["007000", "007600", "007900", "008000", "008200", "008300", "008400", "008500"]
# Written out from the specification's applicability column, and not taken from our profiles.
WITH_TIMEOUT = {"007600", "007900", "008000", "008200", "008400"}
WITH_TRAILED = {"007600", "007900", "008000", "008200"}
WITH_REDRIVE = {"007000"}

NONE = "no_end_position"
THROW = 0.5

SIZES = [pytest.param(1, marks=pytest.mark.slow), 2, pytest.param(5, marks=pytest.mark.slow)]

pytestmark = [pytest.mark.parametrize("im", MANAGERS), pytest.mark.parametrize("n", SIZES)]
cached_station = functools.cache(station)


def at_left(n, im, **options):
    return Bed(cached_station(n, im), **options)


def each_precondition(n, im, **options):
    """End position, no end position and trailed; each with the position that stands reported."""
    yield at_left(n, im, **options), "left"
    yield Bed(cached_station(n, im, "none"), **options), NONE
    bed = at_left(n, im, **options)
    bed.fault(None, "trail")
    bed.heard()
    yield bed, trailed(im)


def trailed(im):
    return "trailed" if im in WITH_TRAILED else NONE


def leaving(position):
    return [] if position == NONE else [NONE]


def timeout(im):
    return ["timeout"] if im in WITH_TIMEOUT else []


def expect_timeout(bed, started, side):
    bed.run_to(started + TMAX - STEP)
    assert side in bed.motors
    before = bed.heard()
    assert "timeout" not in before
    bed.run(2 * STEP)
    assert bed.still
    return before + bed.heard()


@meets("Eu.P.4712", "Eu.P.4724", "Eu.P.4674", "Eu.P.4684", "SD 1.3.1", "Eu.P.922")
def test_sd_1_3_1_report_status(n, im):
    for bed, position in each_precondition(n, im, connect=False):
        bed.connect()
        assert [str(seen.telegram) for seen in bed.signaller.seen if type(seen) is Received] == [
            "Msg_PDI_Version_Check 1 matches",
            "Msg_Start_Initialisation",
            f"Msg_Point_Position {position}",
            "Msg_Initialisation_Completed",
        ]
        assert bed.state == "OPERATIONAL"


@meets("Eu.P.4727", "Eu.P.4682", "SD 1.3.1")
def test_sd_1_3_1_a_change_while_establishing_is_not_lost(n, im):
    for moment in range(0, 1500, 150):
        bed = at_left(n, im, connect=False)
        bed.signaller.absent = False
        bed.signaller.wake()
        bed.run(moment / 1e6)
        bed.fault(n, "lose-detection")
        assert bed.signaller.core.position == NONE


@meets("Eu.P.4587", "SD 1.4.1", "Eu.P.909")
def test_sd_1_4_1_set_initial_state_of_outputs(n, im):
    bed = at_left(n, im, connect=False, nodes=[])
    for machine in bed.machines:
        machine.blades.motor = "left"  # an output that was left on
    bed.world.start("main")
    bed.run()
    assert bed.state == "INITIALISING"
    assert bed.still


@meets(
    "Eu.P.4655", "Eu.P.4644", "SD 2.1.1", "Eu.P.916", "Eu.P.904", "Eu.P.905", "Eu.P.907", "Eu.P.909"
)
def test_sd_2_1_1_moving_of_the_point(n, im):
    for bed, position in each_precondition(n, im):
        bed.command("right")
        assert bed.motors == ["right"] * n
        bed.run(THROW)
        assert bed.heard() == [*leaving(position), "right"]
        assert bed.still
        bed.command("left", then=2 * TMAX)
        assert bed.heard() == [NONE, "left"]


@meets("Eu.P.4645", "Eu.P.3264", "SD 2.1.2")
def test_sd_2_1_2_reversing_point(n, im):
    for bed, position in each_precondition(n, im):
        bed.command("right", then=0.1)
        assert bed.heard() == leaving(position)
        bed.command("left")
        assert bed.motors == ["left"] * n
        bed.run(2 * TMAX)
        assert bed.heard() == ["left"]


@meets("SD 2.1.2")
def test_sd_2_1_2_a_reversal_restarts_tmax(n, im):
    bed = at_left(n, im)
    bed.command("right", then=0.2)
    bed.fault(None, "stuck")
    reversed_at = bed.now
    bed.command("left")
    assert expect_timeout(bed, reversed_at, "left") == [NONE, *timeout(im)]


@meets("SD 2.1.3")
def test_sd_2_1_3_reversing_as_the_end_position_is_lost(n, im):
    for bed, position in each_precondition(n, im):
        bed.command("right", then=0.021)  # every lock has just opened
        bed.command("left", then=2 * TMAX)
        assert bed.heard() == [*leaving(position), "left"]
        assert [bed.runs(i + 1) for i in range(n)] == [["right", "left"]] * n


@meets("SD 2.1.4")
def test_sd_2_1_4_reversing_as_the_target_is_reached(n, im):
    outcomes = set()
    for offset in range(-600, 1500, 300):
        bed = at_left(n, im)
        bed.command("right", then=travel(n) + offset / 1e6)
        bed.command("left", then=2 * TMAX)
        outcomes.add(tuple(bed.heard()))
    assert outcomes == {(NONE, "left"), (NONE, "right", NONE, "left")}


@meets("SD 2.1.3", "R6")
def test_sd_2_1_3_reversing_before_the_end_position_is_lost(n, im):
    for bed, position in each_precondition(n, im):
        bed.command("right", then=0.002)
        bed.command("left", then=2 * TMAX)
        assert bed.heard() == (["left"] if position == "left" else [*leaving(position), "left"])
        assert bed.still


@meets("SD 2.1.5", "Eu.P.950")
def test_sd_2_1_5_moving_with_n_machines(n, im):
    bed = at_left(n, im)
    started = bed.now
    bed.command("right", then=0.1)
    assert bed.heard() == [NONE]
    for arrived in range(1, n + 1):
        assert bed.heard() == []
        bed.run_to(started + travel(arrived) + STEP)
        assert bed.motors == [None] * arrived + ["right"] * (n - arrived)
    assert bed.heard() == ["right"]


@meets("Eu.P.4632", "SD 2.1.6")
def test_sd_2_1_6_moving_to_the_current_end_position(n, im):
    bed = at_left(n, im)
    bed.command("left", then=2 * TMAX)
    assert bed.heard() == ["left"]
    assert bed.never_powered


@pytest.mark.parametrize(
    "after",
    [
        pytest.param(0.1, marks=meets("SD 2.1.7"), id="sd_2_1_7"),
        pytest.param(0.002, marks=meets("SD 2.1.8"), id="sd_2_1_8"),
    ],
)
def test_a_repeated_command_is_ignored(n, im, after):
    for bed, position in each_precondition(n, im):
        bed.command("right", then=after)
        bed.command("right", then=2 * TMAX)
        assert bed.heard() == [*leaving(position), "right"]
        assert [bed.runs(i + 1) for i in range(n)] == [["right"]] * n


@meets("SD 2.2.1", "S4")
def test_sd_2_2_1_safety_switch_off(n, im):
    bed = at_left(n, im)
    bed.command("right", then=0.1)
    bed.world.kill(f"W1/PM{n}")
    bed.run()
    assert (bed.state, bed.still) == ("FALLBACK_MODE", True)
    bed.run(2 * TMAX)
    assert (bed.state, bed.heard()) == ("FALLBACK_MODE", [NONE, "closed"])


@meets("Eu.P.4719", "Eu.P.4692", "SD 2.2.2")
def test_sd_2_2_2_interrupted_connection(n, im):
    for bed, position in each_precondition(n, im):
        bed.hang_up()
        assert bed.state == "INITIALISING"
        bed.connect()
        assert (bed.state, bed.heard()) == ("OPERATIONAL", ["closed", position])
        assert bed.never_powered


@pytest.mark.parametrize(
    "blocked",
    [
        pytest.param(None, marks=meets("SD 2.2.3", "Eu.P.924"), id="sd_2_2_3"),
        pytest.param(-1, marks=meets("SD 2.2.8"), id="sd_2_2_8"),
    ],
)
def test_timeout_with_position_change(n, im, blocked):
    for bed, position in each_precondition(n, im):
        bed.fault(blocked and n, "obstruct")
        started = bed.now
        bed.command("right")
        assert expect_timeout(bed, started, "right") == [*leaving(position), *timeout(im)]
        assert bed.status().position == NONE


@meets("Eu.P.4642", "Eu.P.3254", "SD 2.2.4", "SD 2.2.9", "R11")
def test_sd_2_2_4_and_2_2_9_timeout_without_position_change(n, im):
    for bed, position in each_precondition(n, im):
        bed.fault(None, "stuck")
        started = bed.now
        bed.command("right")
        assert bed.motors == ["right"] * n
        assert expect_timeout(bed, started, "right") == timeout(im)
        assert bed.status().position == position


@meets("Eu.P.4556", "Eu.P.3263", "SD 2.2.5")
def test_sd_2_2_5_report_no_end_position(n, im):
    for index in {1, n}:
        bed = at_left(n, im)
        bed.fault(index, "lose-detection", then=2 * TMAX)
        assert bed.heard() == [NONE]
        assert bed.never_powered


@meets("SD 2.2.5")
def test_sd_2_2_5_from_the_trailed_position(n, im):
    bed = at_left(n, im)
    bed.fault(n, "trail")
    bed.machines[-1].blades.faults = frozenset()  # the trailed contact opens again
    bed.world.notify_inputs(f"W1/PM{n}")
    bed.run()
    assert bed.heard() == [trailed(im), *leaving(trailed(im))]


@meets("Eu.P.4558", "SD 2.2.6", "Eu.P.906", "R1")
def test_sd_2_2_6_report_trailed_position(n, im):
    for index in {1, n}:
        bed = at_left(n, im)
        bed.fault(index, "trail", then=2 * TMAX)
        assert bed.heard() == [trailed(im)]


@meets("SD 2.2.7")
def test_sd_2_2_7_report_end_position(n, im):
    for fault, position in (("lose-detection", NONE), ("trail", trailed(im))):
        bed = at_left(n, im)
        bed.fault(None, fault)
        for index in range(1, n):
            bed.fault(index, "clear")
        assert bed.heard() == [position]
        bed.fault(n, "clear")
        assert bed.heard() == ["left"]


@meets("Eu.P.4553", "SD 2.2.10")
def test_sd_2_2_10_supply_voltage_out_of_range(n, im):
    bed = at_left(n, im)
    bed.command("right", then=0.1)
    bed.world.supply("W1", on=False)
    bed.run()
    assert (bed.state, bed.still) == ("NO_OPERATING_VOLTAGE", True)
    bed.run(2 * TMAX)
    assert bed.heard() == [NONE, "closed"]
    bed.world.supply("W1", on=True)
    bed.run(TMAX)
    assert (bed.state, bed.heard(), bed.runs(1)) == ("OPERATIONAL", [NONE], ["right"])


@meets("Eu.P.4553", "SD 2.2.11")
def test_sd_2_2_11_reset(n, im):
    bed = at_left(n, im)
    bed.command("right", then=0.1)
    bed.world.reset("W1")
    assert bed.state == "BOOTING"
    bed.run()
    assert (bed.heard(), bed.still) == ([NONE, "closed"], True)
    bed.run(2 * TMAX)
    assert (bed.state, bed.heard(), bed.runs(1)) == ("OPERATIONAL", [NONE], ["right"])


@meets("Eu.P.4562", "SD 2.2.12")
def test_sd_2_2_12_redrive(n, im):
    bed = at_left(n, im)
    bed.command("right", then=THROW)
    bed.heard()
    bed.fault(n, "creep", then=2 * TMAX)
    if im in WITH_REDRIVE:
        assert (bed.heard(), bed.runs(n)) == ([NONE, "right"], ["right", "right"])
    else:
        assert (bed.heard(), bed.runs(n)) == ([NONE], ["right"])


@meets("Eu.P.3265", "SD 2.2.13")
def test_sd_2_2_13_timeout_during_redrive(n, im):
    bed = at_left(n, im)
    bed.command("right", then=THROW)
    bed.heard()
    lost_at = bed.now
    bed.fault(n, "lose-detection")
    if im in WITH_REDRIVE:
        assert expect_timeout(bed, lost_at, "right") == [NONE]
    bed.run(2 * TMAX)
    assert len(bed.runs(n)) == 1 + (im in WITH_REDRIVE)
    assert bed.status().position == NONE


@pytest.mark.parametrize(
    "after",
    [
        pytest.param(0, marks=meets("SD 2.2.14"), id="sd_2_2_14"),
        pytest.param(0.1, marks=meets("SD 2.2.15", "R10"), id="sd_2_2_15"),
    ],
)
def test_a_movement_outlasts_the_connection(n, im, after):
    for bed, position in each_precondition(n, im):
        bed.command("right", then=after)
        bed.hang_up()
        assert (bed.state, bed.motors) == ("INITIALISING", ["right"] * n)
        bed.run(THROW)
        assert (bed.state, bed.status().position, bed.still) == ("INITIALISING", "right", True)
        bed.connect()
        assert bed.heard() == [*(leaving(position) if after else []), "closed", "right"]
