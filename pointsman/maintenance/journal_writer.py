"""Keeps the journal from a thread, so that a slow or full disk holds nothing else up."""

import asyncio
import logging
import time
from pathlib import Path
from typing import NamedTuple

import msgspec

from pointsman.maintenance.journal import Batch, Cursor, Journal, JournalRow
from pointsman.maintenance.snapshot import (
    RECENT_TELEGRAMS,
    RECENT_TURNS,
    RecentTelegram,
    StationSnapshot,
)
from pointsman.maintenance.turns import Pending, Turn
from supervisor.storage.folder import StateError
from supervisor.storage.room import room_for_records

_MAX_ROWS = 50_000

logger = logging.getLogger("pointsman")


class _Loss(NamedTuple):
    """Rows that could not be written."""

    rows: int
    since: float


class JournalWriter:
    def __init__(self, snapshot: StationSnapshot, state: Path) -> None:
        self._snapshot = snapshot
        self._state = state
        self._settings = snapshot.station.maintenance
        self._journal: Journal | None = None
        self.batch = Batch()
        self.open_turns: Pending = []
        """The turns that were under way when the previous process ended."""
        self.recorded: dict[str, Cursor] = {}
        self._must_replace = False
        self._open_turns: str | None = None
        self._lost: _Loss | None = None

    def open(self) -> None:
        """Open the journal, and fill the snapshot with its counts, last turns and telegrams.

        If that fails, the counts stay unknown.
        """
        snapshot = self._snapshot
        snapshot.turn_counts = None
        if not self._settings.journal:
            return
        try:
            journal = self._open_journal()
            stored = journal.resume()
            self._open_turns = stored.open_turns
            self.open_turns = msgspec.json.decode(stored.open_turns or "[]", type=Pending)
            for point in snapshot.station.points:
                turns = journal.last_turns(point, RECENT_TURNS)
                snapshot.turns[point].extend(msgspec.json.decode(each, type=Turn) for each in turns)
            for row in journal.last_telegrams(snapshot.station.points, RECENT_TELEGRAMS):
                snapshot.telegrams[str(row.point)].append(RecentTelegram(row.time, row.text))
        except (StateError, msgspec.DecodeError) as error:
            self._complain(str(error))
        else:
            self._journal = journal
            snapshot.turn_counts = stored.counts
            self.recorded = stored.cursors

    @property
    def can_open_now(self) -> bool:
        """True if a journal that could not be opened at the start has been mended."""
        if self._journal is not None or not self._settings.journal:
            return False
        try:
            self._open_journal().close()
        except StateError:
            return False
        return True

    def add(self, row: JournalRow) -> None:
        if len(self.batch.rows) < _MAX_ROWS:
            self.batch.rows.append(row)
        else:
            self._lose([row])

    async def flush(self) -> None:
        """Write the batch. If that fails, its rows become a gap, and the rest is tried again."""
        batch = self.batch
        self.batch = Batch()
        if self._journal is None:
            if not self._settings.journal:  # or else the nodes keep theirs, for when it is mended
                self.recorded |= batch.cursors
            return
        is_due = self._snapshot.journal_trouble or self._journal.is_too_large
        if not (
            batch.rows or batch.counts or batch.cursors or is_due or self._journal.is_displaced
        ):
            return
        self._open_turns = batch.open_turns or self._open_turns
        lost = self._lost
        self._lost = None
        rows = batch.rows
        if lost is not None:
            lasted = max(0, time.time() - lost.since)  # the clock may have been set back
            text = f"{lost.rows} events could not be recorded, over {lasted:.0f} s"
            batch.rows = [
                JournalRow(lost.since, self._settings.node, None, "journal", "gap", text),
                *rows,
            ]
        try:
            if self._must_replace or self._journal.is_displaced:
                self._journal = await self._replace(self._journal)
            await asyncio.to_thread(self._journal.write, batch)
        except StateError as error:
            self._complain(str(error))
            self._lost = lost if self._lost is None else self._lost
            self._lose(rows)
            self.batch.counts = batch.counts | self.batch.counts
            self.batch.open_turns = self.batch.open_turns or batch.open_turns
            self.batch.cursors = batch.cursors | self.batch.cursors
        else:
            self.recorded |= batch.cursors
            self._snapshot.journal_trouble = None

    async def _replace(self, old: Journal) -> Journal:
        """Start a new journal with the counters and cursors of one that was moved or deleted."""
        text = "the journal was moved or deleted, so a new one is started with the same counters"
        if not self._must_replace:
            logger.warning("maintenance: %s", text)
        self._must_replace = True
        gap = JournalRow(time.time(), self._settings.node, None, "journal", "gap", text)
        counts = dict(self._snapshot.turn_counts or {})

        def start() -> Journal:
            old.abandon()
            new = self._open_journal()
            try:
                new.write(Batch([gap], counts, dict(self.recorded), self._open_turns))
            except StateError:
                new.close()
                raise
            return new

        new = await asyncio.to_thread(start)
        self._must_replace = False
        return new

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()

    def _open_journal(self) -> Journal:
        reserve = room_for_records(self._snapshot.station)
        return Journal(self._state, megabytes=self._settings.journal_megabytes, reserve=reserve)

    def _lose(self, rows: list[JournalRow]) -> None:
        if rows:
            earlier = self._lost or _Loss(0, rows[0].time)
            self._lost = _Loss(earlier.rows + len(rows), earlier.since)

    def _complain(self, text: str) -> None:
        if self._snapshot.journal_trouble is None:
            logger.warning("maintenance: %s", text)
        self._snapshot.journal_trouble = text.encode(errors="replace").decode()  # it is sent on
