"""Dead time, debounce, start delay and detectors, on whole points in virtual time."""

import pytest
import tomli_w

from supervisor.config.loading import parse
from supervisor.config.text import parse_tables
from tests.bed import TMAX, Bed, on_modbus, station, travel
from transport.durations import SECOND

meets = pytest.mark.meets
NETWORK_RAIL = "007000"


@pytest.fixture(params=["sim", "modbus"])
def bed_with(request):
    def make(*machines, im="008000"):
        tables = parse_tables(station(len(machines), im).text)
        for table, keys in zip(tables["points"]["W1"]["machines"].values(), machines, strict=True):
            table |= keys
        config = parse(tomli_w.dumps(tables))
        return Bed(config, wired=on_modbus(config) if request.param == "modbus" else None)

    make.driver = request.param
    return make


def times(bed, index=1):
    return [at / SECOND for at, _ in bed.machines[index - 1].switchings]


@meets("S3")
def test_real_outputs_rest_a_tenth_of_a_second_between_two_directions(bed_with):
    bed = bed_with({})
    bed.command("right", then=0.1)
    bed.command("left", then=TMAX)
    _, off, on, _ = times(bed)
    assert on - off == pytest.approx(0.1 if bed_with.driver == "modbus" else 0, abs=0.005)
    assert bed.heard()[-1] == "left"


@meets("S3")
@pytest.mark.parametrize("ending", ["arrival", "reset", "crash"])
def test_the_dead_time_holds_however_the_last_run_ended(bed_with, ending):
    bed = bed_with({"dead_time": 0.5})
    bed.run(0.5)
    bed.command("right", then=travel(1) + 0.05 if ending == "arrival" else 0.1)
    if ending == "crash":
        bed.world.kill("W1/PM1")
        bed.run()
    if ending != "arrival":
        bed.reset()
    bed.command("left", then=TMAX)
    _, off, on, _ = times(bed)
    assert 0.5 <= on - off < 0.53


def test_the_same_direction_again_needs_no_dead_time(bed_with):
    bed = bed_with({"dead_time": 0.2})
    bed.command("right", then=0.1)
    bed.command("left", then=0.05)
    bed.command("right")
    assert bed.runs(1) == ["right", "right"]


@meets("S1")
@pytest.mark.parametrize("debounce", [0.02, 0.08, 0.3])
@pytest.mark.parametrize("im", ["008000", NETWORK_RAIL])
def test_chatter_on_arrival_gives_one_report_and_no_pulse(bed_with, debounce, im):
    bed = bed_with({"debounce": debounce}, im=im)
    bed.run(0.3)
    bed.heard()
    bed.fault(1, "chatter")
    bed.command("right", then=TMAX)
    assert (bed.heard(), bed.runs(1)) == (["no_end_position", "right"], ["right"])
    on, off = times(bed)
    assert off - on < travel(1) + 0.045 + 0.05 + 0.015


def test_without_debounce_the_same_chatter_is_reported(bed_with):
    bed = bed_with({"debounce": 0})
    bed.fault(1, "chatter")
    bed.command("right", then=TMAX)
    assert bed.heard() == ["no_end_position", "right"] * 2


@meets("S1")
def test_the_loss_of_a_position_is_not_debounced(bed_with):
    bed = bed_with({"debounce": 0.1})
    assert bed.greeting == ["left"]
    bed.fault(1, "lose-detection", then=0.012)
    assert bed.heard() == ["no_end_position"]


@meets("S1")
def test_a_position_that_nobody_has_watched_must_hold_again(bed_with):
    bed = bed_with({"debounce": 0.1})
    bed.world.freeze("main", SECOND)
    bed.fault(1, "lose-detection", then=0.99)
    bed.fault(1, "clear", then=0.02)
    bed.heard()
    bed.world.reset("W1")
    bed.run(0.09)
    assert bed.state == "BOOTING"
    bed.run(0.25)
    assert bed.heard()[-1] == "left"


def test_a_contact_that_is_back_but_has_yet_to_hold_starts_no_motor(bed_with):
    bed = bed_with({"debounce": 0.1})
    bed.fault(1, "lose-detection", then=0.02)
    bed.fault(1, "clear", then=0.02)
    bed.command("left", then=0.2)
    assert (bed.heard(), bed.never_powered) == (["no_end_position", "left"], True)


def test_machines_start_one_after_the_other(bed_with):
    bed = bed_with({}, {"start_delay": 0.2}, {"start_delay": 0.4})
    began = bed.now
    bed.command("right", then=TMAX)
    starts = [times(bed, index)[0] - began for index in (1, 2, 3)]
    assert starts == pytest.approx([0, 0.2, 0.4], abs=0.005)
    assert bed.heard() == ["no_end_position", "right"]


@meets("S3")
def test_the_start_delay_is_within_the_one_tmax(bed_with):
    bed = bed_with({}, {"start_delay": 0.9})
    began = bed.now
    bed.command("right", then=2 * TMAX)
    assert times(bed, 2) == pytest.approx([began + 0.9, began + TMAX], abs=0.005)
    assert bed.heard() == ["no_end_position", "timeout"]


@meets("S2", "S5")
@pytest.mark.parametrize("ending", ["reversal", "reset", "crash", "supply"])
def test_a_delayed_start_never_outlives_its_command(bed_with, ending):
    bed = bed_with({}, {"start_delay": 0.5})
    bed.command("right", then=0.1)
    {
        "reversal": lambda: bed.command("left"),
        "reset": bed.reset,
        "crash": lambda: bed.world.kill("W1/supervisor"),
        "supply": lambda: bed.world.supply("W1", on=False),
    }[ending]()
    bed.run(2 * TMAX)
    assert (bed.runs(1)[0], bed.runs(2)) == ("right", [])


@meets("S1")
def test_a_detector_counts_towards_the_position_and_has_no_motor(bed_with):
    bed = bed_with({}, {"drives": False})
    bed.command("right", then=0.1)
    assert [each.motor for each in bed.status().machines.values()] == ["right", None]
    bed.run(TMAX)
    assert bed.heard() == ["no_end_position", "right"]
    assert {source for _, source, note in bed.world.notes if hasattr(note.mark, "curves")} == {
        "W1/PM1"
    }
    bed.fault(2, "lose-detection", then=0.02)
    bed.command("left", then=TMAX + 0.1)
    assert bed.heard() == ["no_end_position", "timeout"]


def test_a_simulated_machine_that_arrives_while_its_actor_is_paused_is_stopped():
    text = station(n=1, supervision="lease = 2").text
    bed = Bed(parse(text.replace(f"travel = {travel(1)}", "travel = 0.02")))
    actor = bed.actor("W1/PM1")
    snapshot = actor.snapshot

    def pause_once_the_motor_runs():
        if not bed.still:
            del actor.snapshot
            actor.node.dispatcher.threads.sleep(SECOND * 7 // 100)
        return snapshot()

    actor.snapshot = pause_once_the_motor_runs
    bed.command("right", then=0.5)
    assert (bed.heard()[-1:], bed.still) == (["right"], True)
