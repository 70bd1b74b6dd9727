"""Faults of operation, in virtual time. The monitor judges every step."""

import random

import pytest

from actors.drivers.interface import DriverError
from pointsman.lab.simulation.host_faults import break_driver, fill_disk, hang_driver
from pointsman.lab.simulation.relay_driver import DRIVER
from pointsman.lab.testbed.operations import DamagedFile, start_damaged, stop_node
from pointsman.lab.testbed.versions import rewritten
from tests.bed import TMAX, Bed, on_modbus, station
from transport.durations import SECOND

meets = pytest.mark.meets


def wired(**options):
    config = station(**options)
    return Bed(config, wired=on_modbus(config))


def with_a_driver():
    """W1/PM1 has a user's driver, and W2/PM1 is on Modbus."""
    config = station(1, points=("W1", "W2"))
    relay = {"PM1": {"driver": DRIVER, "name": "relay"}}
    version = rewritten(on_modbus(config), lambda t: t["points"]["W1"].update(machines=relay))
    return Bed(config, wired=version)


def in_mid_throw(bed):
    bed.fault(None, "obstruct")
    bed.command("right", then=0.15)
    assert not bed.still
    return bed


def assert_obeys_after_a_reset(bed):
    bed.fault(None, "clear")
    bed.reset()
    for side in ("left", "right"):
        bed.command(side, then=TMAX)
        assert bed.heard()[-1] == side


@meets("S3", "S5")
@pytest.mark.parametrize("spread", [False, True])
def test_a_clean_stop_switches_off_and_clears_the_latch(spread):
    bed = in_mid_throw(wired(spread=spread))
    bed.world.kill("W1/est")
    assert stop_node(bed.world, "main")
    assert bed.still
    bed.world.start("main")
    bed.run(0.5)
    assert bed.state == "OPERATIONAL"


@meets("S5")
@pytest.mark.parametrize("spread", [False, True])
def test_a_stop_that_cannot_confirm_a_motor_off_keeps_the_latch(spread):
    bed = in_mid_throw(wired(spread=spread))
    bed.world.silence("W1/PM1", silent=True)
    assert stop_node(bed.world, "main")
    bed.world.silence("W1/PM1", silent=False)
    bed.world.start("main")
    bed.run(1)
    assert bed.state == "FALLBACK_MODE"


@meets("S3", "S5")
@pytest.mark.parametrize("damage", DamagedFile)
def test_a_start_on_a_damaged_file_switches_off_and_keeps_the_latch(damage):
    bed = in_mid_throw(wired())
    assert start_damaged(bed.world, "main", damage)
    bed.run(0.05)
    assert bed.still
    if "main" not in bed.world.running:
        bed.world.start("main")
    bed.run(1)
    assert bed.state == "FALLBACK_MODE"
    assert_obeys_after_a_reset(bed)


@meets("S3")
def test_a_node_that_cannot_start_on_a_full_disk_still_switches_off():
    bed = in_mid_throw(wired())
    bed.world.kill_node("main")
    fill_disk(bed.world, "main", SECOND)
    bed.world.start("main")
    assert (bed.world.running, bed.still) == (set(), True)


def test_a_full_disk_refuses_an_apply_and_disturbs_no_point():
    bed = wired()
    fill_disk(bed.world, "main", SECOND)
    bed.world.apply(bed.world.versions.rewired(random.Random(0)), ["main"], 0)
    bed.command("right", then=0.9)
    assert bed.heard() == ["no_end_position", "right"]
    bed.world.finish_apply(SECOND)
    bed.run(0.3)
    assert bed.heard() == ["closed", "right"]


def test_a_node_is_removed_and_added_again():
    bed = wired(n=1, spread=True)
    for nodes in (["main"], ["main", "io1"]):
        version = bed.world.versions.with_other_nodes(random.Random(1))
        assert bed.world.apply(version, ["main", "io1"], 0)
        bed.world.finish_apply(5 * SECOND)
        assert bed.world.nodes == nodes
        assert_obeys_after_a_reset(bed)


@meets("S3", "S4")
@pytest.mark.parametrize(
    "text",
    ["no answer", "\udcff"],
    ids=["plain", "not UTF-8"],
)
def test_a_driver_that_raises_stops_its_own_point_and_no_other(text):
    bed = in_mid_throw(with_a_driver())
    bed.command("right", point="W2")
    assert break_driver(bed.world, "W1/PM1", DriverError(text))
    bed.run(TMAX)
    assert (bed.state, bed.still, bed.heard("W2")[-1]) == ("FALLBACK_MODE", True, "right")
    assert_obeys_after_a_reset(bed)


@meets("S3")
@pytest.mark.parametrize("seconds", [0.4, 5])
def test_a_motor_goes_off_when_its_hung_driver_returns(seconds):
    bed = in_mid_throw(with_a_driver())
    hang_driver(bed.world, "W1/PM1", int(seconds * SECOND))
    bed.run(seconds + 0.25)
    assert (bed.state, bed.still) == ("FALLBACK_MODE", True)
    assert_obeys_after_a_reset(bed)
