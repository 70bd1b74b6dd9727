"""Reads the journal in the order of events, and writes its rows as `pointsman log` shows them."""

import contextlib
import itertools
import json
import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from actors.core import Topic
from pointsman.errors import OperationError
from pointsman.maintenance.exports import Cell, printable
from pointsman.maintenance.journal import PAGE, Journal, JournalRow, journal_file
from pointsman.maintenance.selection import Selection, Stamp, in_order
from pointsman.maintenance.times import iso, local
from supervisor.storage.folder import StateError

_POLL = 0.2
_POLLS_HELD = 2
"""A new row waits for so many polls, as its cause may still be on its way from another node."""


def open_journal(place: Path) -> Journal:
    """Open for reading the journal of a state folder, or the file of a backup."""
    if not place.is_file() and not journal_file(place).exists():
        where = "`pointsman run` keeps one, on the host of `maintenance.node`"
        raise OperationError(f"there is no journal in {place}. {where}")
    return Journal(place)


def rows(journal: Journal, selection: Selection) -> Iterator[JournalRow]:
    return _numbered(journal, in_order(_stamps(journal, selection)))


def follow(state: Path, selection: Selection) -> Iterator[JournalRow]:
    """Yield the selected rows, and then each new one, even if the journal is replaced."""
    while True:
        with contextlib.closing(open_journal(state)) as journal:
            yield from _follow(journal, selection)
        while not _can_open(state):
            sys.stdout.flush()
            time.sleep(_POLL)


def _follow(journal: Journal, selection: Selection) -> Iterator[JournalRow]:
    """Yield rows until the journal is moved or deleted."""
    newest = max(journal.read(Selection(), 1, newest_first=True), default=0)
    yield from rows(journal, selection._replace(before=newest + 1))
    newest_at_polls = deque([newest] * _POLLS_HELD, maxlen=_POLLS_HELD)
    held: dict[int, Stamp] = {}
    while not journal.is_displaced:
        sys.stdout.flush()
        time.sleep(_POLL)
        after = newest
        newest = max(journal.read(Selection(), 1, newest_first=True), default=0)
        added = _stamps(journal, selection._replace(after=after, before=newest + 1))
        held |= {stamp.number: stamp for stamp in added}
        due = list(in_order(held.values()))
        while due and due[-1] > newest_at_polls[0]:
            due.pop()
        newest_at_polls.append(newest)
        for number in due:
            del held[number]
        yield from _numbered(journal, due)
    yield from _numbered(journal, in_order(held.values()))


def _can_open(state: Path) -> bool:
    try:
        Journal(state).close()
    except StateError:
        return False
    return True


def _stamps(journal: Journal, selection: Selection) -> Iterator[Stamp]:
    while page := journal.stamps(selection):
        yield from page
        selection = selection._replace(after=page[-1].number)


def _numbered(journal: Journal, numbers: Iterable[int]) -> Iterator[JournalRow]:
    remaining = iter(numbers)
    while page := list(itertools.islice(remaining, PAGE)):
        yield from journal.numbered(page)


def as_line(row: JournalRow, *, with_bytes: bool = False) -> str:
    line = printable(f"{local(row.time)} {row.kind:<8} {row.source}: {row.text}")
    if with_bytes and row.kind == Topic.TELEGRAM and row.data:
        line += f" [{bytes.fromhex(json.loads(row.data)['bytes']).hex(' ')}]"
    return line


def as_record(row: JournalRow) -> dict[str, Any]:
    return row._asdict() | {"time": iso(row.time), "data": row.data and json.loads(row.data)}


def as_cells(row: JournalRow) -> list[Cell]:
    return [iso(row.time), *row[1:]]
