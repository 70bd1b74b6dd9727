"""From the actors' notes to one event for each movement, in virtual time and on Modbus."""

import itertools

import msgspec
import pytest

from actors.drivers.sim.blades import FieldFault
from actors.drivers.sim.driver import SimulatedMachine
from actors.drivers.sim.settings import SimSettings
from actors.samples import Load
from actors.turns import Recorder, Stroke, Turning
from pointsman.maintenance.turns import Assembler, Pending
from supervisor.node.requests import Event
from tests.bed import TMAX, Bed, baseline4, on_modbus, station, travel
from transport.durations import MS, SECOND
from transport.sci.telegrams import Side


def turns_of(bed, reorder=list, clock=lambda at, source: at):
    assembler, numbers = Assembler(bed.world.station), itertools.count(1)
    marked = [(at, source, note) for at, source, note in bed.world.notes if note.mark]
    boot = next(note.mark.boot for *_, note in marked if isinstance(note.mark, Stroke))
    for at, source, note in reorder(marked):
        event = Event(0, clock(at / SECOND, source), source, note.topic, note.text, boot, note.mark)
        assembler.take(event, next(numbers) if isinstance(note.mark, Turning) else None, 0)
    return assembler.finished(1000)


@pytest.mark.meets("Eu.P.1412", "Eu.P.1407")
@pytest.mark.parametrize("reorder", [list, lambda notes: sorted(notes, key=lambda n: n[1])])
def test_each_movement_is_one_turn_whichever_node_is_heard_first(reorder):
    bed = Bed(station(spread=True))
    bed.world.delay("main", "io2", 15 * MS)
    started = bed.now
    bed.command("right", then=0.5)
    bed.command("left", then=0.1)
    bed.command("right", then=0.5)
    bed.fault(2, "obstruct")
    bed.command("left", then=TMAX + 0.1)
    bed.command("right", then=0.1)
    bed.reset()
    turns = turns_of(bed, reorder)
    assert [turn.outcome for turn in turns] == [
        "arrived",
        "reversed",
        "arrived",
        "timeout",
        "stopped",
    ]
    assert [turn.turn_time for turn in turns[:4]] == pytest.approx(
        [travel(2) + 0.015, 0.115, 0.115, TMAX + 0.015], abs=0.003
    )
    assert not any(turn.lost_drive_voltage for turn in turns)
    assert turns[0].started == pytest.approx(started, abs=0.002)
    assert [motor.delay for motor in turns[0].motors] == pytest.approx([0, 0.015], abs=0.002)


@pytest.mark.parametrize("step", [-3600, -0.2, 3600])
@pytest.mark.parametrize("spread", [False, True])
def test_a_clock_that_is_set_between_two_arrivals_changes_no_time_of_the_turn(step, spread):
    bed = Bed(station(spread=spread))
    set_at = bed.now + (travel(1) + travel(2)) / 2
    bed.command("right", then=0.5)
    (turn,) = turns_of(bed, clock=lambda at, _: at + step if at > set_at else at)
    assert turn == turns_of(bed)[0]
    assert turn.turn_time == pytest.approx(travel(2), abs=0.003)


def test_a_host_whose_clock_is_an_hour_out_does_not_lengthen_the_turn():
    bed = Bed(station(spread=True))
    bed.command("right", then=0.5)
    (turn,) = turns_of(bed, clock=lambda at, source: at - 3600 if source == "W1/PM2" else at)
    assert turn.turn_time == pytest.approx(travel(2), abs=0.003)


def test_a_turn_that_an_earlier_release_left_open_is_finished():
    stored = """[
        [[7, 100.0, "W1/supervisor", "movement", "moving to right", 5,
          ["Turning", "right", false, [1, 1]]], 3],
        [[9, 100.5, "W1/PM1", "movement", "", 5, ["Stroke", 5, 1, 400000, {}]], null]
    ]"""
    assembler = Assembler(station())
    for event, number in msgspec.json.decode(stored, type=Pending):
        assembler.take(event, number, 0)
    (turn,) = assembler.finished(1000)
    assert (turn.number, turn.started, turn.turn_time) == (3, 100.1, 0.4)


def simulated_curve(fault=None):
    now = 0
    machine = SimulatedMachine(SimSettings(travel=3), lambda: now)
    if fault:
        machine.inject(fault)
    driver = machine.open()
    driver.drive(Side.RIGHT)
    now = (5 if fault else 3) * SECOND - 1
    driver.drive(None)
    return [load.current_l1 for load in driver.curve()]


def test_the_simulated_machine_shows_inrush_run_lock_and_slip():
    free, blocked = simulated_curve(), simulated_curve(FieldFault.OBSTRUCT)
    assert len(free) == 75
    inrush, run, lock = free[0], free[37], free[67]
    assert inrush > 3 * run > 2 * lock > 2.3 * run
    assert min(blocked[80:]) > 1.4 * run
    assert set(simulated_curve(FieldFault.NO_VOLTAGE)) == {0}


def test_a_driver_that_measures_nothing_gives_no_curve_and_a_missed_sample_no_value():
    assert Recorder(1, 1, 0, tracks=0).finish(SECOND).curves == {}
    recorder = Recorder(1, 1, 0, tracks=1)
    for now in (0, 10, 41, 125):
        recorder.add(Load(power=700), now * MS)
    curves = recorder.finish(SECOND).curves
    assert list(curves) == ["power"]
    assert str(memoryview(curves["power"]).cast("f").tolist()) == "[700.0, 700.0, nan, 700.0]"


def test_modbus_reads_the_current_from_input_registers():
    config = station(n=1)
    registers = {"current_l2": 30, "power": 33, "current_scale": -0.001}
    bed = Bed(config, wired=on_modbus(config, registers=registers))
    bed.command("right", then=0.5)
    [motor] = turns_of(bed)[0].motors
    assert list(motor.curves) == ["current_l2", "power"]
    assert len(motor.curves["power"]) in (8, 9)
    for current, power in zip(*motor.curves.values(), strict=True):
        assert 1 < current < 5
        assert power == pytest.approx(current / 0.96 * 230 * 2.99, rel=0.01)


def test_a_turn_knows_that_a_loss_of_drive_voltage_stopped_it():
    bed = Bed(baseline4(observe_ability=True))
    bed.command("right", then=0.1)
    bed.fault(2, "no-voltage")
    bed.run(0.5)
    (turn,) = turns_of(bed)
    assert (turn.outcome, turn.lost_drive_voltage) == ("stopped", True)
