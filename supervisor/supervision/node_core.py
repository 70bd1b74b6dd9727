"""A node's decisions, as one pure state machine. It keeps the leases, and routes each event."""

from collections.abc import Callable, Collection, Iterable, Mapping

from msgspec.structs import replace

from actors.core import Lease, Topic
from actors.messages import (
    EST,
    NODE,
    SUPERVISOR,
    Envelope,
    Fault,
    Incarnation,
    Order,
    Report,
    actor_name,
    point_of,
)
from supervisor.config.model import StationConfig
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.effects import (
    DeviceFailed,
    DeviceNews,
    Dispatch,
    Inform,
    NodeEffect,
    Retired,
)
from supervisor.supervision.freshness import Freshness
from supervisor.supervision.node_state import NodeState
from supervisor.supervision.own_point import OwnPoint
from supervisor.supervision.pauses import Pauses
from supervisor.supervision.peer import FrameVerdict
from supervisor.supervision.peer_messages import Heartbeat, PeerFrame, Plan, RemoteStatus
from supervisor.supervision.succession import Succession
from supervisor.supervision.supply import Sampled
from transport.durations import MS


class NodeCore:
    """Each method takes the time, and `effects` then hands over what is to be done."""

    def __init__(
        self,
        station: StationConfig,
        name: str,
        now: int,
        incarnation: int,
        latches: Mapping[str, str],
    ) -> None:
        """`incarnation` is random. `latches` says why a point must start in fallback (S5)."""
        self._node = NodeState(station, name, incarnation)
        self.name = name
        self.timing = self._node.timing
        self.groups = self._node.groups
        self.peers = self._node.peers
        self.is_local = self._node.is_local
        self.pauses = Pauses(self.timing, now)
        self.unconfirmed_nodes: set[str] = set()
        """Other nodes on which a motor of one of this node's points may be on."""
        self.may_be_on: Callable[[], Iterable[str]] = tuple
        """Gives the machines here whose outputs are not confirmed to be off."""
        self.failed_at = dict.fromkeys(latches, now)
        """When each point's present fault was found. It decides nothing."""
        self._is_stopping = False
        self._beat_at = now
        self._freshness = Freshness(name, self.timing, now)
        self._succession = Succession(self._node, latches, now)
        self._settled: dict[str, ActorGroup] = {}
        """The groups whose effects were handed over last. Only now may a successor follow."""

    @property
    def station(self) -> StationConfig:
        return self._node.station

    @property
    def successions(self) -> set[str]:
        """The points whose groups still have the previous configuration."""
        return self._succession.pending

    def fault(self, point: str) -> str | None:
        return self._succession.fault(point)

    def faults(self) -> dict[str, str]:
        return self._succession.faults()

    # For any thread

    def lease(self, point: str) -> Lease:
        """Return the boot that the point's actors may work in, and until when.

        It reads the time before the boot, and the node withdraws boots before it renews times,
        so no thread ever pairs an old boot with a time from after a pause. Nor does it pair a new
        boot with an old time, since it reads both again if the boot has changed meanwhile.
        """
        if (group := self.groups.get(point)) is None:
            return Lease(0, 0)
        while True:
            boot = group.granted
            until = self._freshness.confirmed_at(group) + self.timing.lease
            if group.granted == boot:
                return Lease(boot, until)

    def turned_at(self) -> int:
        return self._freshness.turned_at

    def lapsed(self, now: int) -> list[str]:
        """Return the points whose links must end, although the node's turns have stopped."""
        groups = self.groups.copy()
        found = [
            point
            for point, group in groups.items()
            if group.withdraw_by is not None and now >= group.withdraw_by
        ]
        unsettled = self._node.touched | self._settled  # in the order in which a group moves
        found += [
            point
            for point, group in unsettled.items()
            if isinstance(group, OwnPoint) and group.needs_link_ended
        ]
        if now >= self._freshness.due:
            leases = {point: self.lease(point) for point in groups}
            found += [point for point, lease in leases.items() if lease.boot and now >= lease.until]
        return found

    # For the node's turns

    def notice_time(self, now: int) -> None:
        """End the leases that have run out. This comes before any input is looked at."""
        pause = self.pauses.notice(self._freshness.turned_at, now)
        if pause >= self.timing.lease:  # also between two boots, as during `apply`
            for name, group in self.groups.items():
                if group.is_serving:
                    reason = f"node {self.name} was paused for {pause // MS} ms"
                    self._node.touch(name).fail(self.pauses.with_remedy(reason, pause))
        for node, peer in self.peers.items():
            if peer.up and now >= peer.until:
                why = f"no fresh answer for {self.timing.lease // MS} ms"
                self._lose(node, self.pauses.with_remedy(why, pause))
        if now >= self._freshness.due:
            for name, group in self.groups.items():
                if group.granted and now >= self.lease(name).until:
                    reason = self._freshness.reason(group, now)
                    self._node.touch(name).fail(self.pauses.with_remedy(reason, pause))

    def tick(
        self,
        now: int,
        busy: Mapping[Incarnation, int],
        with_mail: Collection[Incarnation],
        devices: DeviceNews,
    ) -> None:
        """Renew the leases, and serve the timers. `busy` says when each running handler began."""
        self.notice_time(now)
        handlers = {key[0]: since for key, since in busy.items() if self._is_current(key)}
        self._hear_of_devices(devices.events, now)
        self._restart_hung(handlers, now)
        occupied = self._occupied(handlers, with_mail)
        self._freshness.renew(self.groups, occupied, devices.samples_at, devices.lagging, now)
        for point in [point for point, due in self._node.timers.items() if now >= due]:
            self._node.touch(point).tick(now)
        if now >= self._beat_at:
            self.beat(now)

    def deadline(self, busy: Mapping[Incarnation, int]) -> int:
        instants = [self._beat_at, self._freshness.due, *self._node.timers.values()]
        instants += [peer.until for peer in self.peers.values() if peer.up]
        instants += [at + self.timing.lease for key, at in busy.items() if self._is_current(key)]
        return min(instants)

    def effects(self, now: int) -> list[NodeEffect]:
        if self.successions:
            self._succession.advance(self._settled | self._node.touched, now)
        effects = self._node.effects
        self._node.effects = []
        self._settled = self._node.touched
        self._node.touched = {}
        for name, group in self._settled.items():
            for effect in group.settle(now):
                if not isinstance(effect, Inform):
                    effects.append(effect)
                elif (peer := self.peers[effect.node]).up:
                    effects.append(Dispatch(effect.node, peer.frame(effect.payload, now)))
            if isinstance(group, OwnPoint) and group.fault is not None:
                self.failed_at.setdefault(name, now)
            else:
                self.failed_at.pop(name, None)
            if (due := group.due()) is None:
                self._node.timers.pop(name, None)
            else:
                self._node.timers[name] = due
        return effects

    def beat(self, now: int) -> None:
        self._beat_at = now + self.timing.heartbeat
        for node in self.peers:
            heartbeat = self._freshness.heartbeat(node, self.groups, now)
            heartbeat = replace(
                heartbeat, may_be_on=self._may_be_on_for(node), is_stopping=self._is_stopping
            )
            self._node.send(node, heartbeat, now)

    def group(self, point: str, now: int) -> ActorGroup:
        """Return the group, for a caller that is about to change it."""
        self.notice_time(now)
        return self._node.touch(point)

    def install(
        self, station: StationConfig, now: int, latches: Mapping[str, str] | None = None
    ) -> None:
        self.notice_time(now)
        self._succession.install(station, now, latches or {})

    def hand_over(self, is_still: Callable[[ActorGroup], bool], now: int) -> bool:
        """Let one changed point leave. Return False if none stands still."""
        self.notice_time(now)
        return self._succession.hand_over(is_still)

    def stop(self, now: int) -> None:
        """Halt every point, never to boot again."""
        self.notice_time(now)
        self._is_stopping = True
        self.beat(now)
        self._succession.stop()

    def is_heard_since(self, time: int) -> bool:
        """True once every peer that is up has echoed a frame of that time or later."""
        until = time + self.timing.lease
        return all(peer.until >= until for peer in self.peers.values() if peer.up)

    def heard(self, envelope: Envelope, sampled: Sampled, now: int) -> None:
        """Take an actor's message for the node, or for an actor elsewhere."""
        self.notice_time(now)
        if (group := self.groups.get(point_of(envelope.sender))) is None:
            return
        if envelope.receiver == NODE:
            self._node.touch(group.point.name)
            is_from_est = envelope.sender == actor_name(group.point.name, EST)
            if isinstance(envelope.body, Fault) and not is_from_est:  # EST tells of contacts
                envelope = replace(
                    envelope, body=Fault(self.pauses.with_remedy(envelope.body.reason))
                )
            group.heard(
                envelope, now, sampled._replace(since=max(sampled.since, self.pauses.ended_at))
            )
        elif envelope.boot == group.granted:
            aged = replace(envelope, born=now - envelope.born)
            self._node.send(group.point.placement[envelope.receiver], aged, now)

    def retired(self, result: Retired, now: int) -> None:
        self.group(point_of(result.actor), now).retired(result, now)

    def received(self, node: str, frame: PeerFrame, now: int) -> None:
        """Take a frame from another node, which is known from the key that it came under."""
        self.notice_time(now)
        verdict = self._node.peer(node).judge(frame, now)
        if verdict is FrameVerdict.JOINED:
            self._node.log(Topic.STATE, f"node {node} has joined")
            self._freshness.joined(node, now)
            for group in self._node.touch_shared_with(node):
                group.peer_joined(node, now)
        if verdict in (FrameVerdict.ACCEPT, FrameVerdict.JOINED):
            self._accept(node, frame, now)
        elif verdict is FrameVerdict.RESTARTED:
            self._lose(node, "it stopped, restarted or lost this node")
        elif verdict is FrameVerdict.GAP:
            self._lose(node, "a message from it was lost or late")

    def await_confirmation(self, node: str) -> None:
        """Ask a node whether its motors are off, since an earlier run has left that open."""
        self.unconfirmed_nodes.add(node)
        self._node.peer(node)

    def unreachable(self, node: str) -> None:
        if node in self.peers and self.peers[node].up:
            self._lose(node, "its connection broke")

    def shares_with(self, node: str) -> bool:
        """Whether a point still needs that node, or it still tells of a motor that may be on."""
        is_telling = node in self.unconfirmed_nodes and self.peers[node].up
        return is_telling or any(node in group.peers for group in self.groups.values())

    def part_from(self, node: str) -> None:
        """Forget a node that has left the station, and that no group needs any more."""
        self.unconfirmed_nodes.discard(node)
        self._node.drop_peer(node)

    def leave(self, now: int) -> None:
        """Tell the peers at once, rather than leave it to their leases."""
        for node, peer in self.peers.items():
            peer.lose()
            self._node.send(node, Heartbeat(), now)

    def _is_current(self, key: Incarnation) -> bool:
        actor, incarnation = key
        return self.is_local(actor) and self._node.child(actor).is_current(incarnation)

    def _hear_of_devices(self, events: Iterable[Retired | DeviceFailed], now: int) -> None:
        for event in events:
            group = self._node.touch(point_of(event.actor))
            if not isinstance(event, DeviceFailed):
                group.retired(event, now)
            elif (child := group.children[event.actor]).is_current(child.incarnation):
                group.actor_failed(
                    event.actor, self.pauses.with_remedy(event.reason), event.since, now
                )
            elif group.is_leaving and event.since >= group.reset_at:
                group.fail(event.reason)

    def _restart_hung(self, handlers: Mapping[str, int], now: int) -> None:
        for actor, since in handlers.items():
            child = self._node.child(actor)
            if now >= since + self.timing.lease and child.is_current(child.incarnation):
                reason = f"{actor} hung: a handler ran for {(now - since) // MS} ms"
                self._node.touch(point_of(actor)).actor_failed(actor, reason, since, now)

    def _occupied(
        self, handlers: Mapping[str, int], with_mail: Collection[Incarnation]
    ) -> dict[str, str]:
        """Return the points that have an actor in a handler or with mail, each with a reason.

        A reset covers a handler that began before it. Should that one hang, the boot begins again.
        """
        reasons = {
            key[0]: "could not keep up with its mail" for key in with_mail if self._is_current(key)
        }
        for actor, since in handlers.items():
            reasons.pop(actor, None)
            if since >= self.groups[point_of(actor)].reset_at:
                reasons[actor] = "hung: a handler used up the lease"
        return {point_of(actor): f"{actor} {reason}" for actor, reason in reasons.items()}

    def _may_be_on_for(self, node: str) -> bool:
        """Whether a motor here may be on that belongs to a point of that node, or to none."""
        groups = self.groups.values()
        if any(each.granted and each.point.node == node for each in groups):
            return True
        points = map(self.station.points.get, map(point_of, self.may_be_on()))
        return any(point is None or point.node == node for point in points)

    def _lose(self, node: str, why: str) -> None:
        if self.peers[node].is_stopping:
            reason = f"node {node} was stopped"
            self._node.log(Topic.STATE, reason)
        else:
            reason = f"node {node} was lost: {why}"
            self._node.log(Topic.FAULT if node in self.station.nodes else Topic.STATE, reason)
        for group in self._node.touch_shared_with(node):
            group.peer_lost(node, reason)
        self.peers[node].lose()

    def _accept(self, node: str, frame: PeerFrame, now: int) -> None:
        sent = self.peers[node].sent_at(frame, now)
        match frame.payload:
            case Heartbeat() as heartbeat:
                self._freshness.hear(node, heartbeat, sent, frame.echo)
                if heartbeat.is_stopping and not self.peers[node].is_stopping:
                    self.peers[node].is_stopping = True
                    self._beat_at = now  # it waits for the echo
                if not heartbeat.may_be_on:
                    self.unconfirmed_nodes.discard(node)
            case Envelope() as envelope if self._may_send(node, envelope):
                self._node.effects.append(replace(envelope, born=sent - envelope.born))
            case Plan() as plan:
                self._succession.planned(node, plan, now)
            case RemoteStatus() as status:
                group = self.groups.get(status.point)
                if isinstance(group, OwnPoint) and node in group.peers:
                    if status.boot and status.missing is None:  # it takes orders from now on
                        self.unconfirmed_nodes.add(node)
                    self._node.touch(status.point)
                    group.hear_status(node, status, now)
            case _:
                self._node.log(
                    Topic.FAULT, f"dropped a message that node {node} has no right to send"
                )

    def _may_send(self, node: str, envelope: Envelope) -> bool:
        """Whether a node may send this: an order or a report, of an actor that lives there."""
        supervisor = actor_name(point_of(envelope.sender), SUPERVISOR)
        match envelope.body:
            case Order():
                fits = envelope.sender == supervisor
            case Report(machine):
                fits = envelope.receiver == supervisor and machine == envelope.sender
            case _:
                fits = False
        return (
            fits
            and envelope.boot > 0
            and envelope.born >= 0
            and point_of(envelope.receiver) == point_of(envelope.sender)
            and self._node.node_of(envelope.sender) == node
            and self._node.node_of(envelope.receiver) == self.name
        )
