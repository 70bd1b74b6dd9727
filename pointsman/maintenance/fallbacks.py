"""Finds a point's fallbacks in the journal, and what happened around one of them.

A fallback lasts until the point boots again. A node that starts meanwhile records it once more,
which is not a new fallback.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from actors.core import Topic
from actors.messages import EST, State, actor_name
from actors.turns import CONFIRMED_OFF, MOTOR_OFF, MOTOR_ON
from pointsman.maintenance.journal import Journal, JournalRow
from pointsman.maintenance.selection import GAP, Selection, Stamp, in_order

FELL_BACK = f"{State.FALLBACK_MODE}: "
COMMANDED = "received Cd_Move_Point"

_ENDINGS = (f"{State.BOOTING}: reset", f"{State.BOOTING}: automatic", State.INITIALISING)
_MOVEMENT_BEGINS = ("moving to", "reversing to", "end position lost: redrive")
_MOVEMENT_ENDS = ("arrived", "stopped:", "timeout", FELL_BACK, *_ENDINGS)
_LEAD_IN = 60.0
"""Seconds before a fallback in which any event may have led to it."""
_LEAD_OUT = 60.0
"""Seconds after its end in which the point is expected to be in service again."""
_MOST_ROWS = 300
"""The most rows that are read on each side of a fallback's start, and of its end."""


class NumberedRow(NamedTuple):
    number: int
    row: JournalRow


@dataclass
class Fallback:
    start: NumberedRow
    end: NumberedRow | None = None

    @property
    def time(self) -> float:
        return self.start.row.time

    @property
    def cause(self) -> str:
        return self.start.row.text.removeprefix(FELL_BACK)


class Motor(NamedTuple):
    """A motor that may have been on at the fallback, or had run in the movement that it ended."""

    actor: str
    confirmed_off: float | None


class Account(NamedTuple):
    """One fallback, with the events around it in their order."""

    fallback: Fallback
    before: list[JournalRow]
    after: list[JournalRow]
    motors: list[Motor] | None
    """None if the journal does not say."""


def fallbacks_of(journal: Journal, point: str) -> list[Fallback]:
    """Return them in the order in which they happened, whatever the clock said."""
    sources = (point, actor_name(point, EST))
    found: list[Fallback] = []
    for entry in _entries(journal, Selection(kinds=(Topic.STATE, Topic.FAULT), sources=sources)):
        is_open = bool(found) and found[-1].end is None
        if entry.row.text.startswith(FELL_BACK) and not is_open:
            found.append(Fallback(entry))
        elif entry.row.text.startswith(_ENDINGS) and is_open:
            found[-1].end = entry
    return found


def faults_of(journal: Journal, point: str) -> Iterator[JournalRow]:
    return (row for _, row in _entries(journal, Selection([point], [Topic.FAULT])))


def distance(time: float, instants: Sequence[float]) -> float:
    return min(abs(time - instant) for instant in instants)


def nearest(fallbacks: Sequence[Fallback], instants: Sequence[float]) -> Fallback:
    """Return the fallback that began nearest to one of these times."""
    return min(reversed(fallbacks), key=lambda fallback: distance(fallback.time, instants))


def account_of(journal: Journal, point: str, fallback: Fallback) -> Account:
    rows = _rows_around(journal, point, fallback)
    stamps = (Stamp(number, row.time, row.node, row.kind) for number, row in sorted(rows.items()))
    numbers = list(in_order(stamps))
    at = numbers.index(fallback.start.number)
    before = [rows[number] for number in numbers[:at]]
    after = [rows[number] for number in numbers[at + 1 :]]
    return Account(
        fallback, _lead_in(before, fallback), _lead_out(after, fallback), _motors(before, after)
    )


def _entries(journal: Journal, selection: Selection) -> Iterator[NumberedRow]:
    while page := journal.read(selection):
        yield from map(NumberedRow._make, page.items())
        selection = selection._replace(after=max(page))


def _rows_around(journal: Journal, point: str, fallback: Fallback) -> dict[int, JournalRow]:
    """Return the point's rows and those of its nodes, near the fallback's start and its end."""

    def near(selection: Selection) -> dict[int, JournalRow]:
        found: dict[int, JournalRow] = {}
        for number, _ in filter(None, (fallback.start, fallback.end)):
            found |= journal.read(selection._replace(before=number), _MOST_ROWS, newest_first=True)
            found |= journal.read(selection._replace(after=number - 1), _MOST_ROWS)
        return found

    rows = near(Selection([point], [*Topic, GAP]))
    nodes = {row.node for row in rows.values() if row.point}
    rows |= near(Selection(sources=["log", *(f"node {node}" for node in nodes)]))
    rows[fallback.start.number] = fallback.start.row  # even if it has just been dropped
    return {number: row for number, row in rows.items() if row.node in nodes or row.kind == GAP}


def _lead_in(before: list[JournalRow], fallback: Fallback) -> list[JournalRow]:
    """Keep the last minute, and all since the last command, but nothing of an earlier fallback."""
    kept = []
    has_command = False
    for row in reversed(before):
        is_old = fallback.time - row.time > _LEAD_IN
        if row.text.startswith(FELL_BACK) or (has_command and is_old):
            break
        kept.append(row)
        if row.text.startswith(_ENDINGS[:2]):
            break
        has_command |= row.text.startswith(COMMANDED)
    return kept[::-1]


def _lead_out(after: list[JournalRow], fallback: Fallback) -> list[JournalRow]:
    """Keep what happened until the point was in service, or fell back anew."""
    if fallback.end is None or fallback.end.row not in after:
        return after
    end = fallback.end.row
    kept = after[: after.index(end) + 1]
    for row in after[len(kept) :]:
        if row.time - end.time > _LEAD_OUT or row.text.startswith(COMMANDED):
            break
        kept.append(row)
        if row.text.startswith((State.OPERATIONAL, FELL_BACK)):
            break
    return kept


def _motors(before: list[JournalRow], after: list[JournalRow]) -> list[Motor] | None:
    last = {row.source: row for row in before if row.kind == Topic.MOTOR}
    movement = _unfinished_movement(before)
    if movement and not last:
        return None  # an earlier release has recorded it
    driven = {row.source for row in movement if row.text in MOTOR_ON.values()}
    motors = []
    for actor, row in sorted(last.items()):
        if row.text != CONFIRMED_OFF or actor in driven:
            later = (each for each in after if each.kind == Topic.MOTOR and each.source == actor)
            motors.append(Motor(actor, _confirmation(row, later)))
    return motors


def _unfinished_movement(before: list[JournalRow]) -> list[JournalRow]:
    """Return the rows of the movement that was under way, if one was."""
    for index in reversed(range(len(before))):
        if before[index].text.startswith(_MOVEMENT_BEGINS):
            return before[index:]
        if before[index].text.startswith(_MOVEMENT_ENDS):
            break
    return []


def _confirmation(last: JournalRow, later: Iterable[JournalRow]) -> float | None:
    """Return when a motor was confirmed off, unless it is not or was switched on again first."""
    for row in itertools.chain([last], later):
        if row.text == CONFIRMED_OFF:
            return row.time
        if row is not last and row.text != MOTOR_OFF:
            break
    return None
