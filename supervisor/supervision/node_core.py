"""A node's decisions, as one pure state machine. It keeps the leases, and routes each event."""

from collections.abc import Callable, Iterable, Mapping

from msgspec.structs import replace

from actors.core import Lease, Topic
from actors.messages import NODE, SUPERVISOR, Envelope, Order, Report, actor_name, point_of
from supervisor.config.model import StationConfig
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.deadlines import BEATS_PER_LEASE, Deadlines
from supervisor.supervision.effects import Busy, DeviceFailed, Dispatch, Inform, NodeEffect, Retired
from supervisor.supervision.node_state import NodeState
from supervisor.supervision.own_point import OwnPoint
from supervisor.supervision.peer import Verdict
from supervisor.supervision.peer_messages import Frame, Heartbeat, Plan, Standing
from supervisor.supervision.remote_point import RemotePoint
from supervisor.supervision.succession import Succession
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
        self._node = node = NodeState(station, name, incarnation)
        self.name, self.span, self.groups, self.peers = name, node.span, node.groups, node.peers
        self.until = now + self.span
        """The node's own lease: it has shown that it runs, up to this time."""
        self._beat_at = self._unpaused_at = now
        self._deadlines, self._succession = Deadlines(node), Succession(node, latches, now)
        self.successions, self.is_local = self._succession.pending, node.is_local
        self.fault, self.faults = self._succession.fault, self._succession.faults

    @property
    def station(self) -> StationConfig:
        return self._node.station

    def watch_outputs(self, may_be_on: Callable[[str], bool]) -> None:
        """A point's own node is told whether its machines here are known to be off."""
        self._node.outputs = may_be_on

    def install(
        self, station: StationConfig, now: int, latches: Mapping[str, str] | None = None
    ) -> None:
        self._wake(now)
        self._succession.install(station, now, latches or {})

    def hand_over(self, is_still: Callable[[ActorGroup], bool], now: int) -> None:
        if self.successions:
            self._wake(now)
            self._succession.hand_over(is_still)

    @property
    def is_installing(self) -> bool:
        return bool(self.successions)

    def lease(self, point: str) -> Lease:
        """Any thread may ask.

        It reads the times before the boot, and the node withdraws boots before it renews times,
        so no thread ever pairs an old boot with a time from after a pause.
        """
        if (group := self.groups.get(point)) is None:
            return Lease(0, 0)
        until = self.until
        for node in group.peers:
            until = min(until, self.peers[node].until)
        if (limit := self._deadlines.limits.get(point)) is not None and limit.boot == group.granted:
            until = min(until, limit.until)
        return Lease(group.granted, until)

    def unpaused_at(self, now: int) -> int:
        """When the last pause ended that outlasted the node's own lease."""
        return now if now >= self.until else self._unpaused_at

    def lapsed(self, now: int) -> list[str]:
        """For another thread, while this one is held up: the points whose links must end."""
        found = []
        for point, group in list(self.groups.items()):
            lease = self.lease(point)
            due = group.withdraw_by if isinstance(group, OwnPoint) else None
            if (lease.boot and now >= lease.until) or (due is not None and now >= due):
                found.append(point)
        return found

    def effects(self, now: int) -> list[NodeEffect]:
        if self.successions:
            self._succession.advance(now)
        effects, self._node.effects = self._node.effects, []
        touched, self._node.touched = self._node.touched, {}
        for name, group in touched.items():
            for effect in group.settle(now):
                if not isinstance(effect, Inform):
                    effects.append(effect)
                elif (peer := self.peers[effect.node]).up:
                    effects.append(Dispatch(effect.node, peer.frame(effect.payload, now)))
            if (due := group.due()) is None:
                self._node.timers.pop(name, None)
            else:
                self._node.timers[name] = due
        return effects

    def deadline(self, busy: Busy) -> int:
        instants = [self._beat_at, self.until, *self._node.timers.values()]
        instants += [peer.until for peer in self.peers.values() if peer.up]
        return min(instants + self._deadlines.instants(busy))

    def tick(self, now: int, busy: Busy) -> None:
        self._wake(now)
        handlers = self._deadlines.handlers(busy)
        self._deadlines.fail_overdue(handlers, now)
        for point in [point for point, due in self._node.timers.items() if now >= due]:
            self.group(point, now).tick(now)
        self._deadlines.set_limits(handlers, now)
        if now >= self._beat_at:
            self._beat_at = now + self.span // BEATS_PER_LEASE
            for name, group in self.groups.items() if self.peers else ():
                if isinstance(group, RemotePoint) and group.has_news:
                    self._node.touch(name)
            for node in self.peers:
                self._node.send(node, self._deadlines.heartbeat(node, handlers, now), now)

    def group(self, point: str, now: int) -> ActorGroup:
        """The group, for a caller that is about to change it."""
        self._wake(now)
        return self._node.touch(point)

    def heard(self, envelope: Envelope, now: int) -> None:
        """An actor of this node has a message for the node, or for an actor elsewhere."""
        if point_of(envelope.sender) not in self.groups:
            return
        if envelope.receiver == NODE:
            self.group(point_of(envelope.sender), now).heard(envelope, now)
            return
        self._wake(now)
        group = self.groups[point_of(envelope.sender)]
        if isinstance(group, RemotePoint) and group.has_news:
            self._node.touch(group.point.name)
        if envelope.boot == group.granted:
            aged = replace(envelope, born=now - envelope.born)
            self._node.send(group.point.placement[envelope.receiver], aged, now)

    def retired(self, result: Retired, now: int) -> None:
        self.group(point_of(result.actor), now).retired(result, now)

    def hear_of_devices(
        self, news: Iterable[Retired | DeviceFailed], ageing: Mapping[str, int], now: int
    ) -> None:
        """`ageing` has the machines whose last sample is no longer new, each with its time."""
        self._deadlines.ageing = ageing
        for each in news:
            group = self.group(point_of(each.actor), now)
            if isinstance(each, Retired):
                group.retired(each, now)
            elif (child := group.children[each.actor]).is_current(child.incarnation):
                group.actor_failed(each.actor, each.reason, each.since, now)
            elif group.is_leaving and each.since >= group.reset_at:
                group.fail(each.reason)

    def received(self, node: str, frame: Frame, now: int) -> None:
        """`node` is known from the key that the frame came under."""
        self._wake(now)
        verdict = self._node.peer(node).judge(frame, now)
        if verdict is Verdict.JOINED:
            self._node.log(Topic.STATE, f"node {node} has joined")
            for group in self._node.touch_shared_with(node):
                group.peer_joined(node, now)
        if verdict in (Verdict.ACCEPT, Verdict.JOINED):
            self._accept(node, frame, now)
        elif verdict is Verdict.RESTARTED:
            self._lose(node, "it stopped, restarted or lost this node")
        elif verdict is Verdict.GAP:
            self._lose(node, "a message from it was lost or late")

    def unreachable(self, node: str) -> None:
        if node in self.peers and self.peers[node].up:
            self._lose(node, "its connection broke")

    def shares_with(self, node: str) -> bool:
        return any(node in group.peers for group in self.groups.values())

    def part_from(self, node: str) -> None:
        """It has been removed from the station, and no group has to do with it any more."""
        self._deadlines.warnings.forget(node)
        self._node.drop_peer(node)

    def leave(self, now: int) -> None:
        """Tell the peers at once, rather than leave it to their leases."""
        for node, peer in self.peers.items():
            peer.lose()
            self._node.send(node, Heartbeat(), now)

    def _wake(self, now: int) -> None:
        """Before any input is looked at: has this node been paused, or a peer been lost?"""
        if now >= self.until:
            self._unpaused_at = now
            pause = (now - self.until + self.span) // MS
            for name, group in self.groups.items():
                if group.is_serving:
                    self._node.touch(name).fail(f"node {self.name} was paused for {pause} ms")
        self._deadlines.enforce_limits(now)
        for node, peer in self.peers.items():
            if peer.up and now >= peer.until:
                self._lose(node, f"no fresh answer for {self.span // MS} ms")
        self.until = now + self.span
        self._deadlines.note_leases(now)

    def _lose(self, node: str, why: str) -> None:
        reason = f"node {node} was lost: {why}"
        self._node.log(Topic.FAULT if node in self.station.nodes else Topic.STATE, reason)
        for group in self._node.touch_shared_with(node):
            group.peer_lost(node, reason)
        self._deadlines.warnings.forget(node)
        self.peers[node].lose()

    def _accept(self, node: str, frame: Frame, now: int) -> None:
        sent = self.peers[node].sent_at(frame, now)
        match frame.payload:
            case Heartbeat() as heartbeat:
                self._deadlines.warnings.hear(node, heartbeat, sent)
            case Envelope() as envelope if self._may_send(node, envelope):
                self._node.effects.append(replace(envelope, born=sent - envelope.born))
            case Plan() as plan:
                self._succession.planned(node, plan, now)
            case Standing() as standing:
                group = self.groups.get(standing.point)
                if isinstance(group, OwnPoint) and node in group.peers:
                    self._node.touch(standing.point)
                    group.standing(node, standing, now)
            case _:
                self._node.log(
                    Topic.FAULT, f"dropped a message that node {node} has no right to send"
                )

    def _may_send(self, node: str, envelope: Envelope) -> bool:
        """Only orders and reports cross between nodes, each from where its sender lives."""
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
