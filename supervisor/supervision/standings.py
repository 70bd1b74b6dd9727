"""What the other nodes of a point have last said about their machines."""

from supervisor.supervision.peer_messages import Standing


class Standings:
    def __init__(self, nodes: tuple[str, ...]) -> None:
        self._standings: dict[str, Standing | None] = dict.fromkeys(nodes)
        self._unsupplied: frozenset[str] = frozenset()
        """Those that last said they had no operating voltage. Losing one changes nothing."""
        self.cycles = 0

    def hear(self, node: str, standing: Standing) -> None:
        before = self._standings[node]
        self._standings[node] = standing
        if before is not None and standing.cycles > before.cycles:
            self.cycles += 1
        if standing.supplied:
            self._unsupplied -= {node}
        elif standing.supplied is not None:
            self._unsupplied |= {node}

    def forget(self, node: str) -> None:
        self._standings[node] = None

    @property
    def is_supplied(self) -> bool:
        return not self._unsupplied

    @property
    def is_contradictory(self) -> bool:
        return any(each is not None and each.contradictory for each in self._standings.values())

    def is_ready(self, node: str, boot: int) -> bool:
        return (
            (standing := self._standings[node]) is not None
            and standing.boot == boot
            and standing.missing is None
            and standing.fault is None
        )

    def missing(self) -> str | None:
        """Say what keeps one of the nodes from taking part."""
        for node, standing in self._standings.items():
            if standing is None:
                return f"node {node} is missing"
            if standing.missing is not None:
                return standing.missing
        return None

    def staying(self, data: bytes) -> str | None:
        """Say why one of the nodes has not yet given the point up for these data."""
        for node, standing in self._standings.items():
            if standing is not None and standing.left_for != data:
                return standing.missing or f"node {node} is making way for new data"
        return None
