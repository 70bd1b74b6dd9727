"""What sets the latch and what clears it, on nodes in this process."""

import contextlib
import re
import threading

import pytest

from supervisor.config.loading import load
from supervisor.node import stop
from supervisor.node.live_platform import LivePlatform
from supervisor.node.start import NodeOptions, prepare_node, start_node
from supervisor.storage import disk
from supervisor.storage import latch as latch_record
from supervisor.storage.folder import StateError
from supervisor.storage.latch import changing_latches, read_latches
from supervisor.supervision.latch import Latch, StopCause
from tests import stations
from tests.live import PATIENCE, LiveNode, free_port, on_free_ports, station, until
from tests.modules import serving

pytestmark = pytest.mark.meets("S5")

UNCLEAN = "node main did not stop cleanly"
KILLED = "W1/PM1 crashed: killed on request"


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.fixture
def run(state):
    return lambda path: LiveNode(path, state, file=path)


@pytest.fixture
def latched(state):
    """Starts a node and stops it, leaving the latches alone. Returns its points in fallback."""

    def look(path, name="main", cause=StopCause.INTERNAL):
        node = prepare_node(load(path), NodeOptions(name, state, path), LivePlatform(state))
        faults = node.core.faults()
        start_node(node)
        node.stop(cause)
        assert (node.stopped.wait(PATIENCE), node.failure) == (True, None)
        return faults

    return look


def crash(live):
    """The node's thread fails, so its stop writes nothing, as if the process were killed."""
    live._cleanup.pop_all()
    live.node.core.tick = None
    assert live.node.stopped.wait(PATIENCE)
    assert live.node.failure is not None


def fall_back(live):
    live.remote.kill("W1/PM1")
    live.wait(state="FALLBACK_MODE")


def leave_w1_latched(live):
    with live:
        fall_back(live)
        live.stop(StopCause.INTERNAL)


def without(text, point):
    return re.sub(rf'\[points\."{point}"[^\[]*', "", text)


def test_a_stop_that_nobody_asked_for_leaves_the_latches_as_they_are(write, run, latched):
    path = write("a.toml", station(["W1", "W2"]))
    leave_w1_latched(run(path))
    assert latched(path) == {"W1": KILLED}
    assert latched(path, cause=StopCause.OPERATOR) == {"W1": KILLED}
    assert latched(path) == {}


def test_another_station_neither_clears_a_latch_nor_gets_it(write, run, latched):
    ours, other = write("a.toml", station()), write("b.toml", station())
    with run(ours) as live:
        crash(live)
    assert latched(other, cause=StopCause.OPERATOR) == {}
    ours.write_text(station(["W1", "W2"]))  # other ports, and one more point
    assert latched(ours) == {"W1": UNCLEAN, "W2": UNCLEAN}


@pytest.mark.parametrize(("file", "point"), [("b.toml", "W1"), ("b.toml", "W9"), ("a.toml", "W9")])
def test_a_latch_follows_the_ports_until_a_reset(write, run, latched, file, point):
    text = station(["W1", "W2"])
    leave_w1_latched(run(write("a.toml", text)))
    moved = write(file, text.replace("W1", point).replace("127.0.0.1", "localhost"))
    cause = StopCause.INTERNAL if file == "a.toml" else StopCause.OPERATOR
    assert latched(moved, cause=cause) == {point: KILLED}
    with run(moved) as live:
        live.wait(point, state="FALLBACK_MODE", reason=KILLED)
        live.remote.reset(point)
        until(
            lambda: KILLED not in {each.reason for each in read_latches(live.remote.state).latches}
        )
    assert latched(moved) == {}


def test_a_latch_follows_a_point_to_another_node(write, run, latched):
    nodes = stations.nodes("main", "io1")
    path = write("a.toml", station() + nodes)
    leave_w1_latched(run(path))
    path.write_text(on_free_ports(path.read_text()).replace("tmax", 'node = "io1"\ntmax'))
    assert latched(path, "io1") == {"W1": KILLED}


def test_a_point_on_two_nodes_is_not_cleared_before_both_have_confirmed(write, latched):
    nodes = stations.nodes("main", "io1")
    path = write("a.toml", station(["W1", "W2"]) + 'node = "io1"\n' + nodes)
    latched(path, cause=StopCause.OPERATOR_ALL)  # and `run` is killed before io1 has ended
    assert latched(path) == {"W2": UNCLEAN}


def test_a_crash_latches_a_point_that_apply_added_wherever_it_goes(write, run, latched, cli):
    text = station(["W1", "W2"])
    with run(path := write("a.toml", without(text, "W2"))) as live:
        assert cli("apply", write("a.toml", text)).code == 0
        crash(live)
    assert latched(write("b.toml", text)) == {"W1": UNCLEAN, "W2": UNCLEAN}
    assert latched(path) == {"W1": UNCLEAN, "W2": UNCLEAN}


def test_a_point_that_is_removed_in_fallback_keeps_its_latch(write, run, cli):
    text = station(["W1", "W2", "W3"])
    with run(path := write("a.toml", text)) as live:
        fall_back(live)
        assert cli("apply", write("a.toml", without(without(text, "W1"), "W2"))).code == 0
        live.stop(StopCause.INTERNAL)
    with run(path) as live:
        assert cli("apply", write("a.toml", on_free_ports(text))).code == 0
        assert live.node.core.faults() == {"W1": KILLED}


def test_renaming_a_point_by_apply_clears_no_latch(write, run, cli):
    text = station(["W1", "W2", "W3"])
    with run(write("a.toml", text)) as live:
        fall_back(live)
        assert cli("apply", write("a.toml", without(without(text, "W1"), "W2"))).code == 0
        assert cli("apply", write("a.toml", text.replace("W1", "W8").replace("W2", "W9"))).code == 0
        assert live.node.core.faults() == {"W1": KILLED, "W8": KILLED}


def test_a_point_that_is_to_be_kept_is_latched_by_a_clean_stop(write, run, latched, monkeypatch):
    with (
        monkeypatch.context() as patch,
        run(path := write("a.toml", station(["W1", "W2"]))) as live,
    ):
        patch.setattr(stop, "_points_to_keep", lambda node: ["W2"])
        live._cleanup.pop_all()
        live.node.stop()
        assert live.node.stopped.wait(PATIENCE)
    assert latched(path) == {"W2": UNCLEAN}


def test_a_reboot_of_the_host_clears_every_latch(write, run, latched, monkeypatch):
    monkeypatch.setattr(disk, "_BOOT_ID", write("boot_id", "first"))
    with run(path := write("a.toml", station())) as live:
        crash(live)
    write("boot_id", "second")
    assert latched(path) == {}


@pytest.mark.parametrize("record", [b"", b'{"version": 2}', b'{"version": 1, "latches": [1]}'])
def test_a_damaged_record_latches_every_station_once(write, latched, state, record):
    paths = [write(name, station()) for name in ("a.toml", "b.toml")]
    latched(paths[0])
    (state / "latches/points.json").write_bytes(record)
    for path in paths:
        assert f"{state}/latches/points.json: " in latched(path, cause=StopCause.OPERATOR)["W1"]
        assert latched(path) == {}


def test_no_writer_loses_the_entries_of_another(state):
    def add(node):
        for number in range(10):
            with changing_latches(state) as record:
                record.latches.append(Latch("a", f"{node}{number}", node, "why", None))

    threads = [threading.Thread(target=add, args=(node,)) for node in "abc"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(read_latches(state).latches) == 30


def test_a_full_record_refuses_a_start_and_drops_no_latch(write, run, latched, monkeypatch):
    leave_w1_latched(run(path := write("a.toml", station())))
    monkeypatch.setattr(latch_record, "MAX_LATCHES", 2)
    with pytest.raises(StateError, match="would hold over 2 latches"):
        latched(write("b.toml", station()))
    assert latched(path) == {"W1": KILLED}


def calling(name, number, interlocking, device=None):
    """A point that listens nowhere. Its machine is simulated, unless it has a device's port."""
    machine = stations.modbus(address=f"127.0.0.1:{device}") if device else stations.sim()
    return stations.point(
        name, machine, sci=stations.grpc(number, f"127.0.0.1:{interlocking}"), tmax=60
    )


HEAD = stations.head()


@pytest.mark.parametrize("by", ["restart", "apply"])
@pytest.mark.parametrize("same", ["address", "wiring"])
def test_a_renamed_point_that_calls_its_interlocking_keeps_its_latch(
    write, run, latched, cli, same, by
):
    pytest.importorskip("grpc")
    interlocking = free_port()
    device = free_port() if same == "wiring" else None
    neighbour = calling("W2", 2, interlocking)
    path = write("a.toml", HEAD + neighbour + calling("W1", 1, interlocking, device))
    renamed = HEAD + neighbour + calling("W9", 9 if device else 1, interlocking, device)
    with serving(load(path)) if device else contextlib.nullcontext():
        with run(path) as live:
            fall_back(live)
            path.write_text(renamed)
            if by == "apply":
                assert cli("apply", path).code == 0
                assert live.node.core.faults() == {"W1": KILLED, "W9": KILLED}
            live.stop(StopCause.INTERNAL)
        assert latched(path) == {"W9": KILLED}
