"""Every output gets its "off", whatever becomes of its machine and its node. In virtual time."""

import errno

import pytest

from pointsman.lab.field.module import IoModule
from pointsman.lab.field.watchdogs import StandIn
from pointsman.lab.simulation.disk import MemoryDisk
from pointsman.lab.simulation.modbus import Server
from pointsman.lab.testbed.operations import stop_node
from pointsman.lab.testbed.versions import rewritten
from supervisor.node import requests
from tests.bed import TMAX, Bed, on_modbus, station
from tests.pointsman.lab.testbed.test_operations import in_mid_throw, wired
from tests.supervisor.supervision.test_handover import with_machine, without_w1
from transport.durations import SECOND

meets = pytest.mark.meets


def without_pm2(config):
    return rewritten(config, lambda tables: tables["points"]["W1"]["machines"].pop("PM2"))


def apply(bed, version):
    assert bed.world.apply(version, bed.world.nodes, 0)


def unconfirmed(bed, node="main"):
    return set(bed.world._ask(node, requests.Survey()).reply.unconfirmed)


@meets("S3")
def test_an_output_stays_off_until_it_is_on_disk(monkeypatch):
    bed = wired()
    whole = bed.world.versions.newest
    apply(bed, without_pm2(whole))
    bed.world.finish_apply(SECOND)
    bed.run(0.5)
    write = MemoryDisk.write

    def write_no_outputs(disk, path, data):
        if path.parent.name == "outputs":
            raise OSError(errno.EIO, "input/output error")
        write(disk, path, data)

    with monkeypatch.context() as patch:
        patch.setattr(MemoryDisk, "write", write_no_outputs)
        bed.world.monitors["W1"].disturb("its record cannot be written", bed.world.timeline.now)
        apply(bed, whole)
        bed.run(0.5)
        assert bed.state == "BOOTING"
    bed.run(2)
    bed.reset()
    in_mid_throw(bed)
    assert bed.motors == ["right", "right"]
    bed.world.kill_node("main")
    bed.world.write_file("main", without_pm2(whole).text)
    bed.world.start("main")
    assert bed.still


@meets("S3", "S5")
def test_a_motor_that_may_be_on_at_a_dead_node_is_remembered_across_restarts():
    bed = in_mid_throw(wired(spread=True))
    bed.world.kill_node("io1")
    for _ in range(3):
        bed.run(0.5)
        assert (bed.state, unconfirmed(bed)) == ("FALLBACK_MODE", {"node io1"})
        assert stop_node(bed.world, "main")  # the monitor refuses an exit with 0
        bed.world.start("main")
    bed.world.start("io1")
    bed.run(1.5)
    assert (bed.state, bed.still, unconfirmed(bed)) == ("FALLBACK_MODE", True, set())


@meets("S3")
def test_a_removed_machine_that_is_off_costs_its_neighbour_nothing():
    bed = wired(n=1, points=("W1", "W2"))
    gone = bed.world.versions.newest.machines[0].modbus_parts[0].outputs.values()
    apply(bed, without_w1(bed))
    bed.world.finish_apply(SECOND)
    bed.run(0.5)
    asked = bed.record("W2/PM1")
    bed.command("right", then=TMAX, point="W2")
    assert bed.heard("W2")[-1] == "right"
    on_coils = {each.address for each in asked if each.function in (1, 5, 15)}
    assert on_coils
    assert not on_coils & {bit.number for bit in gone}


@meets("S3")
def test_a_removed_machine_is_named_until_it_is_confirmed_off():
    bed = in_mid_throw(wired())
    bed.world.silence("W1/PM2", silent=True)
    apply(bed, without_pm2(bed.world.versions.newest))
    bed.run(2)
    assert unconfirmed(bed) == {"W1/PM2"}
    bed.world.silence("W1/PM2", silent=False)
    bed.run(1.5)
    assert (bed.still, unconfirmed(bed)) == (True, set())


@meets("S3")
@pytest.mark.parametrize("keys", [{"timeout": 0.09}, {"poll": 0.02}, {"protocol": "rtu-over-tcp"}])
def test_a_machine_takes_its_own_outputs_over_after_a_crash_and_an_edit(keys):
    bed = in_mid_throw(wired(n=1))
    edited = with_machine(bed, 1, **keys)
    bed.world.kill_node("main")
    ((line, server),) = bed.world._servers.items()
    deaf = IoModule([], StandIn())  # to any protocol but the one in the edited file
    deaf.faults.silent = True
    bed.world._servers[line] = Server(line, {1: deaf}, bed.world.timeline)
    bed.world._servers[edited.machines[0].modbus_parts[0].unit.line] = server
    bed.world.write_file("main", edited.text)
    bed.world.start("main")
    bed.fault(1, "clear", then=0.5)
    bed.reset()
    assert (bed.state, unconfirmed(bed)) == ("OPERATIONAL", set())


@meets("S3")
def test_a_serial_port_keeps_working_when_it_is_named_by_its_link(tmp_path):
    port = tmp_path / "ttyUSB0"
    link = tmp_path / "by-id"
    link.symlink_to(port)
    config = station(1)

    def on_port(path):
        def edit(tables):
            machine = tables["points"]["W1"]["machines"]["PM1"]
            del machine["address"]
            machine |= {"protocol": "rtu", "device": str(path), "baud": 115200}

        return rewritten(on_modbus(config), edit)

    bed = Bed(config, wired=on_port(port))
    (server,) = bed.world._servers.values()
    apply(bed, on_port(link))
    bed.world.finish_apply(SECOND)
    bed.run(0.5)
    bed.command("right", then=TMAX)
    assert (bed.heard()[-1], len(server.connections)) == ("right", 1)
