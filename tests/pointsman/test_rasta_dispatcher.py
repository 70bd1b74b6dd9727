"""RaSTA shares the node's dispatcher, and neither may wreck the other."""

import socket
import threading

import pytest

from actors.runtime.task import Task
from tests.live import PATIENCE, until
from tests.pointsman.test_rasta import connected, rasta

GOODBYE = "the peer disconnected with reason 0, user request"


class Hang(Task):
    def __init__(self):
        super().__init__()
        self.began = threading.Event()
        self.released = threading.Event()

    def turn(self, mail=None):
        self.began.set()
        self.released.wait(2 * PATIENCE)


@pytest.fixture
def hang():
    task = Hang()
    yield task
    task.released.set()


def received(interlocking):
    return interlocking._shell.link.counters()["received_on_channel_1"]


@pytest.mark.meets("S4")
def test_links_end_although_the_dispatcher_is_stuck_and_gets_no_new_thread(start, hang):
    live = start(rasta("t_max = 60", lease=0.7))
    seen = {"W1": [], "W2": []}
    interlockings = [connected(live, point, seen[point].append) for point in seen]
    dispatcher = live.node.parts.dispatcher
    dispatcher.supervise = lambda: None
    dispatcher.wake(hang)
    until(lambda: not any(each.connected for each in interlockings))
    assert [each[-1].reason for each in seen.values()] == [GOODBYE, GOODBYE]


@pytest.mark.parametrize("actor", ["sci", "PM1"])
def test_heartbeats_and_throws_go_on_while_a_neighbours_handler_hangs(start, actor):
    live = start(rasta("t_h = 0.02", lease=60))
    interlockings = [connected(live, point) for point in ("W1", "W2")]
    live.remote.kill(f"W1/{actor}", hang=True)
    until(lambda: any(each.is_away for each in live.node.parts.dispatcher._receivers.values()))
    for each in interlockings:
        enough = received(each) + 20
        until(lambda each=each, enough=enough: received(each) > enough)
    interlockings[1].move("right")
    assert live.status("W2")["link"]["connections"] == 1


def test_the_node_goes_on_during_a_slow_turn_of_the_hub_and_then_takes_the_hub_back(start, hang):
    live = start(rasta("t_max = 60"))
    interlocking = connected(live)
    live.node.parts.links.hub.call_at(0, hang.turn)
    assert hang.began.wait(PATIENCE)
    live.fault_all("trail", "W2")
    live.wait("W2", lambda status: status["position"] != "left")
    hang.released.set()
    interlocking.move("right")
    assert live.status()["link"]["connections"] == 1


def test_a_point_is_thrown_and_its_motor_stopped_under_input_that_never_ends(start):
    live = start(rasta("t_max = 60"))
    interlocking = connected(live)
    hub = live.node.parts.links.hub
    threads = set()
    ours, theirs = socket.socketpair()
    with ours, theirs:
        theirs.send(b"never read")
        hub.watch(ours, lambda: threads.add(threading.current_thread().name))
        interlocking.move("right")
        live.wait_motors(None)
        hub.forget(ours)
    assert threads == {"dispatcher"}


def test_a_node_that_stops_says_goodbye_and_closes_its_hub(start):
    live = start(rasta("t_max = 60"))
    seen = []
    interlocking = connected(live, seen=seen.append)
    live.stop()
    until(lambda: not interlocking.connected)
    assert seen[-1].reason == GOODBYE
    with pytest.raises(ValueError, match="closed"):
        live.node.parts.links.hub.descriptor()
