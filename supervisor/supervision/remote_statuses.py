"""What the other nodes of a point have last said about their machines."""

from supervisor.supervision.peer_messages import RemoteStatus


class RemoteStatuses:
    def __init__(self, nodes: tuple[str, ...]) -> None:
        self._statuses: dict[str, RemoteStatus | None] = dict.fromkeys(nodes)
        self._unsupplied: frozenset[str] = frozenset()
        """Those that last said they had no operating voltage. Losing one changes nothing."""
        self.cycles = 0

    def hear(self, node: str, status: RemoteStatus) -> None:
        before = self._statuses[node]
        self._statuses[node] = status
        if before is not None and status.cycles > before.cycles:
            self.cycles += 1
        if status.supplied:
            self._unsupplied -= {node}
        elif status.supplied is not None:
            self._unsupplied |= {node}

    def forget(self, node: str) -> None:
        self._statuses[node] = None

    @property
    def is_supplied(self) -> bool:
        return not self._unsupplied

    @property
    def is_contradictory(self) -> bool:
        return any(each is not None and each.contradictory for each in self._statuses.values())

    def is_ready(self, node: str, boot: int) -> bool:
        return (
            (status := self._statuses[node]) is not None
            and status.boot == boot
            and status.missing is None
            and status.fault is None
        )

    def missing(self) -> str | None:
        """Say what keeps one of the nodes from taking part."""
        for node, status in self._statuses.items():
            if status is None:
                return f"node {node} is missing"
            if status.missing is not None:
                return status.missing
        return None

    def staying(self, data: bytes) -> str | None:
        """Say why one of the nodes has not yet given the point up for these data."""
        for node, status in self._statuses.items():
            if status is not None and status.left_for != data:
                return status.missing or f"node {node} is making way for new data"
        return None
