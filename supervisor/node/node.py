"""One turn of a node: it feeds `NodeCore`, and carries out the effects."""

from dataclasses import dataclass

from actors.core import Note, Topic
from actors.drivers.failures import describe
from actors.messages import NODE, Envelope, point_of
from actors.runtime.dispatcher import IDLE, Dispatcher
from actors.runtime.task import Role, Task
from supervisor.devices.machines import Machines
from supervisor.node.latch_writer import LatchWriter
from supervisor.node.links import Links
from supervisor.node.membership import Membership
from supervisor.node.output_writer import OutputWriter
from supervisor.node.platform import NodeNetwork, Platform
from supervisor.node.request_handler import RequestHandler
from supervisor.node.requests import Done, Refusal, Request, Stall
from supervisor.node.running_actors import NODE_ADDRESS, RunningActors
from supervisor.storage.node_record import NodeRecord
from supervisor.supervision.effects import Dispatch, EndLink, Log, Retire, Spawn
from supervisor.supervision.latch import StopCause
from supervisor.supervision.node_core import NodeCore
from supervisor.supervision.peer_messages import PeerFrame
from transport.bus.network import Arrival
from transport.bus.packing import Malformed, Unpacker, own_unpacker, pack
from transport.durations import MS, SECOND, earliest
from transport.threads import READABLE

_SLICE = 2 * MS
"""The longest that the network is served before the timers get their turn."""
_LONGEST_REST = 50 * MS
_STOP_PATIENCE = 2 * SECOND
_LONGEST_STALL = 300 * SECOND

_unpack_local = own_unpacker(Envelope)
_unpack_remote: Unpacker[PeerFrame | Request] = Unpacker(PeerFrame | Request)


@dataclass(frozen=True)
class Parts:
    """What a node is made of. `start.py` puts them together."""

    platform: Platform
    dispatcher: Dispatcher
    network: NodeNetwork
    membership: Membership
    links: Links
    machines: Machines
    actors: RunningActors
    requests: RequestHandler
    record: NodeRecord
    latches: LatchWriter
    outputs: OutputWriter


class Node(Task):
    role = Role.NODE
    max_mail = 500_000

    def __init__(self, core: NodeCore, parts: Parts) -> None:
        super().__init__(NODE_ADDRESS)
        threads = parts.platform.threads
        self.name = core.name
        self.core = core
        self.parts = parts
        self.failure: str | None = None
        self.stop_cause: StopCause | None = None
        self.last_turn_over = threads.flag()
        self.stopped = threads.flag()
        self.stopping_since: int | None = None
        self.watched = [(descriptor, READABLE) for descriptor in parts.network.descriptors()]
        self._now = threads.now
        self._redial_at: dict[str, int] = {}
        self._stays_for: list[str] = []

    @property
    def awaits_other_nodes(self) -> bool:
        """Whether its stop needs their word that they are off. Otherwise `run` asks them itself."""
        return self.stop_cause is StopCause.OPERATOR

    def stop(self, cause: StopCause = StopCause.OPERATOR) -> None:
        """Stop motors and end links. Safe in a signal handler; `stopped` says when it is done."""
        self.stop_cause = cause
        self.wake()

    def wake(self) -> None:
        self.parts.dispatcher.wake(self)

    def fail(self, error: BaseException) -> None:
        """End the node's turns for an error of its own. The motors must still be cut."""
        self.failure = f"node {self.name} failed: {describe(error)}"
        self.last_turn_over.set()

    def note(self, topic: Topic, text: str) -> None:
        self.parts.platform.log_writer.note(f"node {self.name}", Note(topic, text))

    def turn(self, mail: bytes | None) -> None:
        try:
            if mail == IDLE:
                self._do_deferred_work()
            elif mail is not None:
                self._hear(_unpack_local(mail))
            else:
                self._work()
                if self._has_stopped():
                    self.last_turn_over.set()
        except BaseException as error:  # noqa: BLE001
            self.fail(error)
        if self.last_turn_over.is_set():
            self.due = None
            self.watched = ()
            self.has_ended = True

    def _do_deferred_work(self) -> None:
        """Start one waiting actor, or let one changed point leave for its new data.

        Hundreds at once would hold the running points up for a lease.
        """
        parts = self.parts
        now = self._now()
        if parts.actors.waiting:
            parts.actors.start(next(iter(parts.actors.waiting)))
        elif self.core.hand_over(parts.requests.is_still, now):
            self._perform(now)
            self.wake()
        else:
            return
        parts.dispatcher.tell_when_idle(self)

    def _hear(self, envelope: Envelope) -> None:
        now = self._now()
        self.core.heard(envelope, self.parts.machines.sampled(envelope.sender), now)
        self._perform(now)
        self.parts.actors.workload.finish_mail((envelope.sender, envelope.incarnation))
        self.wake()

    def _work(self) -> None:
        core = self.core
        parts = self.parts
        self._serve_network()
        now = self._now()  # before the copies, or a delay here looks like a hang
        core.notice_time(now)
        workload = parts.actors.workload
        in_handlers = (actor for actor, _ in workload.busy.copy())
        news = parts.machines.update(core.station, in_handlers, now, core.pauses.ended_at)
        # In the order in which news travels, so that none is missed between two looks.
        busy = workload.busy.copy()
        core.tick(now, busy, workload.mail.copy(), news)
        parts.requests.update(now)
        if core.successions:
            parts.dispatcher.tell_when_idle(self)
        if (problem := parts.outputs.update(core, now)) is not None:
            self.note(Topic.FAULT, problem)
        if parts.membership.has_left and self.stop_cause is None:
            self._leave_station()
        if self.stop_cause is not None and self.stopping_since is None:
            self._begin_to_stop(now)
        self._perform(now)
        parts.links.update()
        parts.links.log_certificates(now)
        self._redial(now)
        self.due = min(core.deadline(busy), parts.machines.due, now + _LONGEST_REST)
        if parts.links.faults is not None:
            self.due = earliest(self.due, parts.links.faults.update(now))
        if parts.network.has_input():
            self.due = now

    def _begin_to_stop(self, now: int) -> None:
        self.stopping_since = now
        self.core.stop(now)
        self.parts.machines.revoke_all(now)

    def _has_stopped(self) -> bool:
        """Whether a stopping node has its outputs confirmed off, or has used up its time."""
        if self.stopping_since is None:
            return False
        is_waiting = (
            self.parts.machines.not_shown_off(self.stopping_since)
            or (self.awaits_other_nodes and self.core.unconfirmed_nodes)
            or not self.core.is_heard_since(self.stopping_since)  # or it would count as lost
        )
        return not is_waiting or self._now() >= self.stopping_since + _STOP_PATIENCE

    def _leave_station(self) -> None:
        """Stop a removed node, but not before its outputs are off (S3)."""
        if not (unconfirmed := sorted(set(self.parts.machines.may_be_on()))):
            self.note(Topic.STATE, "`apply` has removed this node, so it stops")
            self.stop(StopCause.INTERNAL)
        elif unconfirmed != self._stays_for:
            text = "`apply` has removed this node, but it stays until the outputs of"
            self.note(Topic.FAULT, f"{text} {', '.join(unconfirmed[:20])} are known to be off")
        self._stays_for = unconfirmed

    def _serve_network(self) -> None:
        network = self.parts.network
        if not network.has_input():
            return
        if (caller := network.authenticate()) is not None:
            self.note(Topic.FAULT, f"refused a caller at {caller}: its key is not known")
        until = self._now() + _SLICE
        while self._now() < until and (arrival := network.receive()) is not None:
            self._arrived(arrival, self._now())

    def _arrived(self, arrival: Arrival, now: int) -> None:
        network = self.parts.network
        try:
            message = _unpack_remote(arrival.data)
        except Malformed as error:
            self.note(Topic.FAULT, f"dropped a frame under the key of {arrival.node}: {error}")
            network.reply(arrival.route, pack(Refusal(str(error))))
            return
        if not isinstance(message, PeerFrame):
            reply = self.parts.requests.answer(message, now)
            self._perform(now)
            self.parts.links.update()  # `apply` must not hear that it is done while a port is held
            network.reply(arrival.route, pack(reply))
            if isinstance(message, Stall) and isinstance(reply, Done):
                self.parts.platform.threads.sleep(min(max(0, message.duration), _LONGEST_STALL))
        elif arrival.node != self.name:
            self.core.received(arrival.node, message, now)
            if self.core.peers[arrival.node].up:  # from now on its frames must stay in order
                network.stop_redialling(arrival.node)
            self._perform(now)

    def _perform(self, now: int) -> None:
        parts = self.parts
        while effects := self.core.effects(now):
            for effect in effects:
                match effect:
                    case Envelope():
                        parts.actors.start(effect.receiver)
                        parts.actors.send(effect)
                        if effect.sender == NODE:  # its boot may have been withdrawn
                            parts.machines.wake_owners(effect.receiver)
                    case Dispatch(node, frame):
                        if not parts.network.send(node, pack(frame)):
                            self.core.unreachable(node)
                    case Log(source, note):
                        parts.platform.log_writer.note(source, note)
                    case EndLink(actor):
                        parts.links.end(point_of(actor))
                    case Retire(actor, is_final):
                        parts.actors.retire(actor, now, is_final=is_final)
                    case Spawn(actor, incarnation):
                        parts.actors.waiting[actor] = incarnation
                        parts.dispatcher.tell_when_idle(self)

    def _redial(self, now: int) -> None:
        for node, peer in self.core.peers.items():
            patience = self.core.timing.redial
            if peer.up:
                self._redial_at.pop(node, None)
            elif now >= self._redial_at.setdefault(node, now + patience):
                self._redial_at[node] = now + patience
                self.parts.network.redial(node)
