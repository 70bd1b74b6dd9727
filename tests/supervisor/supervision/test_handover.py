"""New data for a running station, in virtual time."""

import zlib

import pytest

from pointsman.lab.testbed.versions import rewritten
from supervisor.node.requests import Commit, Stage, Working
from supervisor.supervision.own_point import OwnPoint
from tests.bed import TMAX, Bed, on_modbus, station
from transport.durations import MS, SECOND

meets = pytest.mark.meets
NODES = ["main", "io1", "io2"]


def wired(**options):
    config = station(**options)
    return Bed(config, wired=on_modbus(config))


def with_machine(bed, index, **changes):
    return rewritten(
        bed.world.versions.newest,
        lambda tables: tables["points"]["W1"]["machines"][f"PM{index}"].update(changes),
    )


def without_w1(bed):
    return rewritten(bed.world.versions.newest, lambda tables: tables["points"].pop("W1"))


def apply(bed, version, nodes=None, gap=0):
    assert bed.world.apply(version, nodes or list(version.nodes), gap)


@meets("S4", "S5")
@pytest.mark.parametrize("hang", [False, True])
@pytest.mark.parametrize("moving", [False, True], ids=["at rest", "waiting for a movement"])
@pytest.mark.parametrize("change", [{"id_sub1": "new"}, {"node": "main"}])
@pytest.mark.parametrize("nodes", [NODES, NODES[::-1]])
@pytest.mark.slow
def test_a_remote_failure_after_apply_leads_to_fallback(hang, moving, change, nodes):
    bed = wired(spread=True)
    if moving:
        bed.command("right", then=0.05)
    apply(bed, with_machine(bed, 1, **change), nodes, gap=10 * MS)
    bed.run(0.1)
    assert bed.world.kill("W1/PM2", hang=hang)
    bed.run(3)
    assert bed.state == "FALLBACK_MODE"
    assert bed.status().reason.startswith(f"W1/PM2 {'hung' if hang else 'crashed'}")


@meets("S4", "S5")
@pytest.mark.parametrize("before", [0, 0.001, 0.1])
@pytest.mark.parametrize(
    "fail",
    [
        lambda world: world.kill("W1/PM2"),
        lambda world: world.kill("W1/PM2", hang=True),
        lambda world: world.kill("W1/est", hang=True),
        lambda world: world.kill_owner("W1/PM2", hang=True),
        lambda world: world.modules.restart("W1/PM2", 230 * MS),
    ],
)
@pytest.mark.slow
def test_apply_hides_no_failure_that_began_before_it(fail, before):
    bed = wired(spread=True)
    assert fail(bed.world)
    bed.run(before)
    apply(bed, with_machine(bed, 1, id_sub1="new"))
    bed.run(3)
    assert bed.state == "FALLBACK_MODE"


@pytest.mark.parametrize("nodes", [NODES, NODES[::-1]])
@pytest.mark.parametrize("target", ["main", "io2"])
def test_a_machine_finishes_its_stroke_before_it_moves_to_another_node(nodes, target):
    bed = wired(spread=True)
    bed.command("right", then=0.05)
    apply(bed, with_machine(bed, 1, node=target), nodes, gap=20 * MS)
    bed.run(1)
    assert bed.heard() == ["no_end_position", "right", "closed", "right"]
    bed.command("left", then=TMAX)
    assert (bed.heard()[-1], bed.runs(1)) == ("left", ["right", "left"])
    assert (
        len(
            bed.world._servers[
                bed.world.versions.newest.machines[0].modbus_parts[0].unit.line
            ].connections
        )
        == 1
    )


def test_a_point_waits_for_a_node_that_still_holds_its_machine_under_the_old_data():
    bed = wired(spread=True)
    apply(bed, with_machine(bed, 1, node="main"), ["main", "io2"])
    bed.run(2)
    assert (
        bed.status().reason == "waiting: node io1 has yet to install the new data: apply them again"
    )
    bed.world.finish_apply(SECOND)
    bed.run(0.3)
    bed.command("right", then=TMAX)
    assert bed.heard()[-1] == "right"


@meets("S3")
def test_a_removed_point_that_was_moving_is_switched_off_after_a_crash():
    bed = wired(n=1, points=("W1", "W2"))
    bed.fault(1, "obstruct")
    bed.command("right", then=0.1)
    apply(bed, without_w1(bed))
    bed.run(0.05)
    bed.world.kill_node("main")
    bed.run(0.1)
    assert bed.motors == ["right"]
    bed.world.start("main")
    bed.run(0.01)
    assert bed.still


def test_a_rollback_before_the_point_stands_still_costs_it_nothing():
    bed = wired(spread=True)
    bed.command("right", then=0.05)
    apply(bed, with_machine(bed, 1, node="main"), gap=MS)
    apply(bed, bed.world.versions.previous, gap=MS)
    bed.run(1)
    assert bed.heard() == ["no_end_position", "right"]


def test_the_interlocking_hears_of_the_arrival_before_the_point_takes_new_data():
    bed = wired()
    bed.command("right", then=0.1)
    apply(bed, with_machine(bed, 1, id_sub1="new"))
    bed.run(0.15)
    assert bed.heard() == ["no_end_position"]
    with bed.starving("W1/sci"):
        while bed.status().moving is not None:
            bed.run()
        bed.run(0.05)
    bed.run(0.5)
    assert bed.heard()[:2] == ["right", "closed"]


def ask(bed, request):
    """Return main's last reply, or None for a refusal. The monitor knows nothing of this."""
    while (answer := bed.world._ask("main", request)) and isinstance(answer.reply, Working):
        bed.world.timeline.run(10 * MS)
    return answer and answer.reply


def stage(bed, version):
    assert ask(bed, Stage(0, zlib.compress(version.text.encode()), last=True))


@meets("S5")
@pytest.mark.parametrize("failure", [None, "before", "meanwhile"])
def test_a_latch_goes_with_the_wiring_that_a_rewired_point_hands_on(failure):
    bed = wired(n=1, points=("W1", "W2"))

    def hand_on(tables):
        w1, w2 = tables["points"].values()
        w2["machines"], w1["machines"] = w1["machines"], {"PM1": {"driver": "sim"}}

    version = rewritten(bed.world.versions.newest, hand_on)
    stage(bed, version)
    if failure:
        assert bed.world.kill("W1/PM1", hang=failure == "meanwhile")
        bed.run()
    assert ask(bed, Commit(version.digest, withheld=("W2",)))
    assert ask(bed, Commit(version.digest))
    bed.world.timeline.run(SECOND)
    expected = "FALLBACK_MODE" if failure else "OPERATIONAL"
    assert (bed.state, bed.status("W2").state) == (expected, expected)


def failed_and_rewired(bed):
    """Put W1 in fallback, and return a version in which it has other wiring."""
    assert bed.world.kill("W1/PM2")
    bed.run(0.5)
    return rewritten(bed.world.versions.newest, lambda t: t["points"]["W1"]["machines"].pop("PM1"))


@meets("S5", "S6")
@pytest.mark.parametrize("is_reset", [False, True])
def test_a_reset_counts_while_a_rewired_point_waits_for_its_new_data(is_reset):
    bed = wired(spread=True)
    apply(bed, failed_and_rewired(bed), ["main", "io2"])
    bed.run(0.5)
    if is_reset:
        bed.reset()
    bed.world.finish_apply(SECOND)
    bed.world.timeline.run(SECOND)
    assert bed.state == ("OPERATIONAL" if is_reset else "FALLBACK_MODE")


@meets("S6")
def test_an_apply_that_met_a_full_disk_brings_no_latch_back_after_a_reset():
    bed = wired()
    version = failed_and_rewired(bed)
    stage(bed, version)
    bed.world.disks["main"].is_full = True
    assert ask(bed, Commit(version.digest)) is None
    bed.world.disks["main"].is_full = False
    bed.reset()
    assert ask(bed, Commit(version.digest))
    bed.world.timeline.run(SECOND)
    assert bed.state == "OPERATIONAL"


@meets("S4")
@pytest.mark.parametrize("thread", ["installer", "latch writer"])
def test_an_apply_that_gets_no_thread_leaves_the_points_running(monkeypatch, thread):
    bed = wired(points=("W1", "W2"))
    version = rewritten(bed.world.versions.newest, lambda tables: tables["points"].pop("W2"))
    stage(bed, version)
    threads = bed.world.node("main").parts.platform.threads
    start = threads.start

    def start_others(name, *args):
        if name == thread:
            raise RuntimeError("can't start new thread")
        return start(name, *args)

    monkeypatch.setattr(threads, "start", start_others)
    ask(bed, Commit(version.digest))
    bed.world.timeline.run(SECOND)
    assert (bed.world.node("main").failure, bed.state, bed.heard()) == (None, "OPERATIONAL", [])


@meets("S4")
@pytest.mark.parametrize("was_reset", [False, True])
def test_a_later_fault_does_not_latch_the_wiring_that_a_point_has_left(was_reset):
    bed = wired(n=1, points=("W1", "W2"))
    spare = {}

    def rewire(tables):
        spare.update(tables["points"]["W1"]["machines"])
        tables["points"]["W1"]["machines"] = {"PM1": {"driver": "sim"}}

    def commit(version):
        stage(bed, version)
        assert ask(bed, Commit(version.digest))
        bed.world.timeline.run(SECOND)

    if was_reset:
        assert bed.world.kill("W1/PM1")
        bed.run(0.5)
    commit(rewired := rewritten(bed.world.versions.newest, rewire))
    if was_reset:
        bed.world.reset("W1")
        bed.world.timeline.run(SECOND)
    assert bed.state == "OPERATIONAL"
    assert bed.world.kill("W1/PM1")
    bed.world.timeline.run(SECOND)
    commit(rewritten(rewired, lambda tables: tables["points"]["W2"].update(machines=spare)))
    assert (bed.state, bed.status("W2").state) == ("FALLBACK_MODE", "OPERATIONAL")


@meets("S4")
def test_a_node_does_not_cut_a_register_bit_that_has_moved_to_another():
    config = station(spread=True, supervision="lease = 2")
    bed = Bed(config, wired=on_modbus(config, wiring="register bits"))
    apply(bed, with_machine(bed, 1, node="main"))
    bed.run(0.3)
    bed.command("right", then=0.8)
    assert (bed.state, bed.heard()[-1]) == ("OPERATIONAL", "right")


@meets("S4")
def test_many_changed_points_do_not_hold_their_node_up_for_a_lease(monkeypatch):
    names = [f"W{number}" for number in range(1, 26)]
    bed = Bed(station(1, points=names))
    node = bed.world.node("main")
    leave_for = OwnPoint.leave_for
    left = []

    def leave_slowly(group, data):
        node.parts.platform.threads.sleep(10 * MS)
        left.append(group.point.name)
        leave_for(group, data)

    def change_all(tables):
        for point in tables["points"].values():
            point["machines"]["PM1"]["id_sub1"] = "new"

    monkeypatch.setattr(OwnPoint, "leave_for", leave_slowly)
    apply(bed, rewritten(bed.world.versions.newest, change_all))
    bed.run(2)
    assert sorted(left) == sorted(names)
    assert {bed.status(name).state for name in names} == {"OPERATIONAL"}
