"""A latch stays with the wiring that its point has left, until another point takes that over."""

import pytest

from pointsman.lab.testbed.versions import rewritten
from supervisor.node.requests import Commit, Reset
from supervisor.supervision.latch import StopCause
from tests.bed import Bed, on_modbus, station
from tests.supervisor.supervision.test_handover import ask, stage
from transport.durations import SECOND

meets = pytest.mark.meets


class Rewiring:
    """W1 and W2 on node main. The monitor knows nothing of these changes."""

    def __init__(self, machines=1):
        config = station(machines, points=("W1", "W2"))
        self.bed = Bed(config, wired=on_modbus(config))
        self.world = self.bed.world
        self.version = self.world.versions.newest
        self.left = {}

    def run(self):
        self.world.timeline.run(SECOND)

    def apply(self, edit, withheld=()):
        self.version = rewritten(self.version, lambda tables: edit(tables["points"]))
        self.world.write_file("main", self.version.text)
        stage(self.bed, self.version)
        assert ask(self.bed, Commit(self.version.digest, withheld))
        self.run()

    def fail(self):
        assert self.world.kill("W1/PM1")
        self.run()

    def reset(self, point):
        assert ask(self.bed, Reset(point))
        self.run()

    def restart(self, cause=StopCause.INTERNAL):
        """With no cause, the node crashes."""
        if cause is not None:
            self.world.node("main").stop(cause)
            self.run()
            assert self.world.exit_code("main") == 0
        self.world._kill_node("main")
        assert self.world._start("main")
        self.run()

    def leave(self, points, machine="PM1"):
        self.left[machine] = points["W1"]["machines"][machine]
        points["W1"]["machines"][machine] = {"driver": "sim"}

    def take(self, points, machine="PM1"):
        points["W2"]["machines"][machine] = self.left[machine]

    def hand_on(self, points):
        self.leave(points)
        self.take(points)

    @property
    def latched(self):
        return set(self.world.node("main").core.faults())


@meets("S5")
@pytest.mark.parametrize("has_failed", [False, True])
@pytest.mark.parametrize("cause", [StopCause.INTERNAL, StopCause.OPERATOR, None])
def test_a_latch_is_handed_on_though_the_node_ends_between_the_steps_of_apply(cause, has_failed):
    rewiring = Rewiring()
    if has_failed:
        rewiring.fail()
    rewiring.apply(rewiring.hand_on, withheld=("W2",))
    rewiring.restart(cause)
    is_latched = cause is None or (has_failed and cause is StopCause.INTERNAL)
    assert rewiring.latched == ({"W1", "W2"} if is_latched else set())


@meets("S5")
@pytest.mark.parametrize("is_reset", [False, True])
@pytest.mark.parametrize("cause", [StopCause.INTERNAL, None])
def test_former_wiring_stays_latched_over_a_restart_until_a_reset(cause, is_reset):
    rewiring = Rewiring()
    rewiring.fail()
    rewiring.apply(rewiring.leave)
    rewiring.restart(cause)
    rewiring.reset("W2")
    if is_reset:
        rewiring.reset("W1")
        rewiring.fail()
    rewiring.apply(rewiring.take)
    assert rewiring.latched == ({"W1"} if is_reset else {"W1", "W2"})


@meets("S5")
def test_a_second_rewiring_does_not_clear_the_wiring_that_the_first_has_left():
    rewiring = Rewiring(machines=2)
    rewiring.fail()
    rewiring.apply(rewiring.leave)
    rewiring.apply(lambda points: rewiring.leave(points, "PM2"))
    rewiring.apply(rewiring.take)
    assert rewiring.latched == {"W1", "W2"}
    rewiring.reset("W2")
    rewiring.apply(lambda points: rewiring.take(points, "PM2"))
    assert rewiring.latched == {"W1", "W2"}


@meets("S6")
def test_one_reset_is_enough_for_the_point_that_took_the_wiring():
    rewiring = Rewiring(machines=2)
    rewiring.fail()
    rewiring.apply(rewiring.leave)
    rewiring.apply(rewiring.take)
    rewiring.reset("W2")
    rewiring.apply(lambda points: points["W2"]["machines"].pop("PM2"))
    assert rewiring.latched == {"W1"}
    rewiring.restart()
    assert rewiring.latched == {"W1"}


@meets("S5")
@pytest.mark.parametrize("failure", [None, "before", "meanwhile"])
def test_a_latch_is_handed_on_to_another_node_of_the_state_folder(failure):
    config = station(1, points=("W1", "W2"))

    def with_w2_on_io1(tables):
        tables["nodes"]["io1"] = {"address": "127.0.0.1:7401"}
        tables["points"]["W2"] |= {"node": "io1", "machines": {"PM1": {"driver": "sim"}}}

    def hand_on(tables):
        w1, w2 = tables["points"].values()
        w2["machines"]["PM1"] = w1["machines"]["PM1"] | {"node": "io1"}
        w1["machines"]["PM1"] = {"driver": "sim"}

    wired = rewritten(on_modbus(config), with_w2_on_io1)
    bed = Bed(rewritten(config, with_w2_on_io1), wired=wired, nodes=[])
    world = bed.world
    world.disks["io1"] = world.disks["main"]
    world.start("main")
    bed.run(0.25)
    version = rewritten(wired, hand_on)
    stage(bed, version)
    if failure:
        assert world.kill("W1/PM1", hang=failure == "meanwhile")
        bed.run()
    assert ask(bed, Commit(version.digest, withheld=("W2",)))
    world.write_file("io1", version.text)
    assert world._start("io1")
    fault = world.node("main").core.fault("W1")
    assert (fault is None) == (failure is None)
    assert world.node("io1").core.fault("W2") == fault
