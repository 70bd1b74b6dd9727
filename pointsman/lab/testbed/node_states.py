"""Which nodes of a station under test run, which are held up, and why the others are gone."""


class NodeStates:
    def __init__(self) -> None:
        self.running: set[str] = set()
        self.frozen: dict[str, int] = {}
        """The frozen nodes, each with the time at which it goes on."""
        self.stalled: dict[str, int] = {}
        """The nodes whose own thread hangs, each with the time at which it goes on."""
        self.departed: set[str] = set()
        """The nodes that `apply` has removed, and that have stopped."""
        self._dead: set[str] = set()

    def answers(self, node: str) -> bool:
        return node in self.running and node not in self.frozen and node not in self.stalled

    def is_dead(self, node: str) -> bool:
        return node in self._dead

    def mark_running(self, node: str) -> None:
        self.running.add(node)
        self._dead.discard(node)

    def mark_dead(self, node: str) -> None:
        self.stalled.pop(node, None)
        self.frozen.pop(node, None)
        self.running.remove(node)
        self._dead.add(node)

    def mark_departed(self, node: str) -> None:
        self.departed.add(node)
        self._dead.discard(node)
