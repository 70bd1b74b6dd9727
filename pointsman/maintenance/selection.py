"""Which rows of the journal a reader wants, and the order in which they happened. Pure.

Rows are numbered as they are fetched, one node after the other. So their numbers give the order
within a node, and only their times give the order between nodes. A clock that is set back gives the
same times twice, and so begins a new stretch of the journal, which is sorted by itself.
"""

import math
from array import array
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from actors.core import Topic

TURN = "turn"
GAP = "gap"
WEAR = "wear"
STOPPED_ANSWERING = "stopped answering"
"""The text of the row that the maintenance process writes for a node that it has lost."""
KINDS = (*map(str, Topic), TURN, WEAR, GAP)

_NODES_KINDS = frozenset(Topic)
"""The kinds whose times rise with their numbers. Rows of other kinds are dated back."""
_JITTER = 0.05
"""Seconds by which two threads of a node may record their events out of turn."""


class Span(NamedTuple):
    first: float = 0
    last: float = math.inf


class Stamp(NamedTuple):
    number: int
    time: float
    node: str
    kind: str


class Where(NamedTuple):
    sql: str
    values: list[object]


class Selection(NamedTuple):
    """The rows that a reader wants. An empty collection selects everything."""

    points: Collection[str] = ()
    """Gaps are selected too, since they concern every point."""
    kinds: Collection[str] = ()
    spans: Collection[Span] = ()
    sources: Collection[str] = ()
    after: int = 0
    before: int = 1 << 62
    """The rows' numbers lie between these two."""

    def where(self) -> Where:
        terms = ["id > ? AND id < ?"]
        values: list[object] = [self.after, self.before]
        if self.points:
            terms.append(f"(point IN {_places(self.points)} OR kind = '{GAP}')")
            values += (name.encode(errors="replace").decode() for name in self.points)
        if self.kinds:
            terms.append(f"kind IN {_places(self.kinds)}")
            values += map(str, self.kinds)
        if self.sources:
            terms.append(f"source IN {_places(self.sources)}")
            values += self.sources
        if self.spans:
            terms.append(f"({' OR '.join(['time BETWEEN ? AND ?'] * len(self.spans))})")
            values += [end for span in self.spans for end in span]
        return Where(" AND ".join(terms), values)


def _places(values: Collection[str]) -> str:
    return f"({', '.join('?' * len(values))})"


def in_order(stamps: Iterable[Stamp]) -> Iterator[int]:
    """Take stamps in the order of their numbers, and yield the numbers in the order of events."""
    numbers = array("q")
    times = array("d")
    latest: dict[str, float] = {}
    for number, time, node, kind in stamps:
        if kind in _NODES_KINDS:
            if time < latest.get(node, time) - _JITTER:
                yield from _by_time(numbers, times)
                del numbers[:]
                del times[:]
                latest.clear()  # the other nodes of its host follow
            latest[node] = time
        numbers.append(number)
        times.append(time)
    yield from _by_time(numbers, times)


def _by_time(numbers: "array[int]", times: "array[float]") -> Iterator[int]:
    return map(numbers.__getitem__, sorted(range(len(numbers)), key=times.__getitem__))
