"""Opens a node's groups, and replaces them under new data. A point's latch outlives its groups."""

from collections.abc import Callable, Iterable, Mapping

from actors.core import Topic
from supervisor.config.changes import changed_points
from supervisor.config.checksums import machine_data
from supervisor.config.model import StationConfig
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.node_state import NodeState
from supervisor.supervision.own_point import OwnPoint
from supervisor.supervision.peer_messages import Plan, RemoteStatus
from supervisor.supervision.remote_point import RemotePoint


class Succession:
    def __init__(self, node: NodeState, latches: Mapping[str, str], now: int) -> None:
        self._node = node
        self._latches = dict(latches)
        self._incarnations: dict[str, int] = {}
        """Of actors under earlier configurations."""
        self._is_stopping = False
        self.pending: set[str] = set()
        """Points whose groups still have the previous configuration."""
        for point in node.station.points:
            self._open_group(point, now)

    def install(self, station: StationConfig, now: int, latches: Mapping[str, str]) -> None:
        """Take a new configuration, and mark the groups that it changes.

        A point's own node says when its groups leave, and when their successors begin.
        """
        self._latches |= latches
        old = self._node.station
        self._node.station = station
        changed = changed_points(old, station)
        self._node.log(
            Topic.STATE, f"a new configuration is installed, and changes {len(changed)} points"
        )
        for name in changed:
            group = self._node.groups.get(name)
            point = station.points.get(name)
            if group is None:
                if (own := (point or old.points[name]).node) == self._node.name:
                    self._open_group(name, now)
                elif own in self._node.peers or (point and self._node.name in point.remote_nodes):
                    self._ask_for_plan(name, own, now)
            elif group.is_leaving:
                self.pending.add(name)
                self._node.touch(name)
                if isinstance(group, OwnPoint):
                    group.leave_for(machine_data(point))
            elif point == group.point or (
                isinstance(group, RemotePoint) and group.data == machine_data(point)
            ):
                assert point is not None
                group.point = point
                self.pending.discard(name)
            else:
                self.pending.add(name)
                self._node.touch(name)

    def hand_over(self, is_still: Callable[[ActorGroup], bool]) -> bool:
        """Let one changed point leave for its new data. Return False if none stands still."""
        for name in [] if self._is_stopping else sorted(self.pending):
            group = self._node.groups[name]
            if isinstance(group, OwnPoint) and not group.is_leaving and is_still(group):
                self._node.touch(name)
                group.leave_for(machine_data(self._node.station.points.get(name)))
                return True
        return False

    def stop(self) -> None:
        """Halt every group. None takes new data or a plan from now on."""
        self._is_stopping = True
        for name in self._node.groups:
            self._node.touch(name).stop()

    def fault(self, point: str) -> str | None:
        """Say why a point of this node is in fallback, or was when it was removed."""
        group = self._node.groups.get(point)
        return (group.fault if isinstance(group, OwnPoint) else None) or self._latches.get(point)

    def faults(self) -> dict[str, str]:
        return {
            name: why for name in (*self._node.groups, *self._latches) if (why := self.fault(name))
        }

    def advance(self, changed: Iterable[str], now: int) -> None:
        """Replace each group of the `changed` points that has left by its successor."""
        node = self._node
        for point in [] if self._is_stopping else sorted(self.pending.intersection(changed)):
            group = node.groups[point]
            if isinstance(group, RemotePoint) and not group.is_leaving and self._is_outdated(group):
                node.touch(point)
                group.leave()
            elif group.has_left and point not in node.touched:
                self._succeed(point, now)

    def planned(self, node: str, plan: Plan, now: int) -> None:
        """Pass a plan from another node to its group, or tell that node why there is none."""
        if self._is_stopping:
            return
        point = self._node.station.points.get(plan.point)
        is_ours = point is not None and point.node == node and self._node.name in point.remote_nodes
        if plan.point not in self._node.groups and is_ours and not plan.is_leaving:
            self._open_group(plan.point, now)
        group = self._node.groups.get(plan.point)
        if isinstance(group, RemotePoint) and node in group.peers:
            self._node.touch(plan.point)
            group.plan(plan, now)
            if group.is_leaving:
                self.pending.add(plan.point)
        elif group is None and plan.is_leaving and plan.data == machine_data(point):
            self._node.send(
                node, RemoteStatus(plan.point, plan.boot, "it has left", left_for=plan.data), now
            )
        else:
            refusal = f"node {self._node.name} has other safety data: no machine of {plan.point}"
            if plan.is_leaving:
                refusal = (
                    f"node {self._node.name} has yet to install the new data: apply them again"
                )
            self._node.send(node, RemoteStatus(plan.point, plan.boot, missing=refusal), now)

    def _open_group(self, name: str, now: int, old: ActorGroup | None = None) -> None:
        point = self._node.station.points.get(name)
        if self._is_stopping or point is None or self._node.name not in point.placement.values():
            return
        is_own = point.node == self._node.name
        group = (
            OwnPoint(point, now, self._node.incarnation + now)
            if is_own
            else RemotePoint(point, self._node.name, now)
        )
        for actor, child in group.children.items():
            child.incarnation = child.inherited = self._incarnations.pop(actor, 0)
        for node in group.peers:
            self._node.peer(node)
        self._node.groups[name] = self._node.touched[name] = group
        if isinstance(group, OwnPoint):
            if isinstance(old, OwnPoint):
                group.succeed(old)
            if name in self._latches:
                group.fail(self._latches.pop(name))
            for node in group.peers:
                if self._node.peers[node].up:
                    group.peer_joined(node, now)

    def _is_outdated(self, group: RemotePoint) -> bool:
        """Whether the group must leave unasked, as when its point's node runs the new data."""
        point = self._node.station.points.get(group.point.name)
        if point is None or self._node.name not in point.remote_nodes:
            return not group.boot
        return group.planned_data == machine_data(point)

    def _succeed(self, point: str, now: int) -> None:
        """Replace a group that has left.

        A remote successor waits for its plan, so it takes no device that is still held.
        """
        self.pending.discard(point)
        self._node.timers.pop(point, None)
        old = self._node.groups[point]
        self._incarnations |= {name: child.incarnation for name, child in old.children.items()}
        if isinstance(old, OwnPoint):
            self._open_group(point, now, old)
        if self._node.groups[point] is old:
            del self._node.groups[point]
            if not isinstance(old, OwnPoint):
                self._ask_for_plan(point, old.point.node, now)
            elif old.fault is not None:
                self._latches[point] = old.fault  # S5, should it come back

    def _ask_for_plan(self, point: str, own: str, now: int) -> None:
        if self._node.peer(own).up:
            self._node.send(own, RemoteStatus(point, 0, is_new=True), now)
