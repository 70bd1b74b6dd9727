"""A point across nodes, in virtual time. The monitor checks the deadlines of S1 to S6."""

import pytest

from actors.messages import NODE, Condition, Crashed, Envelope
from supervisor.supervision.peer import FrameVerdict, Peer
from supervisor.supervision.peer_messages import Heartbeat
from tests.bed import TMAX, Bed, baseline4, on_modbus, station
from transport.durations import MS, SECOND

meets = pytest.mark.meets
SEEDS = pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]
)


def spread(seed=0, **options):
    return Bed(station(spread=True), seed=seed, **options)


def running(seed=0):
    bed = spread(seed)
    bed.fault(None, "obstruct")
    bed.command("right", then=0.1 + seed * 0.004)
    return bed


def test_a_point_waits_for_its_nodes_and_names_the_missing_one():
    bed = spread(nodes=["io2", "main"])
    bed.run(5)
    assert (bed.state, bed.status().reason) == ("BOOTING", "waiting: node io1 is missing")
    bed.world.start("io1")
    bed.run(0.3)
    assert bed.heard() == ["left"]


def test_nodes_with_different_safety_data_refuse_to_run_the_point():
    bed = spread(nodes=["io2", "main"])
    bed.world.write_file("io1", bed.world.station.text.replace("tmax = 1.0", "tmax = 2.0"))
    bed.world.start("io1")
    for seconds, complaints in ((0.5, 0), (5, 1)):  # not for the moment that an `apply` takes
        bed.run(seconds)
        assert sum("the same file" in note.text for *_, note in bed.world.notes) == complaints
    assert bed.state == "BOOTING"
    assert "node io1 has other safety data for W1 than node main" in bed.status().reason


@meets("S2")
@SEEDS
@pytest.mark.parametrize("absence", ["frozen", "partitioned", "one-way"])
@pytest.mark.parametrize("ms", [230, 450, 3000])
def test_an_order_that_waited_for_a_node_moves_nothing_when_it_returns(seed, absence, ms):
    bed = spread(seed)
    if absence == "frozen":
        bed.world.freeze("io1", ms * MS)
    else:
        bed.world.partition("main", "io1", ms * MS)
    if absence == "partitioned":
        bed.world.partition("io1", "main", ms * MS)
    bed.command("right", then=0.21)
    bed.world.reset("W1")  # a new boot must not revive it either
    bed.run(4)
    assert (bed.runs(1), bed.state) == ([], "OPERATIONAL")


@meets("S3", "S4")
@SEEDS
def test_a_remote_motor_stops_within_a_lease_when_its_supervisors_node_freezes(seed):
    bed = running(seed)
    bed.world.freeze("main", 5 * SECOND)
    bed.run(0.201)
    assert bed.still


@meets("S1")
@SEEDS
def test_a_late_report_never_restores_an_end_position(seed):
    bed = spread(seed)
    bed.command("right", then=0.3)
    bed.world.partition("io2", "main", 400 * MS)  # PM2 arrives meanwhile
    bed.run(0.1)
    bed.fault(2, "creep", then=TMAX)
    assert bed.heard() == ["no_end_position", "closed"]


@SEEDS
def test_short_hiccups_and_steady_delay_cause_no_fallback(seed):
    bed = running(seed)
    for node in bed.world.processes:
        bed.world.freeze(node, 120 * MS)
    bed.run(0.3)
    for sender, receiver in bed.world.pipes:
        bed.world.delay(sender, receiver, 20 * MS)
    bed.fault(None, "clear", then=2)
    assert bed.heard() == ["no_end_position", "right"]


@meets("S4")
@SEEDS
@pytest.mark.parametrize(
    "first", [lambda w: w.freeze("io2", SECOND), lambda w: w.kill("W1/PM2", hang=True)]
)
@pytest.mark.parametrize(
    "second",
    [
        lambda w: w.kill("W1/sci", hang=True),
        lambda w: w.kill("W1/PM1", hang=True),
        lambda w: w.partition("main", "io1", SECOND),
        lambda w: w.delay("main", "io1", 110 * MS),
    ],
)
def test_a_second_fault_does_not_put_off_the_safe_state(seed, first, second):
    bed = running(seed)
    first(bed.world)
    bed.run(0.13)
    second(bed.world)
    bed.run(0.12)
    assert (bed.motors[0], bed.heard()[-1]) == (None, "closed")


@meets("S1")
@pytest.mark.parametrize("actor", ["W1/supervisor", "W1/sci"])
@pytest.mark.parametrize("after", [0.06, 0.1, 0.14])
@pytest.mark.parametrize("holdup", ["pause", "delay"])
def test_a_short_holdup_and_then_a_hang_do_not_hide_a_lost_position(actor, after, holdup):
    """The simulation found this one."""
    bed = spread()
    if holdup == "pause":
        bed.world.freeze("io1", 145 * MS)
    else:
        bed.world.delay("io1", "main", 145 * MS)
    bed.fault(1, "creep", then=after)
    bed.world.kill(actor, hang=True)
    bed.run(0.25 - after)
    assert bed.heard() == ["closed"]


@meets("S5")
def test_restarting_an_io_node_is_no_cycle_of_the_supply():
    bed = spread()
    bed.world.kill_node("io1")
    bed.run(1)
    bed.world.start("io1")
    bed.run(5)
    assert bed.state == "FALLBACK_MODE"


def test_a_peer_drops_a_replayed_frame_and_finds_a_gap():
    here, there = Peer(100, 200 * MS), Peer(500, 200 * MS)
    there.judge(here.frame(Heartbeat(), 0), 7 * SECOND)
    assert here.judge(there.frame(Heartbeat(), 7 * SECOND), MS) is FrameVerdict.JOINED
    assert there.judge(here.frame(Heartbeat(), MS), 7 * SECOND) is FrameVerdict.JOINED
    first, _, third = (there.frame(Heartbeat(), 7 * SECOND) for _ in range(3))
    verdicts = [here.judge(frame, 2 * MS) for frame in (first, first, third)]
    assert verdicts == [FrameVerdict.ACCEPT, FrameVerdict.DROP, FrameVerdict.GAP]


@meets("S3")
def test_an_actors_lease_ends_with_that_of_its_peer_though_its_own_node_does_not_say_so():
    bed = running()
    bed.world.partition("main", "io1", SECOND)
    bed.run(0.15)
    bed.world.stall("io1", 190 * MS)
    bed.run(0.051)
    assert bed.motors[0] is None


@meets("S2")
def test_an_order_keeps_its_age_between_nodes():
    """Neither delay is a lease long, and together they are."""
    bed = spread()
    bed.world.monitors["W1"].disturb("the supervisor waits for a processor", bed.world.timeline.now)
    with bed.starving("W1/supervisor"):
        bed.command("right", then=0.15)
    bed.world.partition("main", "io1", 80 * MS)
    bed.run(0.3)
    assert (bed.runs(1), bed.state) == ([], "FALLBACK_MODE")
    assert "W1/supervisor could not keep up with its mail" in bed.status().reason


@pytest.mark.parametrize("is_kept_waiting", [False, True])
def test_a_lease_that_ends_names_the_remedy_only_if_the_host_kept_the_node_waiting(is_kept_waiting):
    bed = Bed(station(), wired=on_modbus(station()))
    core = bed.world.node("main").core
    core.pauses.remedy = "the remedy"
    core.pauses.are_frequent = is_kept_waiting
    bed.world.silence("W1/PM2", silent=True)
    bed.run(0.3)
    assert bed.state == "FALLBACK_MODE"
    assert ("(the remedy)" in bed.status().reason) == is_kept_waiting


@meets("S5")
@pytest.mark.parametrize("body", [Crashed("stale", 0), Condition(False, False)])
def test_what_an_earlier_incarnation_says_counts_for_nothing(body):
    bed = Bed(station())
    bed.world.kill("W1/PM1")
    bed.run(0.2)
    bed.reset()
    bed.heard()
    bed.world.node("main").parts.actors.send(Envelope("W1/PM1", NODE, 1, 0, 0, 0, body))
    bed.run(0.3)
    assert (bed.heard(), bed.state) == ([], "OPERATIONAL")


@meets("S1", "S4")
@pytest.mark.parametrize("config", [station, baseline4])
@pytest.mark.parametrize("is_stuck", [False, True], ids=["fails", "sticks"])
def test_a_link_ends_though_the_turn_that_halted_its_point_does_not(monkeypatch, config, is_stuck):
    bed = Bed(config(), wired=on_modbus(config()))
    node = bed.world.node("main")
    update = node.parts.machines.update

    def update_until_halted(*args):
        if not node.core.groups["W1"].granted:
            if not is_stuck:
                raise MemoryError
            node.parts.platform.threads.sleep(5 * SECOND)
        return update(*args)

    monkeypatch.setattr(node.parts.machines, "update", update_until_halted)
    bed.world.silence("W1/PM1", silent=True)
    bed.world.timeline.run(250 * MS)  # without the monitor, which knows no such fault
    assert bed.heard()[:1] == ["closed"]
