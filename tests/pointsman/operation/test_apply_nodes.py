"""`apply` adds and removes nodes. Each host has its own folder, file and keys."""

import contextlib
import json
import os
import shutil
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from pointsman.errors import OperationError
from pointsman.operation.applying import Application
from pointsman.operation.remote import Remote
from supervisor.config.loading import parse
from supervisor.node.requests import Commit
from supervisor.storage import keys
from supervisor.storage.installed import installed_station
from supervisor.storage.latch import read_latches
from supervisor.storage.node_record import running_pid
from supervisor.storage.output_record import outputs_unconfirmed
from tests import stations
from tests.actors.drivers.test_modules import in_registers
from tests.live import (
    LEFT,
    MOVE_LEFT,
    MOVE_RIGHT,
    NO_END_POSITION,
    PATIENCE,
    RIGHT,
    LiveProcess,
    station,
    until,
)
from tests.modules import serving
from tests.stations import nodes

PM3 = stations.machine("W1", "PM3", stations.sim(travel=0.02, node="io2"))


class Host:
    def __init__(self, folder, cli, monkeypatch, stack):
        folder.mkdir()
        self.path, self.state = folder / "station.toml", folder / "state"
        self._cli, self._monkeypatch, self._stack = cli, monkeypatch, stack

    def cli(self, command, *options):
        self._monkeypatch.setenv("POINTSMAN_STATE_DIR", str(self.state))
        return self._cli(command, self.path, *options)

    def run(self, *options):
        self._monkeypatch.setenv("POINTSMAN_STATE_DIR", str(self.state))
        return self._stack.enter_context(LiveProcess(self.path, self.state, "--chaos", *options))

    def take_keys(self, other, *names):
        (self.state / "keys").mkdir(mode=0o700, parents=True, exist_ok=True)
        self.state.chmod(0o700)
        for name in names:
            shutil.copy(other.state / "keys" / name, self.state / "keys")

    def status(self):
        outcome = self.cli("status", "--json")
        return json.loads(outcome.out) if outcome.code == 0 else {"nodes": {}, "points": {}}

    def wait_for(self, node):
        until(lambda: self.status()["nodes"].get(node, {}).get("running"))


@pytest.fixture
def hosts(tmp_path, cli, monkeypatch):
    with contextlib.ExitStack() as stack:
        yield [Host(tmp_path / name, cli, monkeypatch, stack) for name in "abc"]


def join(host, to, node, text):
    """Edit, `keys`, copy the keys, and start the new node."""
    for each in (host, to):
        each.path.write_text(text)
    assert to.cli("keys").code == 0
    public = [path.name for path in (to.state / "keys").glob("*.public")]
    host.take_keys(to, f"{node}.secret", *public)
    keys.key_file(to.state, node, "secret").unlink()
    process = host.run("--node", node)
    host.wait_for(node)
    return process


def plain(**options):
    return station(**options) + stations.maintenance(journal=False)


def wired(node="io2"):
    """Without a watchdog, so only a node can stop its motor."""
    return stations.machine("W1", "PM3", stations.modbus(node=node, timeout=0.9))


@contextlib.contextmanager
def staged(host, text):
    host.path.write_text(text)
    with contextlib.ExitStack() as stack:
        application = Application(Remote(parse(text), host.state), stack, rollback=False)
        application.stage()
        yield application


def commit_on(host, application, *names):
    """As an `apply` that gets no further than telling these nodes."""
    for name in names:
        with Remote(application.new, host.state).call(name) as call:
            call.ask(Commit(application.new.digest))
        until(lambda n=name: installed_station(host.state, n).digest == application.new.digest)


@contextlib.contextmanager
def motor_on_another_host(hosts):
    """Gives the file without that host's node, both nodes, and the field."""
    a, b, _ = hosts
    own = plain() + nodes("main")
    before = own + nodes("io2") + wired()
    with serving(parse(before)) as field:
        io2 = join(b, a, "io2", before)
        yield own, a.run("--node", "main"), io2, field


def motor(field):
    return field.machines["W1/PM3"].blades.motor


def stall_in_mid_throw(live, field):
    wire = live.connect()
    field.fault("W1/PM3", "obstruct")
    wire.send(MOVE_RIGHT)
    wire.expect(NO_END_POSITION)
    until(lambda: motor(field) == "right")
    live.wait(holds=lambda status: status["machines"]["PM3"]["motor"] == "right")
    until(lambda: live.status()["machines"]["PM1"]["detection"] == "right")
    return wire


def reset_and_throw(host, live):
    """The point's other machines had finished their stroke."""
    assert host.cli("reset", "W1").code == 0
    wire = live.connect(position=RIGHT)
    wire.send(MOVE_LEFT)
    live.wait(position="left")


@pytest.mark.meets("S4")
def test_a_lone_node_gains_another_and_loses_it_and_the_neighbour_notices_nothing(hosts):
    a, b, _ = hosts
    a.path.write_text(before := station(["W1", "W2"]))
    main = a.run()
    neighbour = main.connect("W2")
    io2 = join(b, a, "io2", after := before + nodes("main", "io2") + PM3)
    assert "edits that are not applied" in a.cli("status").out
    assert 'unknown actor "W1/PM3"' in a.cli("kill", "W1/PM3").err

    outcome = a.cli("apply")
    assert (outcome.code, outcome.err) == (0, "")
    assert outcome.out.endswith("Points that changed: W1\n")
    assert a.status()["unapplied_edits"] is False
    main.throw(main.connect(), MOVE_RIGHT, RIGHT)
    assert a.status()["points"]["W1"]["machines"]["PM3"]["detection"] == "right"

    assert a.cli("apply", "--rollback").code == 0
    assert io2.process.wait(PATIENCE) == 0
    assert "has removed this node" in io2.log
    assert "has removed node io2" in b.cli("run", "--node", "io2").err
    main.throw(wire := main.connect(position=RIGHT), MOVE_LEFT, LEFT)
    wire.close()

    # Its key is still in the folder, and is admitted no longer.
    b.path.write_text(after + "# again\n")
    logged = len(main.log)
    b.run("--node", "io2")
    until(lambda: "its key is not known" in main.log[logged:])
    assert a.cli("apply").code == 0
    main.connect()
    main.throw(neighbour, MOVE_RIGHT, RIGHT)
    assert "FALLBACK" not in main.log


def test_every_host_needs_the_new_key_and_then_knows_the_new_machine(hosts):
    a, b, c = hosts
    a.path.write_text(before := station(["W1", "W2"]) + nodes("main", "io1"))
    join(b, a, "io1", before)
    main = a.run("--node", "main")
    neighbour = main.connect("W2")
    join(c, a, "io2", before + nodes("io2") + PM3)
    outcome = a.cli("apply")
    assert outcome.code == 1
    assert "node io1: the key" in outcome.err
    assert "io2.public is missing" in outcome.err
    assert "PM3" not in a.status()["points"]["W1"]["machines"]

    b.take_keys(a, "io2.public")
    assert a.cli("apply").code == 0
    main.connect()
    assert b.path.read_text() == before
    assert b.status()["unapplied_edits"] is False
    assert b.cli("kill", "W1/PM3").code == 0
    main.wait(state="FALLBACK_MODE")
    main.throw(neighbour, MOVE_RIGHT, RIGHT)


@pytest.mark.meets("S5")
def test_a_dead_node_is_removed_with_a_warning_and_its_point_stays_in_fallback(hosts):
    a, b, _ = hosts
    own = station() + nodes("main")
    io2 = join(b, a, "io2", own + nodes("io2") + PM3)
    main = a.run("--node", "main")
    main.connect()
    io2.end(signal.SIGKILL)
    main.wait(state="FALLBACK_MODE")
    a.path.write_text(own)
    outcome = a.cli("apply")
    assert outcome.code == 0
    assert "node io2 does not answer" in outcome.err
    assert a.cli("status", "--check").err == "pointsman: out of service: W1\n"
    assert a.cli("reset", "W1").out.endswith("waiting for an interlocking\n")
    assert a.cli("status", "--check").code == 0


def test_run_does_not_restart_a_node_that_was_removed(hosts):
    a = hosts[0]
    own = station() + stations.maintenance(journal=False) + nodes("main")
    a.path.write_text(own + nodes("io2") + PM3)
    live = a.run()
    live.connect()
    a.path.write_text(own)
    assert a.cli("apply").code == 0
    until(lambda: "node io2: stopped" in live.log)
    live.connect()
    until(lambda: not running_pid(a.state, "io2"))
    assert "needs the previous file" in a.cli("apply", "--rollback").err
    outcome = live.end(signal.SIGTERM)
    assert (outcome.code, "is restarted" in outcome.err) == (0, False)


@pytest.mark.meets("S3", "S4", "S6")
def test_a_removed_node_that_is_killed_in_mid_throw_comes_back_to_stop_its_motor(hosts):
    a = hosts[0]
    own = plain() + nodes("main")
    a.path.write_text(before := own + nodes("io2") + wired())
    with serving(parse(before)) as field:
        live = a.run()
        wire = stall_in_mid_throw(live, field)
        with staged(a, own) as application:
            commit_on(a, application, "main")
            with live.remote.call("io2") as call:
                call.ask(Commit(application.new.digest))
            until(lambda: "io2" not in installed_station(a.state, "io2").nodes)
        assert motor(field) == "right"
        os.kill(running_pid(a.state, "io2"), signal.SIGKILL)
        wire.expect_end()
        until(lambda: motor(field) is None)
        until(lambda: "node io2: stopped" in live.log)
        until(lambda: not outputs_unconfirmed(a.state, "io2"))
        assert "node io2 was lost" in a.status()["points"]["W1"]["reason"]
        live.remote = Remote(application.new, a.state)
        reset_and_throw(a, live)
        assert live.end(signal.SIGTERM).code == 0


@pytest.mark.meets("S3", "S5", "S6")
def test_a_removed_node_that_was_frozen_stops_its_motor_and_is_refused(hosts):
    a = hosts[0]
    with motor_on_another_host(hosts) as (own, main, io2, field):
        wire = stall_in_mid_throw(main, field)
        io2.process.send_signal(signal.SIGSTOP)
        wire.expect_end()
        a.path.write_text(own)
        outcome = a.cli("apply")
        assert (outcome.code, "node io2 does not answer" in outcome.err) == (0, True)
        io2.process.send_signal(signal.SIGCONT)
        until(lambda: motor(field) is None)
        until(lambda: "its key is not known" in main.log)
        main.remote = Remote(parse(own), a.state)
        assert main.status()["state"] == "FALLBACK_MODE"
        reset_and_throw(a, main)
        assert motor(field) is None


@pytest.mark.meets("S6")
@pytest.mark.parametrize("remedy", ["start it again", "roll back"])
def test_a_point_waits_for_an_added_node_that_died_before_the_commit(hosts, remedy):
    a, b, _ = hosts
    a.path.write_text(before := plain(points=["W1", "W2"]))
    main = a.run()
    wire, neighbour = main.connect(), main.connect("W2")
    io2 = join(b, a, "io2", after := before + nodes("main", "io2") + PM3)
    with staged(a, after) as application:
        io2.end(signal.SIGKILL)
        with pytest.raises(OperationError, match="node io2 does not answer"):
            application.commit()
    wire.expect_end()
    main.wait(state="BOOTING", reason="waiting: node io2 is missing")
    if remedy == "roll back":
        assert a.cli("apply", "--rollback").code == 0
    else:
        b.run("--node", "io2")
    main.throw(main.connect(), MOVE_RIGHT, RIGHT)
    main.throw(neighbour, MOVE_RIGHT, RIGHT)


@pytest.mark.meets("S5")
@pytest.mark.parametrize("is_readable", [True, False], ids=["record sound", "record damaged"])
@pytest.mark.parametrize("is_dead", [True, False], ids=["dead", "alive"])
def test_stopping_run_clears_the_latch_only_if_an_added_node_confirms(hosts, is_dead, is_readable):
    a, b, _ = hosts
    a.path.write_text(before := plain())
    main = a.run()
    main.connect()
    after = before + nodes("main", "io2") + wired()
    with serving(parse(after)) as field:
        io2 = join(b, a, "io2", after)
        assert a.cli("apply").code == 0
        main.remote = Remote(parse(after), a.state)
        stall_in_mid_throw(main, field)
        if is_dead:
            io2.end(signal.SIGKILL)
            main.wait(state="FALLBACK_MODE")
        if not is_readable:
            (a.state / "config/main.json").write_text("damaged")
        code = main.end(signal.SIGTERM).code
        latched = [each.point for each in read_latches(a.state).latches if each.point]
        expected = ("right", 1, ["W1"]) if is_dead else (None, 0, [])
        assert (motor(field), code, latched) == expected


@pytest.mark.meets("S3")
def test_a_removed_node_stays_until_its_motor_is_known_to_be_off(hosts):
    a = hosts[0]
    with motor_on_another_host(hosts) as (own, main, io2, field):
        stall_in_mid_throw(main, field)
        field.fault("W1/PM3", "silent")
        main.wait(state="FALLBACK_MODE")
        a.path.write_text(own)
        outcome = a.cli("apply")
        assert outcome.code == 1
        assert "the outputs of W1/PM3 are not confirmed to be off" in outcome.err
        assert "node io2 is removed, but stays" in outcome.err
        until(lambda: "has removed this node" in io2.log)
        assert a.cli("reset", "W1").code == 0
        checked = a.cli("status", "--check")
        assert (checked.code, "the outputs of node io2" in checked.err) == (1, True)
        assert ("so it stops" in io2.log, motor(field)) == (False, "right")
        field.fault("W1/PM3", "clear")
        assert (io2.process.wait(PATIENCE), motor(field)) == (0, None)


@pytest.mark.meets("S6")
def test_applying_again_reaches_a_removed_node_that_was_not_told(hosts):
    a, b, _ = hosts
    own = plain(tmax=1) + nodes("main")
    io2 = join(b, a, "io2", own + nodes("io2") + PM3)
    main = a.run("--node", "main")
    main.connect()
    with staged(a, own) as application:
        commit_on(a, application, "main")
    main.wait(reason="waiting: node io2 has yet to install the new data: apply them again")
    outcome = a.cli("apply")
    assert (outcome.code, outcome.err) == (0, "")
    assert io2.process.wait(PATIENCE) == 0
    main.connect()
    assert a.cli("apply")[::2] == (0, "")


@pytest.mark.meets("S6")
def test_a_node_takes_its_new_address_once_that_is_free(hosts):
    a, b, _ = hosts
    a.path.write_text(before := plain())
    main = a.run()
    main.connect()
    join(b, a, "io2", after := before + nodes("main", "io2") + PM3)
    with staged(a, after) as application, socket.create_server(application.new.nodes["main"]):
        with pytest.raises(OperationError, match="address already in use"):
            application.commit()
        # Another file does not mend it, and must not seem to.
        a.path.write_text(after + "# again\n")
        assert "address already in use" in a.cli("apply").err
    main.throw(main.connect(), MOVE_RIGHT, RIGHT)
    assert a.cli("apply").code == 0


@pytest.mark.meets("S4")
def test_undoing_a_removal_before_the_point_stands_still_costs_it_nothing(hosts):
    a = hosts[0]
    own = plain() + nodes("main")
    a.path.write_text(own + nodes("io2") + PM3)
    live = a.run()
    wire = live.connect()
    live.fault_all("obstruct")
    wire.send(MOVE_RIGHT)
    wire.expect(NO_END_POSITION)
    with staged(a, own) as application:
        commit_on(a, application, "main", "io2")
    assert a.cli("apply", "--rollback").code == 0
    live.fault_all("clear")
    wire.expect(RIGHT)
    live.throw(wire, MOVE_LEFT, LEFT)
    assert "FALLBACK" not in live.log


PM4 = stations.machine("W1", "PM4", stations.sim(travel=0.02))


def two_hosts(hosts):
    """Both run the same file. Returns its text, and the first host's node."""
    a, b, _ = hosts
    join(b, a, "io2", text := plain() + nodes("main", "io2") + PM3)
    main = a.run("--node", "main")
    main.wait(state="INITIALISING")
    return text, main


def test_an_old_copy_of_the_file_does_not_undo_what_another_host_has_installed(hosts):
    a, b, _ = hosts
    text, main = two_hosts(hosts)
    a.path.write_text(text + PM4)
    assert a.cli("apply").code == 0
    b.path.write_text(text + "# a comment\n")
    advice = b.cli("status").out
    assert ("pointsman apply" in advice, "pointsman installed" in advice) == (False, True)
    for options in ((), ("--dry-run",)):
        outcome = b.cli("apply", *options)
        assert outcome.code == 1
        assert "points.W1.machines.PM4: removed" in outcome.err
        assert f"`pointsman installed {b.path}`" in outcome.err
    assert "PM4" in main.status()["machines"]

    assert b.cli("installed") == (0, text + PM4, "")
    b.path.write_text((text + PM4).replace("tmax = 60", "tmax = 30"))
    assert "`pointsman apply` installs them" in b.cli("status").out
    assert b.cli("apply").code == 0
    b.path.write_text(text.replace("tmax = 60", "tmax = 30"))  # now it is this host's to remove
    assert b.cli("apply").code == 0

    assert "points.W1.tmax: 30 becomes 60" in a.cli("apply").err
    assert a.cli("apply", "--force").code == 0
    assert b.cli("installed").out == text + PM4


def test_a_rollback_does_not_make_an_old_copy_current(hosts):
    a, b, _ = hosts
    text, _ = two_hosts(hosts)
    for version in (text + PM4, (text + PM4).replace("tmax = 60", "tmax = 30")):
        a.path.write_text(version)
        assert a.cli("apply").code == 0
    assert b.cli("apply", "--rollback").code == 0
    assert "PM4: removed" in b.cli("apply").err
    assert "tmax: 60 becomes 30" in a.cli("apply").err


def test_of_two_applies_at_once_one_loses_whole(hosts):
    a, b, _ = hosts
    text, main = two_hosts(hosts)
    ours = text + PM4
    theirs = text + PM4.replace("PM4", "PM5")
    with contextlib.ExitStack() as stack, ThreadPoolExecutor() as threads:
        first = Application(Remote(parse(ours), a.state), stack, rollback=False)
        second = Application(Remote(parse(theirs), b.state), stack, rollback=False)
        first.stage()
        staging = threads.submit(second.stage)
        with pytest.raises(TimeoutError):
            staging.result(0.5)
        first.commit()
        with pytest.raises(OperationError, match=r"another apply .* Nothing was changed"):
            staging.result()
    assert [host.cli("installed").out for host in (a, b)] == [ours, ours]
    main.connect()


@pytest.mark.meets("S2", "S3")
@pytest.mark.parametrize(
    ("before", "after"), [("io2", "main"), ("main", "io2")], ids=["to main", "from main"]
)
def test_wiring_goes_to_another_point_and_node_only_after_its_stroke(hosts, before, after):
    a = hosts[0]
    own = plain(points=["W1", "W2"]) + nodes("main", "io2")
    machine = wired(before)
    a.path.write_text(own + machine)
    new = own + machine.replace("W1", "W2").replace(before, after)
    with serving(parse(own + machine)) as field, ThreadPoolExecutor() as threads:
        live = a.run()
        a.wait_for("io2")  # no point may need it yet
        wire = stall_in_mid_throw(live, field)
        with staged(a, new) as application:
            committing = threads.submit(application.commit)
            try:
                with pytest.raises(TimeoutError):
                    committing.result(1)
                assert motor(field) == "right"
            finally:
                field.fault("W1/PM3", "clear")
            wire.expect(RIGHT)
            committing.result()
        live.connect(position=RIGHT)
        live.connect("W2", position=NO_END_POSITION).send(MOVE_LEFT)
        live.wait("W2", position="left")
        assert "FALLBACK" not in live.log
        assert installed_station(a.state, "main").text == new
        assert a.cli("apply", "--rollback").code == 0
        assert live.end(signal.SIGTERM).code == 0


@pytest.mark.meets("S2", "S3")
def test_a_register_goes_to_another_node_only_once_all_of_its_motors_are_off(hosts):
    a = hosts[0]
    own = plain(points=["W1", "W2"]) + nodes("main", "io2")
    module = stations.modbus(node="main", timeout=0.9)
    machines = "".join(
        stations.machine(point, "PM3", module | in_registers(first))
        for point, first in (("W1", 0), ("W2", 2))
    )
    a.path.write_text(own + machines)
    with serving(parse(own + machines)) as field, ThreadPoolExecutor() as threads:
        live = a.run()
        a.wait_for("io2")
        wire = stall_in_mid_throw(live, field)
        with staged(a, own + machines.replace('"main"', '"io2"')) as application:
            committing = threads.submit(application.commit)
            try:
                with pytest.raises(TimeoutError):
                    committing.result(1)
                assert (motor(field), outputs_unconfirmed(a.state, "io2")) == ("right", False)
            finally:
                field.fault("W1/PM3", "clear")
            wire.expect(RIGHT)
            committing.result()
        live.connect(position=RIGHT)
        live.connect("W2")
        assert outputs_unconfirmed(a.state, "io2")
        assert "FALLBACK" not in live.log
        assert live.end(signal.SIGTERM).code == 0


@pytest.mark.meets("S5")
def test_a_failure_while_apply_waits_to_rename_a_point_latches_the_new_name(hosts):
    a = hosts[0]
    own = nodes("main") + wired("main")
    a.path.write_text(before := plain() + own)
    after = plain(points=["W9"]) + own.replace("W1", "W9")
    with serving(parse(before)) as field, ThreadPoolExecutor() as threads:
        live = a.run()
        stall_in_mid_throw(live, field)
        with staged(a, after) as application:
            committing = threads.submit(application.commit)
            until(lambda: "a new configuration is installed" in live.log)
            live.remote.kill("W1/est")
            committing.result()
        live.remote = Remote(parse(after), a.state)
        live.wait("W9", state="FALLBACK_MODE", reason="W1/est crashed: killed on request")
        assert live.end(signal.SIGTERM).code == 0


@pytest.mark.meets("S5")
@pytest.mark.parametrize("is_latched", [True, False])
def test_a_latch_goes_with_the_wiring_to_a_point_on_another_node(hosts, is_latched):
    a = hosts[0]
    own = nodes("main", "io2")
    machine = wired("main")
    a.path.write_text(before := plain() + own + machine)
    moved = plain(points=["W9"]).replace("tmax", 'node = "io2"\ntmax')
    with serving(parse(before)):
        live = a.run()
        live.connect()
        until(lambda: running_pid(a.state, "io2"))
        if is_latched:
            live.remote.kill("W1/PM1")
            live.wait(state="FALLBACK_MODE")
        a.path.write_text(after := moved + own + machine.replace("W1", "W9"))
        assert a.cli("apply").code == 0
        live.remote = Remote(parse(after), a.state)
        live.wait("W9", state="FALLBACK_MODE" if is_latched else "INITIALISING")
        assert live.end(signal.SIGTERM).code == 0
