"""Keeps a fault that repeats from filling the log."""

import itertools
import math
import re
from typing import NamedTuple

from actors.core import Note, Topic


class LogEntry(NamedTuple):
    number: int
    time: float
    source: str
    note: Note
    boot: int = 0


class _LineKind(NamedTuple):
    source: str
    wording: str
    """Without its numbers. It is empty for a source's ordinary lines."""


class _Window(NamedTuple):
    since: float
    lines: int
    last: LogEntry


class Damper:
    """Lets a few lines of a kind through in each window, and counts the rest.

    A repeating fault brings ordinary lines with it, as each attempt of an interlocking with the
    wrong version does. While it lasts, its source's other lines are counted by wording too.
    """

    WINDOW = 60.0
    FAULTS = 3
    """Of the same wording from one source."""
    OTHERS = 600
    """From one source."""
    QUIET = 5.0
    """A fault that has not come again for this long is over."""
    _MAX_KINDS = 50_000

    def __init__(self) -> None:
        self._kinds: dict[_LineKind, _Window] = {}
        self._repeated_at: dict[str, float] = {}

    def admits(self, entry: LogEntry) -> bool:
        kind = _LineKind(entry.source, "")
        is_fault = entry.note.topic is Topic.FAULT
        repeating = 0 <= entry.time - self._repeated_at.get(entry.source, -math.inf) < self.QUIET
        if (is_fault or repeating) and len(self._kinds) < self._MAX_KINDS:
            kind = _LineKind(entry.source, re.sub(r"\b\d+\b|\[.*", "", entry.note.text))
        since, count, _ = self._kinds.get(kind, _Window(entry.time, 0, entry))
        self._kinds[kind] = _Window(since, count + 1, entry)
        admitted = count < self._limit(kind)
        if is_fault and not admitted:
            self._repeated_at[entry.source] = entry.time
        return admitted

    def summaries(self, now: float) -> list[LogEntry]:
        """Return one line for each kind that was held back in a window that is over."""
        over = list(itertools.takewhile(lambda k: self._is_over(k, now), self._kinds))
        lines = []
        for kind in over:
            _, count, last = self._kinds.pop(kind)
            if (held := count - self._limit(kind)) > 0:
                text = f"{held} more lines like this were left out: {last.note.text}"
                lines.append(last._replace(note=Note(last.note.topic, text)))
        return lines

    def _is_over(self, kind: _LineKind, now: float) -> bool:
        return not 0 <= now - self._kinds[kind].since < self.WINDOW

    def _limit(self, kind: _LineKind) -> int:
        return self.FAULTS if kind.wording else self.OTHERS
