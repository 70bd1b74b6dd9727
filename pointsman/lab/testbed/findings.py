"""What is found at one point: how often each rule was tested, and the first violation."""

from collections import Counter, deque
from typing import NamedTuple

from transport.durations import SECOND

NEVER = 1 << 62
_TIMELINE = 60


class TimedText(NamedTuple):
    at: int
    text: str


class Violation(NamedTuple):
    rule: str
    point: str
    at: int
    text: str
    timeline: tuple[TimedText, ...]

    def __str__(self) -> str:
        lines = [f"{(at - self.at) / SECOND:+9.3f} s  {text}" for at, text in self.timeline]
        return "\n".join([f"{self.rule} is violated at {self.point}: {self.text}", *lines])


class Findings:
    def __init__(self, point: str) -> None:
        self._point = point
        self._timeline: deque[TimedText] = deque(maxlen=_TIMELINE)
        self.violation: Violation | None = None
        """The first violation. Later ones usually follow from it, and are dropped."""
        self.trials: Counter[str] = Counter()
        """How often each rule has been put to the test."""

    def note(self, now: int, text: str) -> None:
        self._timeline.append(TimedText(now, text))

    def violate(self, rule: str, at: int, text: str) -> None:
        if self.violation is None:
            self.violation = Violation(rule, self._point, at, text, tuple(self._timeline))
