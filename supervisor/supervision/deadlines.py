"""When a slow handler, an ageing sample or another node's warning becomes a failure."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from actors.messages import point_of
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.early_warnings import EarlyWarning, EarlyWarnings
from supervisor.supervision.effects import Busy
from supervisor.supervision.hang_deadline import HangDeadline
from supervisor.supervision.node_state import NodeState
from supervisor.supervision.peer_messages import Heartbeat, Stall
from transport.durations import MS

BEATS_PER_LEASE = 10
_MAX_STALLS = 256


class Limit(NamedTuple):
    """When a boot fails, unless the node has seen to a late handler or sample by then."""

    until: int
    boot: int
    reason: str


class Deadlines:
    def __init__(self, node: NodeState) -> None:
        self._node, self._span = node, node.span
        self.warnings, self._hang_deadline = EarlyWarnings(), HangDeadline(node.span)
        self.ageing: Mapping[str, int] = {}
        """The machines whose last sample is no longer new, each with its time."""
        self.limits: dict[str, Limit] = {}

    def instants(self, busy: Busy) -> list[int]:
        instants = [each.since + self._span for each in self.warnings]
        if busy:
            instants += [self._hung_at(*each) for each in self.handlers(busy)]
        return instants

    def enforce_limits(self, now: int) -> None:
        for name, (until, boot, reason) in self.limits.items():
            if now >= until and (group := self._node.groups.get(name)) and group.granted == boot:
                self._node.touch(name).fail(reason)

    def note_leases(self, now: int) -> None:
        if self._hang_deadline.is_due(now):
            peers = {name: peer.until for name, peer in self._node.peers.items() if peer.up}
            self._hang_deadline.note(peers, self._sample_limits(), now)

    def fail_overdue(self, handlers: Iterable[tuple[str, int]], now: int) -> None:
        for actor, since in handlers:
            if now >= self._hung_at(actor, since):
                reason = f"{actor} hung: a handler ran for {(now - since) // MS} ms"
                self._node.touch(point_of(actor)).actor_failed(actor, reason, since, now)
        for warning in self.warnings.take(now - self._span):
            for group, reason in self._victims(warning):
                self._node.touch(group.point.name).fail(reason)

    def set_limits(self, handlers: Iterable[tuple[str, int]], now: int) -> None:
        """What is about to fail a point shortens its lease, in case the node hangs too."""
        span, groups = self._span, self._node.groups
        threats = [(self._hung_at(a, since), since, a, " hung") for a, since in handlers]
        threats += [(t + span, t, a, " lost its device") for a, t in self._ageing_since_reset()]
        limits: dict[str, Limit] = {}
        for until, since, actor, what in sorted(threats):
            if (point := point_of(actor)) in limits or (group := groups.get(point)) is None:
                continue
            if group.granted and since >= group.reset_at:
                limits[point] = Limit(until + span // 20, group.granted, actor + what)
        for warning in self.warnings:
            if (
                until := warning.since + self._span + self._span // 20
            ) < now + self._span - self._span // 10:
                for group, reason in self._victims(warning):
                    limit = Limit(until, group.granted, reason)
                    limits[group.point.name] = min(limit, limits.get(group.point.name, limit))
        self.limits = limits

    def heartbeat(self, node: str, handlers: Iterable[tuple[str, int]], now: int) -> Heartbeat:
        stalls = []
        for actor, since in handlers:
            group = self._node.groups[point_of(actor)]
            if now - since > self._span // BEATS_PER_LEASE and since >= group.reset_at:
                stalls.append(
                    Stall(actor, group.granted, now - self._hung_at(actor, since) + self._span)
                )
        for actor, since in self._ageing_since_reset():
            boot = self._node.groups[point_of(actor)].granted
            stalls.append(Stall(actor, boot, now - since, is_sample=True))
        for since, source, subject in self.warnings:  # a point's node passes them on
            if isinstance(subject, Stall) and source != node:
                stalls.append(replace(subject, age=now - since))
        stalls = [stall for stall in stalls if stall.boot and self._node.shares(stall.actor, node)]
        return Heartbeat(
            tuple(sorted(stalls, key=lambda stall: -stall.age)[:_MAX_STALLS]),
            tuple(
                (other, peer.silence(now))
                for other, peer in self._node.peers.items()
                if peer.up and other != node
            ),
        )

    def handlers(self, busy: Busy) -> list[tuple[str, int]]:
        return [
            (actor, since)
            for (actor, incarnation), since in busy.items()
            if self._node.is_local(actor)
            and self._node.groups[point_of(actor)].children[actor].is_current(incarnation)
        ]

    def _ageing_since_reset(self) -> list[tuple[str, int]]:
        """A reset forgives an old sample, but the next one may be nearly as old as the reset."""
        return [
            (actor, max(since, self._node.groups[point_of(actor)].reset_at))
            for actor, since in self.ageing.items()
            if self._node.is_local(actor)
        ]

    def _hung_at(self, actor: str, since: int) -> int:
        point = point_of(actor)
        return self._hang_deadline.limit(since, point, self._node.groups[point].peers)

    def _sample_limits(self) -> dict[str, int]:
        samples = list(self.ageing.items())
        samples += [
            (subject.actor, since)
            for since, _, subject in self.warnings
            if isinstance(subject, Stall) and subject.is_sample
        ]
        samples.sort(key=lambda sample: -sample[1])
        return {point_of(actor): since + self._span for actor, since in samples}

    def _victims(self, warning: EarlyWarning) -> list[tuple[ActorGroup, str]]:
        """The groups that it fails if it is proven, and why."""
        since, source, subject = warning
        if isinstance(subject, Stall):
            actor = subject.actor
            if (
                not self._node.shares(actor, source)
                or subject.boot != self._node.groups[point_of(actor)].granted
            ):
                return []
            what = "lost its device" if subject.is_sample else "hung"
            return [
                (
                    self._node.groups[point_of(actor)],
                    f"{actor} {what} on node {self._node.node_of(actor)}",
                )
            ]
        return [
            (group, f"node {subject} was lost: no fresh news of it reached node {self._node.name}")
            for group in self._node.groups.values()
            if group.point.node == source
            and subject in group.point.remote_nodes
            and group.granted
            and since >= group.reset_at
        ]
