"""What the maintenance process knows. The servers read it, all on one asyncio loop."""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any, NamedTuple

from pointsman.maintenance.turns import Turn
from pointsman.maintenance.wear.condition import WearCondition
from supervisor.config.model import StationConfig

RECENT_TURNS = 3
RECENT_TELEGRAMS = 20


def motor_counter(machine: str) -> str:
    """Return the key of a machine's counter, which is too long to be the name of a point."""
    return f"runs of the motor of {machine}"


class RecentTelegram(NamedTuple):
    time: float
    text: str
    """Such as `sent Msg_Point_Position left`."""


class StationSnapshot:
    def __init__(self, station: StationConfig) -> None:
        self.station = station
        self.points: dict[str, dict[str, Any]] = {}
        """Each point's status, as in `status --json`. It is replaced whole when it changes."""
        self.nodes: dict[str, dict[str, Any]] = {}
        self.turn_counts: dict[str, int] | None = {}
        """None while the journal, which holds them, cannot be read. A missing point has 0."""
        self.turns: dict[str, deque[Turn]] = defaultdict(lambda: deque(maxlen=RECENT_TURNS))
        self.telegrams: dict[str, deque[RecentTelegram]] = defaultdict(
            lambda: deque(maxlen=RECENT_TELEGRAMS)
        )
        self.wear: dict[str, WearCondition] = {}
        """For each machine, such as `W1/PM1`. It is empty if no journal is kept."""
        self.journal_trouble: str | None = None
        self.ready = asyncio.Event()
        """Set once every node has answered, or has failed to."""
        self.heard_at: dict[str, float] = {}
        """When each node last answered, on `time.monotonic`."""
        self.on_change: list[Callable[[str], None]] = []
        """Called with a point's name when anything here about it has changed."""
        self.on_turn: list[Callable[[Turn], None]] = []
        """Called once for each movement, after it has ended."""

    def age(self, node: str) -> float:
        """Return the seconds since the node last answered."""
        return time.monotonic() - self.heard_at.get(node, float("-inf"))

    def motor_runs(self, machine: str) -> int | None:
        """Return how often a machine, such as `W1/PM1`, has run, or None without the journal."""
        counts = self.turn_counts
        return None if counts is None else counts.get(motor_counter(machine), 0)

    def changed(self, point: str) -> None:
        for listener in self.on_change:
            listener(point)

    def add_turn(self, turn: Turn) -> None:
        self.turns[turn.point].append(turn)
        for listener in self.on_turn:
            listener(turn)
        self.changed(turn.point)
