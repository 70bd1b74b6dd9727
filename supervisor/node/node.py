"""One turn of a node: it feeds `NodeCore`, and carries out the effects."""

from dataclasses import dataclass

from actors.core import Note, Topic
from actors.messages import Envelope, point_of
from actors.runtime.actor import describe
from actors.runtime.dispatcher import Dispatcher, Role, Task
from supervisor.node.latch_writer import LatchWriter
from supervisor.node.links import Links
from supervisor.node.membership import Membership
from supervisor.node.platform import NodeNetwork, Platform
from supervisor.node.request_handler import RequestHandler
from supervisor.node.requests import Done, Refusal, Request, Stall
from supervisor.node.running_actors import NODE_ADDRESS, RunningActors
from supervisor.storage.node_record import NodeRecord
from supervisor.storage.owed_outputs import OwedOutputs
from supervisor.supervision.devices import Devices
from supervisor.supervision.effects import Busy, Dispatch, EndLink, Log, Retire, Spawn
from supervisor.supervision.latch import StopCause
from supervisor.supervision.node_core import NodeCore
from supervisor.supervision.own_point import OwnPoint
from supervisor.supervision.peer_messages import Frame
from transport.bus.network import Arrival
from transport.bus.packing import Malformed, Unpacker, own_unpacker, pack
from transport.durations import MS, SECOND, earliest
from transport.names import Names
from transport.threads import READABLE

_SLICE = 2 * MS
"""The longest that the network is served before the timers get their turn."""
_LONGEST_REST = 50 * MS
_REDIAL = 1 * SECOND
_STOP_PATIENCE = 2 * SECOND
_LONGEST_STALL = 300 * SECOND

_unpack_local = own_unpacker(Envelope)
_unpack_remote: Unpacker[Frame | Request] = Unpacker(Frame | Request)


@dataclass(frozen=True)
class Parts:
    """What a node is made of. `start.py` puts them together."""

    platform: Platform
    dispatcher: Dispatcher
    network: NodeNetwork
    membership: Membership
    links: Links
    names: Names
    devices: Devices
    actors: RunningActors
    requests: RequestHandler
    record: NodeRecord
    latches: LatchWriter
    owed: OwedOutputs
    was_unclean: bool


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
        self.turned_at = threads.now()
        self.watched = [(descriptor, READABLE) for descriptor in parts.network.descriptors()]
        self._now = threads.now
        self._redial_at: dict[str, int] = {}
        self._recorded = 0
        self._stays_for: list[str] = []
        self._halting: list[OwnPoint] = []
        self._halt_by: int | None = None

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
            if mail is not None:
                self._hear(_unpack_local(mail))
            elif self.stop_cause is None or self._awaits_remote_machines():
                self._work()
            else:
                self.last_turn_over.set()
        except BaseException as error:  # noqa: BLE001
            self.fail(error)
        if self.last_turn_over.is_set():
            self.due = None
            self.watched = ()
            self.has_ended = True

    def _hear(self, envelope: Envelope) -> None:
        now = self._now()
        self.core.heard(envelope, now)
        self._perform(now)
        self.wake()

    def _work(self) -> None:
        parts = self.parts
        self._serve_network()
        now = self.turned_at = self._now()  # before the copy, or a delay here looks like a hang
        busy = parts.actors.busy.copy()
        self._tend_devices(busy, now)
        self.core.tick(now, busy)
        parts.requests.tend(now)
        self._perform(now)
        self._redial(now)
        if parts.membership.has_left and self.stop_cause is None:
            self._leave_station()
        self.due = earliest(self.core.deadline(busy), parts.devices.due, now + _LONGEST_REST)
        if parts.network.has_input():
            self.due = now

    def _awaits_remote_machines(self) -> bool:
        """Before an operator's stop, other nodes get a moment to confirm their outputs off."""
        now = self._now()
        if self._halt_by is None:
            self._halt_by = now + _STOP_PATIENCE
            groups = self.core.groups.values() if self.stop_cause is StopCause.OPERATOR else ()
            self._halting = [own for own in groups if isinstance(own, OwnPoint) and own.peers]
            for own in self._halting:
                self.core.group(own.point.name, now)
                own.prepare_to_stop()
        return now < self._halt_by and any(own.has_unconfirmed_remotes for own in self._halting)

    def _leave_station(self) -> None:
        """S3: once this node has gone, nobody looks after its outputs."""
        if not (unconfirmed := self.parts.devices.unconfirmed()):
            self.note(Topic.STATE, "`apply` has removed this node, so it stops")
            self.stop(StopCause.INTERNAL)
        elif unconfirmed != self._stays_for:
            text = "`apply` has removed this node, but it stays until the outputs of"
            self.note(Topic.FAULT, f"{text} {', '.join(unconfirmed[:20])} are known to be off")
        self._stays_for = unconfirmed

    def _tend_devices(self, busy: Busy, now: int) -> None:
        devices = self.parts.devices
        station = self.core.station
        owed = self.parts.owed
        news = devices.tend(station, (actor for actor, _ in busy), now, self.core.unpaused_at(now))
        self.core.hear_of_devices(news, devices.ageing, now)
        revision = devices.revision
        if revision != self._recorded and owed.write_aside(
            devices.owed(station), self.parts.names.answers
        ):
            self._recorded = revision
        while owed.problems:
            self.note(Topic.FAULT, owed.problems.pop(0))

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
        if not isinstance(message, Frame):
            reply = self.parts.requests.answer(message, now)
            self._perform(now)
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
                        parts.actors.send(effect)
                    case Dispatch(node, frame):
                        if not parts.network.send(node, pack(frame)):
                            self.core.unreachable(node)
                    case Log(source, note):
                        parts.platform.log_writer.note(source, note)
                    case EndLink(actor):
                        parts.links.end(point_of(actor))
                    case Retire(actor, for_good):
                        parts.actors.retire(actor, now, for_good=for_good)
                    case Spawn(actor, incarnation):
                        parts.actors.spawn(actor, incarnation)
        parts.links.tend()

    def _redial(self, now: int) -> None:
        for node, peer in self.core.peers.items():
            patience = max(_REDIAL, 2 * self.core.span)
            if peer.up:
                self._redial_at.pop(node, None)
            elif now >= self._redial_at.setdefault(node, now + patience):
                self._redial_at[node] = now + patience
                self.parts.network.redial(node)
