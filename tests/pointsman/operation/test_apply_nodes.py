"""`apply` adds and removes nodes. Each host has its own folder, file and keys."""

import contextlib
import json
import shutil
import signal

import pytest

from supervisor.storage import keys
from tests.live import (
    LEFT,
    MOVE_LEFT,
    MOVE_RIGHT,
    PATIENCE,
    RIGHT,
    LiveProcess,
    free_port,
    station,
    until,
)

PM3 = '[points.W1.machines.PM3]\ndriver = "sim"\ntravel = 0.02\nnode = "io2"\n'


def nodes(*names):
    return "".join(f'[nodes.{name}]\naddress = "127.0.0.1:{free_port()}"\n' for name in names)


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
    own = station() + "[maintenance]\njournal = false\n" + nodes("main")
    a.path.write_text(own + nodes("io2") + PM3)
    live = a.run()
    live.connect()
    a.path.write_text(own)
    assert a.cli("apply").code == 0
    until(lambda: "node io2: stopped" in live.log)
    live.connect()
    outcome = live.end(signal.SIGTERM)
    assert (outcome.code, "is restarted" in outcome.err) == (0, False)
