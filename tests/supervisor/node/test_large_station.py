"""The start and the `apply` of many Modbus points, in virtual time."""

import contextlib
import sys
from pathlib import Path

import pytest

import supervisor
from actors.core import Topic
from actors.drivers.permits import MachineIo
from actors.runtime.actor import PointActor
from actors.runtime.owner_task import OwnerTask
from pointsman.lab.simulation.disk import MemoryDisk
from pointsman.lab.simulation.world import World
from pointsman.lab.testbed.versions import rewritten
from pointsman.lab.testbed.wiring import rewire
from tests.bed import TMAX, WORLDS, Bed, on_modbus, station
from transport.durations import MS, SECOND

pytestmark = pytest.mark.slow


def world_of(points):
    config = station(points=[f"W{i}" for i in range(1, points + 1)])
    world = World(config, jitter=10, wired=on_modbus(config, poll=0.02))
    WORLDS.append(world)
    for signaller in world.signallers.values():
        signaller.absent = True
    return world


def faults_of(world):
    """The list that the log's faults go into from now on."""
    faults = []

    def log(source, note):
        if note.topic is Topic.FAULT:
            faults.append(f"{source}: {note.text}")

    world.log = log
    return faults


def states(world):
    return {world.share("main", point).state for point in world.station.points}


def slow_down(monkeypatch, world, kind, method, duration):
    """Each call keeps the node's thread for that long."""
    original = getattr(kind, method)

    def slowly(*arguments):
        world.processes["main"].virtual.sleep(duration)
        return original(*arguments)

    monkeypatch.setattr(kind, method, slowly)


def test_a_start_that_takes_many_leases_logs_no_fault(monkeypatch):
    world = world_of(40)
    faults = faults_of(world)
    slow_down(monkeypatch, world, PointActor, "_start_actor_loop", 2 * MS)
    slow_down(monkeypatch, world, PointActor, "turn", MS // 2)
    slow_down(monkeypatch, world, OwnerTask, "turn", MS // 5)
    world.start("main")
    world.timeline.run(4 * SECOND)
    assert faults == []
    assert states(world) == {"INITIALISING"}


def test_a_device_is_not_called_silent_while_the_node_waits_for_its_disk(monkeypatch):
    world = world_of(1)
    faults = faults_of(world)
    world.start("main")
    slow_down(monkeypatch, world, MemoryDisk, "write", 400 * MS)
    world.timeline.run(300 * MS)
    assert states(world) == {"BOOTING"}
    world.timeline.run(1500 * MS)
    assert faults == []
    assert states(world) == {"INITIALISING"}


def test_a_start_that_never_ends_is_reported(monkeypatch):
    world = world_of(1)
    faults = faults_of(world)
    monkeypatch.setattr(OwnerTask, "turn", lambda task, mail: None)
    world.start("main")
    world.timeline.run(2100 * MS)
    assert len(faults) == 2
    assert all(fault.endswith("its device does not answer") for fault in faults)


def test_a_module_that_is_silent_at_the_start_is_reported_within_a_lease():
    world = world_of(8)
    faults = faults_of(world)
    assert world.silence("W1/PM1", silent=True)
    world.start("main")
    world.timeline.run(200 * MS)
    assert any(fault.startswith("W1/PM1: cannot confirm") for fault in faults)
    assert all("gave no valid answer" in fault for fault in faults)
    assert "gave no valid answer" in world.share("main", "W1").reason
    assert world.share("main", "W8").state == "INITIALISING"


@pytest.mark.meets("S3")
@pytest.mark.parametrize("loaded_from", [0.712, 0.724, 0.736])
def test_a_permit_that_ends_by_itself_does_not_wait_for_the_polls_of_others(
    monkeypatch, loaded_from
):
    config = station(n=1, points=[f"W{i}" for i in range(1, 25)])
    bed = Bed(config, wired=on_modbus(config, poll=0.02))
    bed.fault(None, "obstruct")
    bed.command("right", then=loaded_from)
    slow_down(monkeypatch, bed.world, OwnerTask, "turn", 3 * MS // 2)
    switchings = bed.machines[0].switchings
    ends_at = switchings[0][0] / SECOND + TMAX
    bed.run_to(ends_at - 0.01)
    assert not bed.still
    with bed.starving("W1/PM1"):
        bed.run_to(ends_at + 0.015)
        assert bed.still


@contextlib.contextmanager
def counting_lines():
    """Count the lines that run in the package `supervisor`."""
    package = str(Path(supervisor.__file__).parent)
    lines = [0]

    def count(frame, event, argument):
        lines[0] += 1
        return count

    before = sys.gettrace()
    sys.settrace(lambda frame, *_: count if frame.f_code.co_filename.startswith(package) else None)
    try:
        yield lines
    finally:
        sys.settrace(before)


def lines_for_each_point(points, change):
    world = world_of(points)
    version = rewritten(world.versions.newest, change)
    with counting_lines() as start:
        world.start("main")
        world.timeline.run(300 * MS)
    assert states(world) == {"INITIALISING"}
    with counting_lines() as apply:
        assert world.apply(version, ["main"], 300 * MS)
    groups = world.node("main").core.groups
    assert {name: group.point for name, group in groups.items()} == version.points
    assert states(world) == {"INITIALISING"}
    return start[0] / points, apply[0] / points


def rename_the_interlocking(tables):
    tables["interlocking"] = "IXL2"


def rewire_every_machine(tables):
    for point in tables["points"].values():
        for machine in point["machines"].values():
            rewire(machine)


@pytest.mark.parametrize("change", [rename_the_interlocking, rewire_every_machine])
@pytest.mark.exhaustive
def test_the_work_of_a_start_and_of_an_apply_grows_no_faster_than_the_station(change):
    small_start, small_apply = lines_for_each_point(8, change)
    large_start, large_apply = lines_for_each_point(32, change)
    assert large_start <= small_start
    assert large_apply <= small_apply
    assert large_apply < 2 * large_start


def test_a_poll_that_finds_nothing_new_renews_the_samples_without_visiting_a_machine(monkeypatch):
    world = world_of(1)
    world.start("main")
    world.timeline.run(SECOND)
    offers = []
    offer = MachineIo.offer

    def noting(io, *arguments):
        offers.append(io)
        return offer(io, *arguments)

    monkeypatch.setattr(MachineIo, "offer", noting)
    world.timeline.run(SECOND)
    assert not offers
    io = world.node("main").parts.machines._held["W1/PM1"].io
    for _ in range(30):
        world.timeline.run(7 * MS)
        node = world.node("main")
        assert node.parts.platform.threads.now() - io.access.known_at() < node.core.timing.lag
