"""A running node: feeds `NodeCore` in its turns on the dispatcher, and carries out the effects."""

import contextlib
import secrets
import threading
import time
from collections.abc import Callable, Collection
from pathlib import Path

import zmq

from actors.core import Note, Topic
from actors.drivers.owner import NodeView
from actors.messages import SCI, Envelope, actor_name
from actors.runtime.actor import describe
from actors.runtime.dispatcher import Dispatcher, Task
from actors.runtime.shell import Busy
from supervisor.config.model import StationConfig
from supervisor.node.capacity import context_for
from supervisor.node.device_host import LiveDeviceHost
from supervisor.node.installer import Installer
from supervisor.node.last_switch_off import await_end, await_outputs_off, switch_off
from supervisor.node.latch_writer import LatchWriter
from supervisor.node.links import Links
from supervisor.node.log_writer import LogWriter
from supervisor.node.membership import Membership
from supervisor.node.request_handler import RequestHandler
from supervisor.node.requests import Done, Refusal, Request, Stall
from supervisor.node.running_actors import RunningActors
from supervisor.storage import keys
from supervisor.storage.folder import StateError
from supervisor.storage.installed import install
from supervisor.storage.latch import scope_of
from supervisor.storage.node_record import NodeRecord, outputs_unconfirmed
from supervisor.storage.owed_outputs import OwedOutputs
from supervisor.supervision.devices import Devices
from supervisor.supervision.effects import Dispatch, EndLink, Log, Retire, Spawn
from supervisor.supervision.latch import StopCause
from supervisor.supervision.node_core import NodeCore
from supervisor.supervision.own_point import OwnPoint
from supervisor.supervision.peer_messages import Frame
from transport import clock
from transport.bus.mailbox import Mailbox
from transport.bus.network import Arrival, Network
from transport.bus.packing import Malformed, Unpacker, own_unpacker, pack
from transport.durations import MS, SECOND, earliest
from transport.names import Names
from transport.settings import Address

_IN = int(zmq.POLLIN)
_SLICE = 2 * MS
"""The longest that one socket is served before the others and the timers get their turn."""
_INBOX_CAPACITY = 500_000
_LONGEST_REST = 50 * MS
_REDIAL = 1 * SECOND
_STOP_PATIENCE = 2 * SECOND
_LONGEST_STALL = 300 * SECOND

_unpack_local = own_unpacker(Envelope)
_unpack_remote: Unpacker[Frame | Request] = Unpacker(Frame | Request)


class Node(Task):
    is_urgent = True

    def __init__(
        self,
        station: StationConfig,
        name: str,
        state: Path,
        *,
        chaos: bool,
        file: Path | None = None,
        resumed: bool = False,
    ) -> None:
        """Claims the state folder and the ports. An error here leaves the state as it was."""
        super().__init__()
        self.name = name
        self.failure: str | None = None
        self.stopped = threading.Event()
        self.log_writer = LogWriter(lambda: not self._dispatcher.is_asleep)
        self._stopping, self._cause = False, StopCause.INTERNAL
        self._beaten = clock.now()
        self._redial_at: dict[str, int] = {}
        self._recorded = 0
        self._stays_for: list[str] = []
        self._halting: list[OwnPoint] = []
        self._halt_by: int | None = None
        self._last_turn_over = threading.Event()
        with contextlib.ExitStack() as undo:
            scope = scope_of(file)
            self._record = NodeRecord(state, name, scope.file)
            undo.callback(self._record.leave, clean=False)
            if station.on_loopback:
                keys.create_missing(state, station.nodes)
            own, known = keys.key_pair(state, name), keys.public_keys(state, station.nodes)
            known[name] = own.public
            incarnation = secrets.randbits(61) + 1
            self._latches, unclean = LatchWriter(state, name, scope), self._record.latch()
            latches = self._latches.find(station, unclean)
            self.was_unclean = outputs_unconfirmed(state, name) or (
                unclean is None and self._latches.found_unfinished_run  # another file ran since
            )
            self._owed = OwedOutputs(state, name, scope.file)
            owed = self._owed.read(station, was_unclean=self.was_unclean)
            if any(each.may_be_on for each in owed):
                undo.callback(switch_off, station, name, owed, self._owed.names)
            self.core = NodeCore(station, name, clock.now(), incarnation, latches)
            self._context = context_for(len(self.core.groups))
            undo.callback(self._context.destroy, linger=0)
            self._links = Links(self.core)
            undo.callback(self._links.close)
            self._links.open_all()
            listen = station.nodes.get(name) or Address("127.0.0.1", 0)
            peers = {node: at for node, at in station.nodes.items() if at and node != name}
            self._network = Network(self._context, own, known, listen, peers)
            self._inbox = Mailbox(self._context, _INBOX_CAPACITY)
            self._dispatcher = Dispatcher(self._context)
            sockets = (self._inbox.socket, self._network.router, self._network.authenticator)
            self._sockets = [(socket, _IN) for socket in sockets]
            self.watched = [(socket.fileno(), _IN) for socket in sockets]
            self._names, self._host = (
                Names(self._owed.names, self._wake),
                LiveDeviceHost(self.log_writer, self._dispatcher),
            )
            view = NodeView(clock.now, self.core.span, lambda: self.core.until, self._wake)
            self._devices = Devices(name, view, self._host, self._names, owed)
            self.core.watch_outputs(self._devices.may_be_on)
            self._owed.write(self._devices.owed(station), self._names.answers)
            if not owed:
                undo.callback(self._owed.remove)
            install(state, name, station, None if resumed else file)
            self._latches.enter(station, latches)
            undo.callback(self._latches.leave, StopCause.INTERNAL, self.core)
            self._record.enter(self._network.address)
            undo.pop_all()
        self.actors = RunningActors(
            self.core, self._dispatcher, self._inbox, self.log_writer, self._links, self._devices
        )
        self.simulated = self._host.machines
        self.membership = Membership(self.core, self._network)
        installer = Installer(self.core, state, file, self._latches, self.membership)
        self._handler = RequestHandler(self.actors, installer, self.simulated, chaos=chaos)

    def start(self, alive: Callable[[], None] = lambda: None) -> None:
        """`alive` is called about once a lease, for as long as the node takes its turns."""
        self.log_writer.start()
        self._beaten = clock.now()
        self._wake()
        self._dispatcher.start()
        threading.Thread(target=self._end, name="stop", daemon=True).start()
        threading.Thread(target=self._watch, args=(alive,), name="watch", daemon=True).start()

    def stop(self, cause: StopCause = StopCause.OPERATOR) -> None:
        """Stops motors and ends links. Safe in a signal handler; `stopped` says when it is done."""
        self._cause, self._stopping = cause, True
        self._wake()

    def turn(self, mail: bytes | None) -> None:
        try:
            if not self._stopping or self._awaits_remote_machines():
                self._work()
                return
        except BaseException as error:  # noqa: BLE001  # the motors must still be cut
            self.failure = f"node {self.name} failed: {describe(error)}"
        self.due, self.watched, self.has_ended = None, (), True
        self._last_turn_over.set()

    def _end(self) -> None:
        """On a thread that exists from the start, since there may be no more to be had by now."""
        self._last_turn_over.wait()
        try:
            self._shut_down()
        finally:
            self.stopped.set()

    def _awaits_remote_machines(self) -> bool:
        if self._halt_by is None:
            self._halt_by = clock.now() + _STOP_PATIENCE
            groups = self.core.groups.values() if self._cause is StopCause.OPERATOR else ()
            self._halting = [own for own in groups if isinstance(own, OwnPoint) and own.peers]
            for own in self._halting:
                self.core.group(own.point.name, clock.now())
                own.prepare_to_stop()
        is_unconfirmed = any(own.has_unconfirmed_remotes for own in self._halting)
        return is_unconfirmed and clock.now() < self._halt_by

    def _work(self) -> None:
        self._serve_sockets()
        now = self._beaten = clock.now()  # before the snapshot, or a delay here looks like a hang
        busy = self.actors.busy.copy()
        self._tend_devices(busy, now)
        self.core.tick(now, busy)
        self._handler.tend(now)
        self._perform(now)
        self._redial(now)
        if self.membership.has_left and not self._stopping:
            self._leave_station()
        self.due = earliest(self.core.deadline(busy), self._devices.due, now + _LONGEST_REST)
        if zmq.zmq_poll(self._sockets, 0):  # their descriptors tell only of what comes after this
            self.due = now

    def _leave_station(self) -> None:
        """S3: once this node has gone, nobody looks after its outputs."""
        if not (unconfirmed := self._devices.unconfirmed()):
            self._note(Topic.STATE, "`apply` has removed this node, so it stops")
            self.stop(StopCause.INTERNAL)
        elif unconfirmed != self._stays_for:
            text = "`apply` has removed this node, but it stays until the outputs of"
            self._note(Topic.FAULT, f"{text} {', '.join(unconfirmed[:20])} are known to be off")
        self._stays_for = unconfirmed

    def _serve_sockets(self) -> None:
        network = self._network
        for ready, _ in zmq.zmq_poll(self._sockets, 0):
            if ready is network.authenticator:
                if (caller := network.authenticate()) is not None:
                    self._note(Topic.FAULT, f"refused a caller at {caller}: its key is not known")
                continue
            serve = self._serve_network if ready is network.router else self._serve_inbox
            until = clock.now() + _SLICE
            while serve() and clock.now() < until:
                pass

    def _tend_devices(self, busy: Busy, now: int) -> None:
        devices, station, owed = self._devices, self.core.station, self._owed
        news = devices.tend(station, (actor for actor, _ in busy), now, self.core.unpaused_at(now))
        self.core.hear_of_devices(news, devices.ageing, now)
        revision = devices.revision
        if revision != self._recorded and owed.write_aside(
            devices.owed(station), self._names.answers
        ):
            self._recorded = revision
        while owed.problems:
            self._note(Topic.FAULT, owed.problems.pop(0))

    def _wake(self) -> None:
        """From any thread."""
        self._dispatcher.wake(self)

    def _serve_inbox(self) -> bool:
        try:
            envelope = _unpack_local(self._inbox.socket.recv(zmq.NOBLOCK))
        except zmq.Again:
            return False
        self.core.heard(envelope, now := clock.now())
        self._perform(now)
        return True

    def _serve_network(self) -> bool:
        arrival = self._network.receive()
        if arrival is not None:
            self._arrived(arrival, clock.now())
        return arrival is not None

    def _arrived(self, arrival: Arrival, now: int) -> None:
        try:
            message = _unpack_remote(arrival.data)
        except Malformed as error:
            self._note(Topic.FAULT, f"dropped a frame under the key of {arrival.node}: {error}")
            self._network.reply(arrival.route, pack(Refusal(str(error))))
            return
        if not isinstance(message, Frame):
            reply = self._handler.answer(message, now)
            self._perform(now)
            self._network.reply(arrival.route, pack(reply))
            if isinstance(message, Stall) and isinstance(reply, Done):
                time.sleep(min(max(0, message.duration), _LONGEST_STALL) / SECOND)
        elif arrival.node != self.name:
            self.core.received(arrival.node, message, now)
            if self.core.peers[arrival.node].up:  # from now on its frames must stay in order
                self._network.stop_redialling(arrival.node)
            self._perform(now)

    def _perform(self, now: int) -> None:
        while effects := self.core.effects(now):
            for effect in effects:
                match effect:
                    case Envelope():
                        self.actors.route(effect)
                    case Dispatch(node, frame):
                        if not self._network.send(node, pack(frame)):
                            self.core.unreachable(node)
                    case Log(source, note):
                        self.log_writer.note(source, note)
                    case EndLink(actor):
                        self.actors.end_link(actor)
                    case Retire(actor, for_good):
                        self.actors.retire(actor, now, for_good=for_good)
                    case Spawn(actor, incarnation):
                        self.actors.spawn(actor, incarnation)
        self._links.tend()

    def _redial(self, now: int) -> None:
        for node, peer in self.core.peers.items():
            patience = max(_REDIAL, 2 * self.core.span)
            if peer.up:
                self._redial_at.pop(node, None)
            elif now >= self._redial_at.setdefault(node, now + patience):
                self._redial_at[node] = now + patience
                self._network.redial(node)

    def _watch(self, alive: Callable[[], None]) -> None:
        """Gives the dispatcher a new thread when a turn is stuck.

        Should that turn be the node's own, links must still end. Owners see to the motors.
        """
        span, told_at, is_late = self.core.span, -SECOND, False
        while not self.stopped.wait(min(span // (50 if is_late else 20), 10 * MS) / SECOND):
            self._dispatcher.supervise()
            if (error := self._dispatcher.failure) and not self._last_turn_over.is_set():
                self.failure = f"node {self.name} failed: {describe(error)}"
                self._last_turn_over.set()
            now, beaten = clock.now(), self._beaten
            is_late = now > beaten + span // 4
            if now > beaten + span // 10:
                for point in self.core.lapsed(now):
                    self.actors.end_link(actor_name(point, SCI))
            if told_at + min(span, SECOND) <= now < beaten + span:
                told_at = now
                alive()

    def _shut_down(self) -> None:
        tasks = [each.task for each in self.actors.running.values() if each.task]
        for actor in list(self.actors.running):
            self.actors.dismiss(actor)
        self._devices.switch_all_off(clock.now())
        own_points = [group for group in self.core.groups.values() if isinstance(group, OwnPoint)]
        keep = [own.point.name for own in own_points if own.has_unconfirmed_remotes]
        keep *= self._cause is StopCause.OPERATOR  # or else `run` asks the other nodes itself
        for group in self.core.groups.values():
            group.granted = 0
        now = clock.now()
        self.core.leave(now)
        for effect in self.core.effects(now):
            if isinstance(effect, Dispatch):
                self._network.send(effect.node, pack(effect.frame))
        if unconfirmed := await_outputs_off(self._devices, self.core.station):
            self.failure = self.failure or self._unconfirmed_text(unconfirmed)
        owners = self._devices.close()
        self._note(Topic.FAULT if self.failure else Topic.STATE, self.failure or "stopped")
        self._network.close()
        self._inbox.close()
        await_end([*tasks, *owners], self._dispatcher)
        self._context.term()
        self.log_writer.stop()
        self._links.close()
        self._release_state(keep)
        if keep:
            problem = f"another node has not confirmed that the outputs of {keep[0]} are off"
            self.failure = self.failure or problem

    def _release_state(self, keep: Collection[str]) -> None:
        """The points in `keep` are latched, however clean the stop."""
        confirmed, clean = self.failure is None, False
        try:
            try:
                if confirmed:
                    self._owed.remove()
                    self._latches.leave(self._cause, self.core, keep)
                    clean = self._cause is not StopCause.ORPHANED
            finally:
                self._record.leave(clean=clean, outputs_off=confirmed)
        except StateError as error:
            self.failure = str(error)

    def _unconfirmed_text(self, machines: list[str]) -> str:
        text = f"could not confirm that the outputs of {', '.join(machines[:20])} are off"
        if all(map(self.core.is_local, machines)):
            return text
        return f"{text}. If a former machine's device is gone for good, delete {self._owed.path}"

    def _note(self, topic: Topic, text: str) -> None:
        self.log_writer.note(f"node {self.name}", Note(topic, text))
