"""The dispatcher, with tasks that write down their turns."""

import itertools
import sys
import threading
import time
from collections import Counter

import pytest
import zmq

from actors.drivers.permits import NEVER
from actors.runtime.dispatcher import IDLE, Dispatcher, MailboxFull
from actors.runtime.stuck_turns import StuckTurns
from actors.runtime.task import MAX_MAIL, Role, Task
from tests.live import PATIENCE, until
from transport import clock
from transport.bus.mailbox import ZmqMailbox
from transport.durations import MS
from transport.threads import RealThreads
from transport.wakeup import Wakeup


class Recorder(Task):
    def __init__(self, turns, name, act=lambda mail: None, role=Role.ACTOR):
        super().__init__(name.encode())
        self._turns, self._name, self.act, self.role = turns, name, act, role

    def turn(self, mail):
        self.due = None
        self.act(mail)
        self._turns.append((self._name, mail))


def receiver(dispatcher, *recorder):
    """A task that takes mail, and gets no first turn without any."""
    task = Recorder(*recorder)
    task.is_woken = True
    dispatcher.add(task)
    task.is_woken = False
    return task


@pytest.fixture
def dispatcher():
    """The test starts it, so that it can queue work beforehand."""
    with zmq.Context() as context:
        dispatcher = Dispatcher(RealThreads(), ZmqMailbox(context))
        yield dispatcher
        dispatcher.stop()
        assert dispatcher.stopped.wait(PATIENCE)


def test_devices_go_first_then_the_node_then_mail_and_then_timers(dispatcher):
    turns = []
    dispatcher.wake(Recorder(turns, "timer"))
    dispatcher.post(receiver(dispatcher, turns, "machine").address, b"stop")
    dispatcher.wake(Recorder(turns, "node", role=Role.NODE))
    dispatcher.wake(Recorder(turns, "device", role=Role.DEVICE))
    dispatcher.post(receiver(dispatcher, turns, "supervisor").address, b"state")
    dispatcher.start()
    until(lambda: len(turns) == 5)
    assert [name for name, _ in turns] == ["device", "node", "machine", "supervisor", "timer"]


def test_a_task_is_told_once_when_no_mail_and_no_actor_waits(dispatcher):
    turns = []
    node = Recorder(turns, "node", role=Role.NODE)
    dispatcher.tell_when_idle(node)
    dispatcher.tell_when_idle(node)
    dispatcher.wake(Recorder(turns, "timer"))
    dispatcher.post(receiver(dispatcher, turns, "machine").address, b"stop")
    dispatcher.start()
    until(lambda: ("node", IDLE) in turns and dispatcher.is_asleep)
    assert turns == [("machine", b"stop"), ("timer", None), ("node", IDLE)]


def test_mail_is_routed_by_its_address_and_dropped_once_its_receiver_has_ended(dispatcher):
    turns = []
    first = receiver(dispatcher, turns, "first", lambda _: setattr(first, "has_ended", True))
    receiver(dispatcher, turns, "second")
    for address in (b"first", b"nobody", b"first", b"second"):
        dispatcher.post(address, b"x")
    dispatcher.start()
    until(lambda: ("second", b"x") in turns)
    assert turns == [("first", b"x"), ("second", b"x")]


def test_a_link_is_not_read_while_accepted_mail_waits(dispatcher):
    turns, line = [], Wakeup()
    link = Recorder(turns, "link", lambda _: line.clear())
    link.watched = [(line.socket.fileno(), int(zmq.POLLIN))]

    def work(mail):
        line.set()
        if len(turns) < 5000:
            dispatcher.post(b"worker", mail)

    receiver(dispatcher, turns, "worker", work)
    dispatcher.wake(link)
    dispatcher.start()
    until(lambda: turns)
    dispatcher.post(b"worker", b"more")
    until(lambda: len(turns) > 5001)
    assert [name for name, _ in turns[1:5002]] == ["worker"] * 5000 + ["link"]
    line.close()


def test_a_task_that_never_rests_does_not_keep_the_devices_or_mail_waiting(dispatcher):
    turns = []
    restless = Recorder([], "restless", lambda _: dispatcher.wake(restless))
    dispatcher.wake(restless)
    dispatcher.start()
    dispatcher.wake(Recorder(turns, "device", role=Role.DEVICE))
    dispatcher.post(receiver(dispatcher, turns, "est").address, b"boot")
    until(lambda: len(turns) == 2)


def pollers(dispatcher, turns, spent, count):
    """Devices that are always due for a routine poll, which takes 1 ms."""

    def make(number):
        def poll(_):
            spent.append(MS)
            task.due = 0

        task = Recorder(turns, f"poller {number}", poll, Role.DEVICE)
        task.routine_until = NEVER
        dispatcher.wake(task)
        return task

    dispatcher._now = lambda: sum(spent)
    return [make(number) for number in range(count)]


def test_a_device_that_is_woken_passes_the_routine_polls_of_others(dispatcher):
    turns = []
    tasks = pollers(dispatcher, turns, [], 50)
    poll = tasks[0].act

    def poll_and_wake_the_last(mail):
        poll(mail)
        if len(turns) == 50:
            dispatcher.wake(tasks[-1])

    tasks[0].act = poll_and_wake_the_last
    dispatcher.start()
    until(lambda: len(turns) > 120)
    second_pass = [name for name, _ in turns[50:100]]
    assert second_pass.index("poller 49") < 5


def test_a_reply_that_comes_during_the_routine_polls_is_taken_before_the_actors(dispatcher):
    turns = []
    line = Wakeup()
    pollers(dispatcher, turns, [], 5)

    def exchange(_):
        line.clear()
        if not any(name == "motor" for name, _ in turns):
            line.set()

    motor = Recorder(turns, "motor", exchange, Role.DEVICE)
    motor.watched = [(line.socket.fileno(), int(zmq.POLLIN))]
    dispatcher.wake(motor)
    dispatcher.wake(Recorder(turns, "actor"))
    dispatcher.start()
    until(lambda: ("actor", None) in turns)
    assert turns[: turns.index(("actor", None))].count(("motor", None)) == 2
    line.close()


def test_a_device_whose_routine_ends_while_it_waits_passes_the_others(dispatcher):
    turns = []
    tasks = pollers(dispatcher, turns, [], 50)
    tasks[-1].routine_until = 60 * MS
    dispatcher.start()
    until(lambda: len(turns) > 120)
    second_pass = [name for name, _ in turns[50:100]]
    assert 10 <= second_pass.index("poller 49") < 15


def test_routine_polls_keep_half_of_a_node_whose_actors_never_rest(dispatcher):
    turns = []
    spent = []
    pollers(dispatcher, turns, spent, 50)

    def work(_):
        spent.append(MS)
        dispatcher.wake(restless)

    restless = Recorder(turns, "restless", work)
    dispatcher.wake(restless)
    dispatcher.start()
    until(lambda: len(turns) > 1050)
    counts = Counter(name for name, _ in turns[50:1050])
    assert 400 <= counts.pop("restless") <= 500
    assert len(counts) == 50
    assert max(counts.values()) - min(counts.values()) <= 2


@pytest.mark.parametrize(("device_ms", "hub_turns"), [(0, 1), (10, 23), (200, 31)])
def test_a_hub_that_is_behind_gets_a_bounded_share_of_a_long_round(
    dispatcher, device_ms, hub_turns
):
    turns = []
    spent = []
    dispatcher._now = lambda: sum(spent)

    def poll(_):
        spent.append(device_ms * MS)
        dispatcher.wake(next_round)

    def serve(_):
        spent.append(MS // 2)
        hub.due = 0

    device = Recorder(turns, "device", poll, Role.DEVICE)
    hub = Recorder(turns, "hub", serve, Role.DEVICE)
    next_round = Recorder([], "actor", lambda _: dispatcher.wake(device))
    dispatcher.wake(device)
    dispatcher.add_hub(hub)
    dispatcher.start()
    until(lambda: len(turns) > 70)
    two_rounds = (["device"] + ["hub"] * hub_turns) * 2
    assert [name for name, _ in turns[: len(two_rounds) + 1]] == [*two_rounds, "device"]


def test_it_pauses_for_other_threads_although_its_work_never_ends(dispatcher, monkeypatch):
    paused, sleep = threading.Event(), time.sleep
    monkeypatch.setattr("time.sleep", lambda seconds: (paused.set(), sleep(seconds)))
    restless = Recorder([], "restless", lambda _: dispatcher.wake(restless))
    dispatcher.wake(restless)
    dispatcher.start()
    for _ in range(3):
        paused.clear()
        assert paused.wait(PATIENCE)


def test_a_deadline_that_was_put_off_meanwhile_gives_no_turn_before_its_time(dispatcher):
    turns, times, later = [], [], clock.now() + 60 * MS
    task = receiver(dispatcher, turns, "machine")

    def act(mail):
        times.append(clock.now())
        task.due = clock.now() if mail else None

    task.act, task.review = act, lambda: setattr(task, "due", later)
    dispatcher.post(task.address, b"move")
    dispatcher.start()
    until(lambda: len(turns) == 2)
    assert times[1] >= later


def test_a_stuck_turn_keeps_its_thread_and_later_gets_its_mail_in_order(dispatcher):
    turns, released = [], threading.Event()
    stuck, neighbour = (
        receiver(dispatcher, turns, "stuck", lambda _: released.wait()),
        receiver(dispatcher, turns, "neighbour"),
    )
    for mail in (b"1", b"2", b"3"):
        dispatcher.post(stuck.address, mail)
        dispatcher.post(neighbour.address, mail)
    dispatcher.start()
    try:
        until(lambda: dispatcher.supervise() or len(turns) == 3)
    finally:
        released.set()
    until(lambda: len(turns) == 6)
    assert turns == [(name, mail) for name in ("neighbour", "stuck") for mail in (b"1", b"2", b"3")]
    until(lambda: sum(each.name == "dispatcher" for each in threading.enumerate()) == 1)


def test_a_task_may_begin_its_next_turn_at_any_instruction_of_supervise(dispatcher):
    """Whoever takes a turn away must start a new thread, or the node stands still for good."""
    turns, entered, go_on = [], threading.Semaphore(0), threading.Semaphore(0)
    receiver(dispatcher, [], "slow", lambda _: (entered.release(), go_on.acquire()))
    receiver(dispatcher, turns, "neighbour")
    dispatcher.start()

    def supervise_and_switch_at(instruction):
        counter = itertools.count()

        def trace(frame, event, _):
            frame.f_trace_opcodes = True
            if event == "opcode" and next(counter) == instruction:
                go_on.release()
                entered.acquire(timeout=0.02)  # it does not come if the first turn was taken away
            return trace if frame.f_code is StuckTurns.supervise.__code__ else None

        sys.settrace(trace)
        try:
            dispatcher.supervise()
        finally:
            sys.settrace(None)
        return next(counter) > instruction

    for instruction in itertools.count():
        while entered.acquire(blocking=False):
            pass
        dispatcher.post(b"slow", b"first")
        dispatcher.post(b"slow", b"second")
        assert entered.acquire(timeout=PATIENCE)
        stuck_at = clock.now() + 5 * MS
        until(lambda: clock.now() > stuck_at)  # noqa: B023
        has_switched = supervise_and_switch_at(instruction)
        go_on.release(1 if has_switched else 2)
        dispatcher.post(b"neighbour", b"alive?")
        until(lambda: len(turns) > instruction)  # noqa: B023
        until(lambda: go_on._value == 0)
        if not has_switched:
            break
    assert instruction > 20


def test_each_task_has_its_own_bound_on_mail(dispatcher):
    turns = []
    full, neighbour = receiver(dispatcher, turns, "full"), receiver(dispatcher, turns, "neighbour")
    for _ in range(MAX_MAIL):
        dispatcher.post(full.address, b"x")
    with pytest.raises(MailboxFull):
        dispatcher.post(full.address, b"x")
    dispatcher.post(neighbour.address, b"x")
    dispatcher.start()
    until(lambda: len(turns) == MAX_MAIL + 1)
    dispatcher.post(full.address, b"again")
    until(lambda: turns[-1] == ("full", b"again"))


def test_a_failure_of_its_own_stops_it_and_is_kept_for_the_node(dispatcher):
    dispatcher.wake(Recorder([], "broken", lambda _: 1 / 0))
    dispatcher.start()
    assert dispatcher.stopped.wait(PATIENCE)
    assert isinstance(dispatcher.failure, ZeroDivisionError)
