"""The pykka runtime, with an actor that does as the test says."""

import contextlib
import inspect
import queue
import sys
import threading

import pykka
import pytest
import zmq

from actors.est import EstCore
from actors.messages import NODE, Crashed, Envelope, Poison, Started, Wake
from actors.runtime.actor import NodeServices
from actors.runtime.dispatcher import Dispatcher, MailboxFull
from actors.runtime.est_actor import EstActor
from actors.runtime.guard import Guard
from actors.runtime.workload import Workload
from tests.live import PATIENCE, until
from transport import clock
from transport.bus.mailbox import ZmqMailbox
from transport.durations import MS, SECOND
from transport.threads import RealThreads


class ProbedActor(EstActor):
    def __init__(self, guard, node, probe):
        super().__init__(guard, node)
        self._probe = probe

    def on_start(self):
        self._probe.reach("start")
        super().on_start()

    def on_wake(self):
        self._probe.alarm = None

    def handle(self, envelope):
        self._probe.reach("handle")
        self._probe.handled.put((threading.current_thread().name, envelope.body))

    def wake_at(self):
        self._probe.reach("wake_at")
        return self._probe.alarm

    def on_stop(self):
        self._probe.has_stopped = True


class Probe:
    """The node of one actor. The function `fail` is called in the actor's method `where`."""

    def __init__(self, dispatcher, name, where=None, fail=None, incarnation=1):
        self._name, self._where, self._fail = name, where, fail
        self.posted, self.handled = queue.Queue(), queue.Queue()
        self.alarm = None
        self.deaf = self.has_stopped = False
        workload = Workload()
        self.busy, self.snapshots = workload.busy, {}
        self.dispatcher = dispatcher
        node = NodeServices(dispatcher, None, self._post, None, workload, self.snapshots)
        guard = Guard(name, incarnation, EstCore("sci", "supervisor"), SECOND)
        self.ref = ProbedActor.start(guard, node, self)

    def _post(self, envelope):
        if self.deaf:
            raise MailboxFull
        self.posted.put(envelope.body)

    def send(self, body):
        with contextlib.suppress(pykka.ActorDeadError):
            self.ref.tell(Envelope(NODE, self._name, 0, 0, 0, clock.now(), body))

    def crash(self):
        while not isinstance(body := self.posted.get(timeout=PATIENCE), Crashed):
            pass
        return body.reason

    def wait_ended(self):
        until(lambda: self.ref.actor_inbox.actor is None)
        assert not self.ref.is_alive()
        assert self.ref not in pykka.ActorRegistry.get_all()

    def reach(self, method):
        if method == self._where:
            self._fail()


@pytest.fixture
def spawn():
    probes = []
    with zmq.Context() as context:
        dispatcher = Dispatcher(RealThreads(), ZmqMailbox(context))
        dispatcher.start()

        def spawn(name="W1/est", *failure, **options):
            probes.append(Probe(dispatcher, name, *failure, **options))
            until(lambda: not probes[-1].posted.empty())  # or mail could overtake its first turn
            return probes[-1]

        yield spawn
        for probe in probes:
            probe.ref.stop(block=False)
            probe.wait_ended()
        dispatcher.stop()
        assert dispatcher.stopped.wait(PATIENCE)


def test_pykka_still_has_the_private_hooks_that_we_use():
    assert "self._create_actor_inbox()" in inspect.getsource(pykka.Actor.__init__)
    assert "._start_actor_loop()" in inspect.getsource(pykka.Actor.start)
    assert "self.ask(_ActorStop()" in inspect.getsource(pykka.ActorRef.stop)
    assert callable(pykka.Actor._stop)


def test_the_dispatcher_gives_the_actor_its_mail(spawn):
    probe = spawn()
    assert probe.posted.get(timeout=PATIENCE) == Started()
    probe.send(Wake())
    assert probe.handled.get(timeout=PATIENCE) == ("dispatcher", Wake())
    assert probe.ref in pykka.ActorRegistry.get_by_class(EstActor)


@pytest.mark.parametrize(
    "reach",
    [
        lambda ref: ref.tell("move"),
        lambda ref: ref.ask(Envelope(NODE, "W1/est", 0, 0, 0, 0, Wake())),
        lambda ref: ref.proxy().lease(),
    ],
    ids=["no envelope", "ask", "proxy"],
)
def test_an_actor_cannot_be_reached_past_the_bus(spawn, reach):
    with pytest.raises(TypeError, match="envelopes by `tell`"):
        reach(spawn().ref)


def test_a_stop_runs_on_stop_and_withdraws_the_snapshot(spawn):
    probe = spawn()
    assert until(lambda: probe.snapshots.get(("W1/est", 1))).state == "NO_OPERATING_VOLTAGE"
    assert probe.ref.stop(block=False).get(timeout=PATIENCE) is True
    assert (probe.has_stopped, probe.snapshots) == (True, {})


def test_mail_for_one_incarnation_never_reaches_the_next(spawn):
    old = spawn()
    old.send(Poison(hang=True))
    old.send(Poison(hang=False))
    until(lambda: old.busy)
    new = Probe(old.dispatcher, "W1/est", incarnation=2)
    new.send(Wake())
    until(lambda: old.dispatcher.supervise() or not new.handled.empty())
    assert new.ref.stop(timeout=PATIENCE)
    assert list(new.posted.queue) == [Started()]


def test_a_deadline_wakes_the_actor_without_mail_and_not_early(spawn):
    probe = spawn()
    assert probe.posted.get(timeout=PATIENCE) == Started()
    alarm = probe.alarm = clock.now() + 30 * MS
    probe.send(Wake())
    until(lambda: probe.alarm is None)
    assert clock.now() >= alarm


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("where", "verb"), [("start", "failed to start"), ("handle", "crashed"), ("wake_at", "crashed")]
)
@pytest.mark.parametrize(
    ("fail", "cause"),
    [
        (lambda: 1 / 0, "ZeroDivisionError: division by zero"),
        (lambda: sys.exit(3), "SystemExit: 3"),
        (interrupt, "KeyboardInterrupt: "),
    ],
    ids=["raises", "exits", "interrupted"],
)
def test_a_failing_actor_reports_its_crash_and_ends_alone(spawn, where, verb, fail, cause):
    neighbour, probe = spawn("W2/est"), spawn("W1/est", where, fail)
    probe.send(Wake())
    assert probe.crash() == f"W1/est {verb}: {cause}"
    probe.wait_ended()
    neighbour.send(Wake())
    assert neighbour.handled.get(timeout=PATIENCE) == ("dispatcher", Wake())


def test_mail_that_is_no_message_crashes_the_actor(spawn):
    probe = spawn()
    probe.dispatcher.post(b"W1/est#1", b"\xc1")
    assert probe.crash().startswith("W1/est crashed: DecodeError: MessagePack data is malformed")


def test_a_hung_actor_is_seen_to_be_busy_and_handles_nothing_once_retired(spawn):
    probe = spawn()
    probe.send(Wake())
    probe.handled.get(timeout=PATIENCE)
    until(lambda: not probe.busy)
    probe.send(Poison(hang=True))
    probe.send(Wake())
    until(lambda: ("W1/est", 1) in probe.busy)
    probe.ref.stop(block=False)
    probe.wait_ended()
    assert probe.handled.empty()


def test_the_neighbour_of_a_hung_actor_goes_on_handling_its_mail(spawn):
    hung, neighbour = spawn(), spawn("W2/est")
    hung.send(Poison(hang=True))
    neighbour.send(Wake())
    until(lambda: hung.dispatcher.supervise() or not neighbour.handled.empty())
    assert ("W1/est", 1) in hung.busy
    assert hung.ref.is_alive()


def test_an_actor_whose_crash_cannot_be_reported_stays_busy_and_so_is_found_as_hung(spawn):
    probe = spawn()
    probe.posted.get(timeout=PATIENCE)
    probe.deaf = True
    probe.send(Poison(hang=False))
    probe.wait_ended()
    assert ("W1/est", 1) in probe.busy
