"""What a point of Baseline 4 does with its machines."""

import itertools

import pytest
import tomli_w

from actors.messages import Detection
from pointsman.lab.testbed.signaller import Ending
from supervisor.aggregation import aggregate, degradation
from supervisor.config.loading import parse
from supervisor.config.text import parse_tables
from tests.bed import TMAX, Bed, baseline4, on_modbus, travel
from transport.sci.telegrams import Position

meets = pytest.mark.meets
MOVING, FAILED = "no_end_position", "Msg_Movement_Failed"
ABLE, UNABLE = "Msg_Ability_To_Move_Point able", "Msg_Ability_To_Move_Point unable"


@pytest.mark.parametrize("n", [2, 3, 4])
def test_position_and_degraded_position_for_every_state_of_the_machines(n):
    states = [each for each in Detection if each is not Detection.ERROR]
    for seen, count in itertools.product(itertools.product(states, repeat=n), range(1, n + 1)):
        crucial, others = seen[:count], seen[count:]
        due = ("unintended" if "trailed" in seen else MOVING), "not_degraded"
        for side, opposite in (("left", "right"), ("right", "left")):
            if {*seen} == {side}:
                due = side, "not_degraded"
            elif {*crucial} == {side} and opposite not in others:
                due = due[0], side
        position = aggregate(seen, Position.UNINTENDED)
        assert position == due[0]
        assert degradation(position, crucial, others) == (due[1] if others else "not_applicable")


@meets("S1")
def test_the_crucial_machine_arrives_first_and_gives_a_degraded_position():
    bed = Bed(baseline4(non_crucial=[2]))
    assert bed.greeting == ["left, not degraded"]
    bed.command("right", then=0.5)
    assert bed.heard()[-3:] == [
        f"{MOVING}, not degraded",
        f"{MOVING}, degraded right",
        "right, not degraded",
    ]


@meets("S1")
def test_the_degraded_position_follows_present_detection():
    bed = Bed(baseline4(non_crucial=[2]))
    for index, fault, report in [
        (2, "lose-detection", f"{MOVING}, degraded left"),
        (2, "trail", "unintended, degraded left"),
        (1, "lose-detection", "unintended, not degraded"),
        (2, "clear", f"{MOVING}, not degraded"),
        (1, "clear", "left, not degraded"),
    ]:
        bed.fault(index, fault)
        assert bed.heard() == [report]


@pytest.mark.parametrize(
    ("keys", "report"),
    [
        ({}, "unintended"),
        ({"unintended_position": False}, MOVING),
        ({"im": "SBB"}, MOVING),
        ({"im": "SBB", "unintended_position": True}, "unintended"),
    ],
)
def test_the_key_or_else_the_manager_says_whether_unintended_is_reported(keys, report):
    bed = Bed(baseline4(**keys))
    bed.fault(1, "trail")
    assert bed.heard() == [report]


@meets("PDI.130")
def test_a_command_for_the_position_held_gets_no_answer_and_does_not_arm_redrive():
    bed = Bed(baseline4(redrive=True))
    bed.command("left", then=2)
    assert bed.heard() == []
    bed.fault(1, "creep", then=1)
    assert (bed.heard(), bed.never_powered) == ([MOVING], True)


@meets("PDI.130")
def test_a_reversal_before_the_blades_leave_is_silent():
    bed = Bed(baseline4())
    bed.command("right", then=0.003)
    bed.command("left", then=2)
    assert (bed.heard(), bed.still, bed.runs(1)) == ([], True, ["right"])


def test_a_reversal_restarts_the_timer_and_a_repeat_does_not():
    bed = Bed(baseline4(im="Network Rail"))  # a manager without Msg_Timeout
    bed.command("right", then=0.2)
    bed.fault(1, "stuck", then=0)
    bed.command("left", then=TMAX - 0.1)
    bed.command("left", then=0.09)
    assert bed.heard() == [MOVING]
    bed.run(0.02)
    assert (bed.heard(), bed.still) == ([FAILED], True)


def test_a_failure_that_falls_due_without_a_connection_is_not_sent_later():
    bed = Bed(baseline4())
    bed.fault(1, "obstruct")
    bed.command("right", then=0.1)
    bed.world.end_connection("W1", Ending.CLOSE)
    bed.run(TMAX)
    bed.signaller.resume()
    bed.run()
    assert bed.heard() == [MOVING, "closed", MOVING]


@pytest.mark.parametrize("how", [Ending.CLOSE, Ending.BAD_TELEGRAM])
def test_a_movement_outlasts_a_close_or_a_reset_of_the_connection(how):
    bed = Bed(baseline4())
    bed.command("right", then=0.1)
    bed.world.end_connection("W1", how)
    bed.run(0.5)
    bed.signaller.resume()
    bed.run()
    assert bed.heard() == [MOVING, "closed", "right"]


@meets("S2")
def test_a_release_stops_the_movement_for_good():
    bed = Bed(baseline4(redrive=True))
    bed.command("right", then=0.1)
    bed.world.end_connection("W1", Ending.RELEASE)
    bed.run()
    assert bed.still
    bed.run(3)
    assert (bed.heard(), bed.runs(1)) == ([MOVING, "closed", MOVING], ["right"])


@meets("S2")
def test_a_release_disarms_redrive():
    bed = Bed(baseline4(redrive=True))
    bed.command("right", then=0.5)
    bed.world.end_connection("W1", Ending.RELEASE)
    bed.run(1.1)
    bed.fault(1, "creep", then=1)
    assert (bed.state, bed.runs(1)) == ("OPERATIONAL", ["right"])


@pytest.mark.parametrize(
    ("keys", "fault", "runs"),
    [
        ({"redrive": True}, "creep", 2),
        ({"redrive": True}, "trail", 1),  # R1
        ({"redrive": True, "unintended_position": False}, "trail", 1),
        ({}, "creep", 1),
        ({"im": "Network Rail"}, "creep", 2),
        ({"im": "Network Rail", "redrive": False}, "creep", 1),
    ],
)
def test_redrive_follows_its_key_and_never_works_against_a_train(keys, fault, runs):
    bed = Bed(baseline4(**keys))
    bed.command("right", then=0.5)
    bed.fault(2, fault, then=1)
    assert bed.runs(2) == ["right"] * runs


# Ability to move


@pytest.mark.parametrize("index", [1, 2])
def test_any_driving_machine_makes_the_point_unable_and_each_change_is_sent_once(index):
    bed = Bed(baseline4(3, observe_ability=True, non_crucial=[2]))
    assert bed.greeting == ["left, not degraded", ABLE]
    for each in (index, 3):
        bed.fault(each, "no-voltage")
    assert (bed.heard(), bed.status().is_able) == ([UNABLE], False)
    bed.fault(index, "clear")
    assert bed.heard() == []
    bed.fault(3, "clear")
    assert bed.heard() == [ABLE]


def test_a_detector_has_no_say_in_the_ability():
    bed = Bed(baseline4(observe_ability=True, detectors=[2]))
    bed.fault(2, "no-voltage")
    assert bed.heard() == []


@meets("S2")
def test_a_command_while_unable_is_dropped_and_not_run_later():
    bed = Bed(baseline4(observe_ability=True))
    bed.fault(2, "no-voltage")
    bed.command("right", then=0.1)
    bed.fault(2, "clear", then=2)
    assert (bed.heard(), bed.never_powered) == ([UNABLE, ABLE], True)


def test_becoming_unable_stops_every_machine_with_no_failure():
    config = baseline4(observe_ability=True)
    bed = Bed(config, wired=on_modbus(config))
    bed.command("right", then=0.2)
    bed.fault(2, "no-voltage", then=0.05)
    assert bed.still
    bed.fault(2, "clear", then=2)
    assert (bed.heard(), bed.runs(1)) == ([MOVING, UNABLE, ABLE], ["right"])


@meets("S2")
def test_no_redrive_while_unable_or_against_a_command_that_was_dropped():
    bed = Bed(baseline4(observe_ability=True, redrive=True))
    bed.command("right", then=0.5)
    bed.fault(2, "no-voltage")
    bed.fault(1, "creep", then=0.5)
    bed.fault(1, "clear")
    bed.command("left")
    bed.fault(2, "clear")
    bed.fault(1, "creep", then=0.5)
    assert bed.runs(1) == ["right"]


def test_a_point_that_does_not_observe_its_ability_counts_as_able():
    bed = Bed(baseline4())
    bed.fault(None, "no-voltage")
    bed.command("right", then=TMAX + 0.1)
    assert (bed.greeting, bed.heard(), bed.status().is_able) == (["left"], [FAILED], None)


# Common drive


@meets("S3")
def test_a_common_drive_powers_every_machine_until_all_have_arrived():
    bed = Bed(baseline4(common_drive=True))
    bed.command("right", then=travel(1) + 0.01)
    assert (bed.machines[0].detection, bed.motors) == ("right", ["right", "right"])
    bed.run(0.02)
    assert (bed.heard(), bed.still) == ([MOVING, "right"], True)


@meets("S3")
def test_a_common_drive_powers_a_machine_that_is_there_already_but_not_beyond_tmax():
    bed = Bed(baseline4(common_drive=True))
    bed.fault(2, "obstruct")
    bed.command("right", then=TMAX + 0.01)
    assert (bed.heard(), bed.still) == ([MOVING, FAILED], True)
    bed.fault(2, "clear")
    bed.command("right", then=0.2)
    assert (bed.heard(), bed.runs(1), bed.still) == (["right"], ["right"] * 2, True)


@meets("S4")
def test_a_common_drive_stops_at_its_end_position_when_its_supervisor_hangs():
    bed = Bed(baseline4(common_drive=True))
    bed.command("right", then=travel(1))
    bed.world.kill("W1/supervisor", hang=True)
    bed.run(0.25)
    assert bed.still


@meets("R14")
def test_a_common_drive_stops_when_a_machine_that_has_arrived_is_trailed():
    bed = Bed(baseline4(common_drive=True))
    bed.fault(2, "obstruct")
    bed.command("right", then=0.4)
    bed.fault(1, "trail")
    assert (bed.still, bed.heard()) == (True, [MOVING, "unintended"])


def test_the_test_beds_interlocking_is_resumed_even_if_the_answer_to_its_bad_telegram_is_late():
    bed = Bed(baseline4())
    bed.world.end_connection("W1", Ending.BAD_TELEGRAM)
    bed.signaller.resume()
    bed.run(0.25)
    assert bed.heard() == ["closed", *bed.greeting]


def test_a_contact_that_is_still_being_debounced_withdraws_a_degraded_position():
    tables = parse_tables(baseline4(2, non_crucial=[2]).text)
    tables["points"]["W1"]["machines"]["PM2"] |= {"start": "right", "debounce": 1}
    bed = Bed(parse(tomli_w.dumps(tables)))
    bed.run(1.5)
    bed.fault(2, "lose-detection", then=0.5)
    assert bed.heard()[-1] == "no_end_position, degraded left"
    bed.fault(2, "clear", then=0.25)
    assert bed.heard() == ["no_end_position, not degraded"]
    bed.run(2)
    assert bed.heard() == []
