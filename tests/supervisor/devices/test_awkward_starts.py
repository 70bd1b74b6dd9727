"""Outputs get their "off" under a broken disk, a new name, or a driver that is stuck."""

import errno
import os

import pytest

from actors.drivers.interface import DriverError
from actors.drivers.sim.blades import FieldFault
from pointsman.lab.simulation.disk import MemoryDisk
from pointsman.lab.simulation.field import FieldDriver
from pointsman.lab.simulation.process import Process
from pointsman.lab.simulation.relay_driver import DRIVER, RelayDriver
from pointsman.lab.testbed.versions import rewritten
from supervisor.node import requests
from supervisor.node.stop import shut_down
from tests.bed import Bed, on_modbus, station
from tests.pointsman.lab.testbed.test_operations import in_mid_throw, with_a_driver
from transport.durations import SECOND, micros
from transport.sci.telegrams import Side


def run(bed, seconds):
    """Without the monitor, which does not know these sequences."""
    bed.world.timeline.run(micros(seconds))


def install(bed, version):
    bed.world.write_file("main", version.text)
    assert bed.world.apply(version, bed.world.nodes, 0)


def fail_node(bed, monkeypatch):
    monkeypatch.setattr(bed.world.node("main").core, "tick", lambda *_: 1 / 0)
    bed.world.node("main").wake()


def test_a_late_on_of_a_removed_machine_is_switched_off(monkeypatch):
    bed = with_a_driver()

    def drive(self, side):
        if getattr(self, "is_closed", False):
            raise DriverError("the driver was closed")
        if side is None or self.permitted():
            if side is not None:
                self._threads.sleep(2 * SECOND)  # the write is stuck on its way
            FieldDriver.drive(self, side)

    monkeypatch.setattr(RelayDriver, "drive", drive)
    monkeypatch.setattr(RelayDriver, "close", lambda self: setattr(self, "is_closed", True))
    bed.fault(None, "obstruct")
    bed.command("right")
    run(bed, 0.5)
    assert bed.state == "FALLBACK_MODE"
    install(bed, rewritten(bed.world.versions.newest, lambda t: t["points"].pop("W1")))
    run(bed, 6)
    named = set(bed.world._ask("main", requests.Survey()).reply.unconfirmed)
    assert bed.still, f"{bed.motors}, and status names {named}"


def test_a_node_does_not_run_before_the_nodes_that_serve_it_are_on_disk(monkeypatch):
    write = MemoryDisk.write
    config = station(1, spread=True)

    def write_no_outputs(disk, path, data):
        if path.parts[-2:] == ("outputs", "main.json"):
            raise OSError(errno.EIO, "input/output error")
        write(disk, path, data)

    monkeypatch.setattr(MemoryDisk, "write", write_no_outputs)
    bed = Bed(config, wired=on_modbus(config))
    assert bed.world.running == {"io1"}


def without_watchdog(config):
    def edit(tables):
        for machine in tables["points"]["W1"]["machines"].values():
            del machine["watchdog"]

    return rewritten(on_modbus(config), edit)


def test_a_renamed_node_takes_over_the_record():
    config = station(1)
    version = without_watchdog(config)
    bed = in_mid_throw(Bed(config, wired=version))
    world = bed.world
    world.kill_node("main")
    world.silence("W1/PM1", silent=True)
    world.write_file("main", version.text.replace("main", "box"))
    box = world.processes["box"] = Process("box", world, world.disks["main"], 0)
    run(bed, 2)
    assert world.share("box", "W1").state == "FALLBACK_MODE"
    box.node.stop()
    run(bed, 4)
    assert not bed.still
    assert box.exit_code == 1


def test_a_read_only_state_folder_does_not_keep_a_motor_on(monkeypatch):
    config = station(1)
    bed = in_mid_throw(Bed(config, wired=without_watchdog(config)))
    bed.world.kill_node("main")

    def refuse(*args):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    for name in ("claim", "write", "remove"):  # the real `claim` opens its file for writing
        monkeypatch.setattr(MemoryDisk, name, refuse)
    bed.world._start("main")
    run(bed, 2)
    assert bed.still


def test_a_folder_of_records_that_cannot_be_listed_counts_as_the_worst_case(monkeypatch):
    config = station(1)
    bed = in_mid_throw(Bed(config, wired=without_watchdog(config)))
    bed.world.kill_node("main")
    files = MemoryDisk.files

    def refuse(disk, folder):
        if folder.name == "outputs":
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return files(disk, folder)

    monkeypatch.setattr(MemoryDisk, "files", refuse)
    bed.world._start("main")
    run(bed, 2)
    assert bed.still


def test_a_twin_comes_back_after_it_was_removed():
    config = station(1, points=("W1", "W2"))

    def twins(tables):
        for point in tables["points"].values():
            point["machines"] = {"PM1": {"driver": DRIVER, "name": "relay"}}

    both = rewritten(config, twins)
    bed = Bed(config, wired=both)
    install(bed, rewritten(both, lambda t: t["points"].pop("W1")))
    run(bed, 1)
    install(bed, rewritten(both, lambda t: t["points"].update(W1=t["points"].pop("W1"))))
    run(bed, 1)
    bed.world.reset("W1")
    run(bed, 1)
    assert bed.state == "OPERATIONAL", bed.status()


def test_a_node_that_takes_over_a_record_does_not_wait_for_itself():
    """main and io1 share a folder. Both die, and the file then has io1 alone."""
    config = station(1, spread=True)
    version = on_modbus(config)
    bed = Bed(config, wired=version)
    world = bed.world
    run(bed, 1)
    world.kill_node("main")
    world.kill_node("io1")

    def edit(tables):
        del tables["nodes"]["main"]
        tables["points"]["W1"]["node"] = "io1"

    world.write_file("main", rewritten(version, edit).text)
    box = world.processes["io1"] = Process("io1", world, world.disks["main"], 0)
    run(bed, 3)
    waiting = set(box.node.core.unconfirmed_nodes)
    box.node.stop()
    run(bed, 5)
    assert (waiting, box.exit_code) == (set(), 0), box.node.failure


@pytest.mark.parametrize("delay", range(0, 5000, 500))
def test_a_stop_is_clean_if_the_module_first_answers_after_the_last_turn(monkeypatch, delay):
    def shut_down_late(node):
        node.last_turn_over.wait()
        node.parts.platform.threads.sleep(delay)
        shut_down(node)

    monkeypatch.setattr("supervisor.node.start.shut_down", shut_down_late)
    config = station(1)
    world = Bed(config, wired=on_modbus(config), nodes=[]).world
    assert world.modules.slow_down("W1/PM1", 1000)
    world._start("main")
    while world.processes["main"].node is None:
        world.timeline.run(100)
    world.timeline.run(500)  # the first request is now under way
    world.ask_to_stop("main")
    world.timeline.run(4 * SECOND)
    assert world.exit_code("main") == 0


@pytest.mark.meets("S3")
def test_a_point_that_apply_adds_during_a_stop_does_not_boot(monkeypatch):
    bed = with_a_driver()
    whole = bed.world.versions.newest
    install(bed, rewritten(whole, lambda t: t["points"].pop("W2")))
    run(bed, 1)
    for call in ("read", "drive"):  # so that the stop takes all of its time
        monkeypatch.setattr(RelayDriver, call, lambda self, *_: self._threads.sleep(60 * SECOND))
    run(bed, 0.05)
    bed.world.ask_to_stop("main")
    install(bed, whole)
    run(bed, 1.2)
    assert "W2" in bed.world.node("main").core.station.points
    assert bed.world._ask("main", requests.Survey()) is not None
    bed.world.signallers["W2"].move(Side.RIGHT)
    run(bed, 4)
    assert not bed.world.field["W2/PM1"].switchings
    assert "could not confirm" in bed.world.node("main").failure


@pytest.mark.meets("S3")
def test_a_failed_node_cuts_a_motor_without_waiting_for_another_points_driver(monkeypatch):
    bed = with_a_driver()
    bed.world.inject("W2/PM1", FieldFault.OBSTRUCT)
    bed.command("right", then=0.1, point="W2")
    monkeypatch.setattr(RelayDriver, "read", lambda self: self._threads.sleep(60 * SECOND))
    run(bed, 0.06)
    motor = bed.world.field["W2/PM1"]
    assert [side for _, side in motor.switchings] == ["right"]
    fail_node(bed, monkeypatch)
    run(bed, 0.02)
    assert [side for _, side in motor.switchings] == ["right", None]
    run(bed, 4)
    assert bed.world.exit_code("main") == 1


@pytest.mark.meets("S3", "S4")
def test_a_failed_node_replaces_an_owner_that_hangs_with_its_motor_on(monkeypatch):
    bed = in_mid_throw(with_a_driver())
    read = RelayDriver.read

    def hang_once(self):
        monkeypatch.setattr(RelayDriver, "read", read)
        self._threads.sleep(60 * SECOND)

    monkeypatch.setattr(RelayDriver, "read", hang_once)
    run(bed, 0.05)
    assert not bed.still
    fail_node(bed, monkeypatch)
    run(bed, 0.1)
    assert bed.still


@pytest.mark.meets("S3")
def test_a_stuck_driver_does_not_put_off_the_last_switch_off(monkeypatch):
    """W2's module has no watchdog, and is back just after its owner was closed."""
    whole = with_a_driver().world.versions.newest
    version = rewritten(whole, lambda t: t["points"]["W2"]["machines"]["PM1"].pop("watchdog"))
    bed = Bed(station(1, points=("W1", "W2")), wired=version)
    bed.world.inject("W2/PM1", FieldFault.OBSTRUCT)
    bed.command("right", then=0.1, point="W2")
    monkeypatch.setattr(RelayDriver, "read", lambda self: self._threads.sleep(60 * SECOND))
    run(bed, 0.06)
    bed.module("W2/PM1").faults.silent = True
    fail_node(bed, monkeypatch)
    run(bed, 0.22)
    bed.module("W2/PM1").faults.silent = False
    run(bed, 0.25)
    assert [side for _, side in bed.world.field["W2/PM1"].switchings] == ["right", None]
