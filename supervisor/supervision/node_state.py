"""What the parts of a node's core share: its groups, its peers, and the effects gathered so far."""

from actors.core import Note, Topic
from actors.messages import point_of
from actors.timing import Timing
from supervisor.config.model import StationConfig
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.effects import Dispatch, Log, NodeEffect
from supervisor.supervision.peer import Peer
from supervisor.supervision.peer_messages import Payload
from supervisor.supervision.restarts import Child
from transport.durations import micros


class NodeState:
    def __init__(self, station: StationConfig, name: str, incarnation: int) -> None:
        self.station = station
        self.name = name
        self.incarnation = incarnation
        self.timing = Timing(micros(station.supervision.lease))
        self.groups: dict[str, ActorGroup] = {}
        self.peers: dict[str, Peer] = {}
        self._next_session = incarnation
        self.touched: dict[str, ActorGroup] = {}
        """The groups that have yet to settle."""
        self.timers: dict[str, int] = {}
        self.effects: list[NodeEffect] = []

    def touch(self, point: str) -> ActorGroup:
        """Return the group, for a caller that is about to change it."""
        group = self.touched[point] = self.groups[point]
        return group

    def is_local(self, actor: str) -> bool:
        group = self.groups.get(point_of(actor))
        return group is not None and actor in group.children

    def child(self, actor: str) -> Child:
        return self.groups[point_of(actor)].children[actor]

    def node_of(self, actor: str) -> str | None:
        group = self.groups.get(point_of(actor))
        return None if group is None else group.point.placement.get(actor)

    def touch_shared_with(self, node: str) -> list[ActorGroup]:
        groups = {name: group for name, group in self.groups.items() if node in group.peers}
        self.touched |= groups
        return list(groups.values())

    def peer(self, node: str) -> Peer:
        if node not in self.peers:
            self.peers[node] = Peer(self._next_session, self.timing.lease)
        return self.peers[node]

    def drop_peer(self, node: str) -> None:
        """Forget a node. Should it come back, nothing that it has sent so far is accepted."""
        if (peer := self.peers.pop(node, None)) is not None:
            self._next_session = max(self._next_session, peer.session + 1)

    def send(self, node: str, payload: Payload, now: int) -> None:
        self.effects.append(Dispatch(node, self.peers[node].frame(payload, now)))

    def log(self, topic: Topic, text: str) -> None:
        self.effects.append(Log(f"node {self.name}", Note(topic, text)))
