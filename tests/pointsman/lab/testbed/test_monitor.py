"""The monitor bites: for each rule the product is broken on purpose, and that rule fails."""

from pathlib import Path

import pytest

from actors.machine import MachineCore
from actors.messages import Detection
from pointsman.lab.chaos.layout import BUILT_IN, lay_out
from pointsman.lab.simulation.world import World
from pointsman.lab.testbed.campaign import Campaign
from pointsman.lab.testbed.monitor import Monitor
from supervisor import point
from supervisor.config.loading import load, parse
from supervisor.supervision.node_core import NodeCore
from supervisor.supervision.own_point import OwnPoint
from supervisor.supervision.restarts import Child
from tests.bed import Bed, on_modbus, station
from transport.durations import MS
from transport.sci.telegrams import Position, Side

STATION = lay_out(load(BUILT_IN), Path()).simulated


def believes_the_first_machine(patch):
    aggregate = point.aggregate
    patch.setattr(point, "aggregate", lambda seen, profile: aggregate(seen[:1], profile))


def moves_back_by_itself(patch):
    arrive = point.SupervisorCore._arrive

    def arrive_and_return(core, side):
        return arrive(core, side) + core._order_all(side.opposite, 10**6)

    patch.setattr(point.SupervisorCore, "_arrive", arrive_and_return)


def runs_on_at_the_end_position(patch):
    decide = MachineCore._start_or_stop
    patch.setattr(
        MachineCore,
        "_start_or_stop",
        lambda s, *call, **keys: [] if s.motor else decide(s, *call, **keys),
    )


def overlooks_hung_actors(patch):
    patch.setattr(NodeCore, "_is_current", lambda *_: False)


def recovers_unasked(patch):
    patch.setattr("supervisor.supervision.own_point.HEALTHY_FOR", 100_000)
    patch.setattr(OwnPoint, "_may_recover", lambda _: True)


def never_restarts(patch):
    spawn = Child._spawn

    def spawn_once(child):
        child.due = None
        return [] if child.incarnation else spawn(child)

    patch.setattr(Child, "_spawn", spawn_once)


@pytest.mark.parametrize(
    ("rule", "breakage"),
    [
        ("S1", believes_the_first_machine),
        ("S2", moves_back_by_itself),
        ("S3", runs_on_at_the_end_position),
        ("S4", overlooks_hung_actors),
        ("S5", recovers_unasked),
        ("S6", never_restarts),
    ],
)
@pytest.mark.exhaustive
def test_a_broken_product_fails_its_rule(monkeypatch, rule, breakage):
    breakage(monkeypatch)
    violation = Campaign(World(STATION, 1), 1, sizes=[1]).run(100).violation
    assert violation is not None
    assert violation.rule == rule, violation


@pytest.mark.exhaustive
def test_the_sound_product_passes_the_same_campaign():
    tally = Campaign(World(STATION, 1), 1, sizes=[1]).run(100)
    assert (tally.total, tally.violation) == (100, None)


def test_both_outputs_at_once_and_a_motor_with_no_command_are_found():
    for outputs, rule in (((True, True), "S3"), ((True, False), "S2")):
        monitor = Monitor(station(1).points["W1"], {"W1/PM1": Detection.RIGHT}, 0)
        monitor.outputs("W1/PM1", *outputs, 1)
        assert monitor.violation.rule == rule


@pytest.mark.parametrize(("after", "violated"), [(250_000, False), (250_001, True)])
def test_an_end_position_may_stand_for_250_ms_and_no_longer(after, violated):
    monitor = Monitor(station(1).points["W1"], {"W1/PM1": Detection.LEFT}, 0)
    monitor.reported(Position.LEFT, 0)
    monitor.detects("W1/PM1", Detection.NO_END_POSITION, 1000)
    monitor.check(1000 + after)
    assert (monitor.violation is not None) is violated


@pytest.mark.parametrize("changed_at", [100_000, 210_000])
def test_new_data_excuse_no_failure(changed_at):
    watch = Monitor(station(1).points["W1"], {"W1/PM1": Detection.LEFT}, 0)
    watch.established(0)
    watch.fail("its module is silent", 0)
    watch.change(changed_at)
    watch.link_ended(changed_at)
    watch.established(900_000)
    assert watch.violation.rule == "S5"


@pytest.mark.parametrize(("missed", "rule"), [(0, "S3"), (10_000, "S3"), (25_000, None)])
def test_time_that_the_field_has_missed_counts_towards_the_dead_time(missed, rule):
    config = parse(station(1).text + "dead_time = 0.1\n").points["W1"]
    watch = Monitor(config, {"W1/PM1": Detection.LEFT}, 0)
    watch.commanded(Side.RIGHT, 0)
    watch.outputs("W1/PM1", False, True, 0)
    watch.commanded(Side.LEFT, 10_000)
    watch.outputs("W1/PM1", False, False, 10_000)
    watch.missed(missed)
    watch.outputs("W1/PM1", True, False, 90_000)
    assert (watch.violation and watch.violation.rule) == rule


def test_a_late_timer_of_the_field_does_not_shorten_the_time_that_a_contact_has_held():
    config = station(1)
    bed = Bed(config, wired=on_modbus(config, poll=0.002))
    alarm = bed.machines[0]._alarm
    set_alarm = alarm.set
    alarm.set = lambda when: set_alarm(when + 10 * MS)
    bed.command("right", then=1)
    assert bed.heard() == ["no_end_position", "right"]


def test_an_older_failure_is_not_timed_again_for_a_later_fault():
    bed = Bed(station(1, points=("W1", "W2")))
    bed.world.kill("W2/PM1")
    bed.run(0.1)
    campaign = Campaign(bed.world, 0, (1,), ["link dropped"])
    campaign._episode(1)
    assert campaign.tally.faults["link dropped"] == 1
    assert not campaign.tally.to_safe_state
