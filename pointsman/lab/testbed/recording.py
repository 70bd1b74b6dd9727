"""What happened during a campaign, in the order of time."""

from collections import deque
from enum import StrEnum
from typing import Any, NamedTuple

from transport.durations import SECOND

MOST_EVENTS = 200_000


class EventTopic(StrEnum):
    EPISODE = "episode"
    FAULT = "fault"
    COMMAND = "command"
    MOTOR = "motor"
    DETECTION = "detection"
    POSITION = "position"
    """The position as the interlocking knows it."""
    STATE = "state"
    STALL = "stall"
    """A stall of the host."""


class RecordedEvent(NamedTuple):
    at: int
    topic: EventTopic
    target: str
    value: str
    detail: str = ""
    """Which form of its kind a fault had."""
    points: tuple[str, ...] = ()
    """The points that a fault touched."""

    def __str__(self) -> str:
        detail = f" ({self.detail})" if self.detail else ""
        return f"{self.value}{detail}: {self.target}"


class Recording:
    """The newest events of a campaign, up to `MOST_EVENTS`."""

    def __init__(self, began: int) -> None:
        self.began = began
        self._events: deque[RecordedEvent] = deque(maxlen=MOST_EVENTS)

    def add(self, at: int, topic: EventTopic, target: str, value: str) -> None:
        self.append(RecordedEvent(at, topic, target, value))

    def append(self, event: RecordedEvent) -> None:
        self._events.append(event)

    def events(self) -> list[RecordedEvent]:
        """Return the events in the order of time.

        A fault is added once it is known to have struck, which may be after its effects.
        """
        return sorted(self._events, key=lambda event: event.at)

    def describe(self) -> list[dict[str, Any]]:
        return [
            {"time": round((at - self.began) / SECOND, 4), str(topic): value}
            | ({"target": target} if target else {})
            | ({"detail": detail} if detail else {})
            | ({"points": list(points)} if points else {})
            for at, topic, target, value, detail, points in self.events()
        ]
