"""The monitor holds a point to S4 while `apply` waits for it to stand still."""

import pytest

from actors.drivers.modbus.pdu import ExceptionCode
from actors.drivers.sim.blades import FieldFault
from pointsman.lab.testbed.versions import rewritten
from tests.bed import Bed, on_modbus, station
from transport.durations import MS

MACHINE = "W2/PM1"


def change_data(tables):
    tables["points"]["W2"]["machines"]["PM1"]["id_sub1"] = "ab"


def remove_point(tables):
    del tables["points"]["W2"]


def crash_owner(world):
    assert world.kill_owner("W1/PM1")  # the two machines share a module


def stall_node(world):
    assert world.stall("main", 300 * MS)


@pytest.mark.parametrize("fault", [crash_owner, stall_node])
@pytest.mark.parametrize("edit", [change_data, remove_point])
@pytest.mark.parametrize("runs_on", [False, True])
def test_a_failure_during_apply_must_stop_the_motor(edit, fault, runs_on):
    config = station(1, points=("W1", "W2"))
    bed = Bed(config, wired=on_modbus(config))
    world = bed.world
    world.inject(MACHINE, FieldFault.OBSTRUCT)
    bed.command("right", then=0.05, point="W2")
    assert world.apply(rewritten(world.versions.newest, edit), ["main"], 0)
    if runs_on:  # the monitor is not told, so it takes that for the controller's fault
        bed.module(MACHINE).faults.refuses_writes = ExceptionCode.FAILURE
    fault(world)
    world.timeline.run(260 * MS)
    violation = world.verdict()
    if runs_on:
        assert (violation.rule, violation.text) == ("S4", "the motor of W2/PM1 still runs right")
    else:
        assert violation is None
