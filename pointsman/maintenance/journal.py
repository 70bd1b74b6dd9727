"""The journal's file: SQLite, with a schema version and a bounded size.

SQLite writes each changed page to the write-ahead log first, and copies it into the file at a
checkpoint. So a batch takes twice its size on the disk, and even dropping events takes room.
The journal therefore drops them in small steps, and writes no batch for which there is no room.
"""

import contextlib
import sqlite3
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pointsman.maintenance.selection import Selection, Stamp
from supervisor.storage.folder import StateError, private_folder
from supervisor.storage.room import free_bytes

VERSION = 1
PAGE = 500
"""The most rows to ask `numbered` for."""

_STEP = 128 << 10
"""Bytes of events that one transaction drops."""
_MAX_STEPS = 64
"""The most steps before one batch, so that a journal goes on recording while it shrinks."""
_WORKING_ROOM = 8 << 20
"""What the journal leaves of a small disk for its next batches, if that is less than half."""
_ROW_OVERHEAD = 64
_SEARCHED = 1_000_000
"""The rows that are searched for telegrams at a start. A journal of the default size has fewer."""

_SCHEMA = f"""
BEGIN;
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    time REAL NOT NULL, node TEXT NOT NULL, point TEXT, source TEXT NOT NULL,
    kind TEXT NOT NULL, text TEXT NOT NULL, data TEXT
);
CREATE INDEX turns ON events (point, id) WHERE kind = 'turn';
CREATE TABLE counters (point TEXT PRIMARY KEY, turns INTEGER NOT NULL);
CREATE TABLE cursors (node TEXT PRIMARY KEY, run INTEGER, next INTEGER, clean INTEGER);
CREATE TABLE open_turns (id INTEGER PRIMARY KEY, marks TEXT NOT NULL);
PRAGMA user_version = {VERSION};
COMMIT;
"""


class JournalRow(NamedTuple):
    time: float
    node: str
    point: str | None
    source: str
    kind: str
    text: str
    data: str | None = None
    """As JSON: a turn, or a telegram's bytes."""


class Cursor(NamedTuple):
    """How far one node's events are recorded."""

    run: int = 0
    next: int = 0
    clean: bool = True
    """True if the node and the journal stopped together here, so that no event is missing."""


@dataclass
class Batch:
    """What one transaction writes: all of it or none, so that nothing is counted twice."""

    rows: list[JournalRow] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    cursors: dict[str, Cursor] = field(default_factory=dict)
    open_turns: str | None = None
    """The turns that are under way, as JSON, or None if they have not changed."""


def journal_file(state: Path) -> Path:
    return state / "journal" / "journal.sqlite"


def is_database(path: Path) -> bool:
    try:
        if not path.is_file():  # reading a pipe would empty it
            return False
        with path.open("rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except OSError:
        return False


def _files_of(path: Path) -> list[Path]:
    return [path.with_name(path.name + ending) for ending in ("", "-wal", "-shm")]


def _size_of(file: Path) -> int:
    try:
        return file.stat().st_size
    except OSError:
        return 0


def _bytes_for(batch: Batch) -> int:
    """Return the most that the batch adds to the database. A page may stay half empty."""
    texts = [cell for row in batch.rows for cell in row if isinstance(cell, str)]
    texts += [*batch.counts, *batch.cursors, batch.open_turns or ""]
    entries = len(batch.rows) + len(batch.counts) + len(batch.cursors)
    return 2 * (len("".join(texts).encode(errors="replace")) + entries * _ROW_OVERHEAD)


class _FileId(NamedTuple):
    device: int
    inode: int


def _identity(path: Path) -> _FileId | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return _FileId(found.st_dev, found.st_ino)


class Journal:
    def __init__(self, place: Path, *, megabytes: int | None = None, reserve: int = 0) -> None:
        """Open the journal of the state folder `place`, or the backup file `place`.

        It can be written only if `megabytes` is given. It leaves `reserve` bytes of the disk free.
        """
        self._is_backup = not megabytes and place.is_file()
        self.path = path = place.absolute() if self._is_backup else journal_file(place)
        self._limit = (megabytes or 0) << 20
        self._reserve = reserve
        if megabytes:
            private_folder(place, "journal")
            if not _size_of(path):
                self._require_room(_STEP)
        mode = "rwc" if megabytes else "rw"  # a reader of a write-ahead log writes its index
        if self._is_backup and not _files_of(path)[1].exists():
            mode = "ro&immutable=1"  # it may lie where nothing can be written
        with self._errors():
            self._db = db = sqlite3.connect(
                f"{path.as_uri()}?mode={mode}", uri=True, check_same_thread=False
            )
            version = db.execute("PRAGMA user_version").fetchone()[0]
            if megabytes and not version:
                db.execute("PRAGMA auto_vacuum = FULL")
                db.execute("PRAGMA journal_mode = WAL")
                db.executescript(_SCHEMA)
            elif self._is_backup and not version:
                db.close()
                raise StateError(f"{path} is a database, but not a journal of Pointsman")
            elif version != VERSION:
                db.close()
                raise StateError(
                    f"{path} has schema version {version}, and this release reads {VERSION}"
                )
            db.execute(f"PRAGMA journal_size_limit = {1 << 20}")
            db.execute("PRAGMA wal_autocheckpoint = 200")
            db.execute("SELECT 1 FROM counters LIMIT 1").fetchall()  # opens the other two files
            self._granted = self._size()
            """The size that the journal may keep, even if other files fill the rest of the disk."""
        self.is_too_large = 0 < self._limit < self._granted
        """True if the next `write` has events to drop, even if it brings none."""
        self._files = {each: _identity(each) for each in _files_of(path)}

    @property
    def is_displaced(self) -> bool:
        """True if one of its files has been moved, deleted or replaced."""
        return any(_identity(file) != known for file, known in self._files.items())

    def abandon(self) -> None:
        """Close a displaced journal. A file that was moved gets the rest of the write-ahead log."""
        with contextlib.suppress(sqlite3.Error):
            self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        self._db.close()
        if _identity(self.path) != self._files[self.path]:
            for file in _files_of(self.path)[1:]:
                if _identity(file) == self._files[file]:
                    with contextlib.suppress(OSError):
                        file.unlink()

    def back_up(self, target: Path) -> None:
        """Copy the journal into one new, consistent file, even while it is being written."""
        try:
            target.touch(0o600, exist_ok=False)
        except OSError as error:
            raise StateError(f"cannot write {target}: {str(error.strerror).lower()}") from None
        try:
            with contextlib.closing(sqlite3.connect(target)) as copy:
                self._db.backup(copy)
        except sqlite3.Error as error:
            target.unlink()
            raise StateError(f"cannot copy the journal to {target}: {error}") from None

    def close(self) -> None:
        self._db.close()

    def resume(self) -> Batch:
        """Return the stored counters, cursors and open turns."""
        with self._errors():
            counts = dict(self._db.execute("SELECT * FROM counters"))
            cursors = {
                node: Cursor(*rest) for node, *rest in self._db.execute("SELECT * FROM cursors")
            }
            marks = self._db.execute("SELECT max(marks) FROM open_turns").fetchone()[0]
        return Batch([], counts, cursors, marks)

    def last_turns(self, point: str, count: int) -> list[str]:
        query = "SELECT data FROM events WHERE kind = 'turn' AND point = ? ORDER BY id DESC LIMIT ?"
        with self._errors():
            return [data for (data,) in self._db.execute(query, (point, count))][::-1]

    def write(self, batch: Batch) -> None:
        """Add the batch, and drop the oldest events for which the journal is too small.

        It ends within its limit, since the size at which it is next opened counts as its own.
        """
        with self._errors():
            fitting = self._fitting_size()
            limit = min(self._limit, max(fitting, self._granted))
            self._shrink(limit)
            self._make_room(batch)
            self._add(batch)
            with contextlib.suppress(sqlite3.Error):  # the batch is safe; the next write tells
                self._shrink(limit)
            size = self._size()
        self._granted = max(self._granted, min(fitting, size))
        self.is_too_large = size > limit

    def _add(self, batch: Batch) -> None:
        with self._db as db:
            db.executemany("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", batch.rows)
            db.executemany("REPLACE INTO counters VALUES (?, ?)", batch.counts.items())
            cursors = [(node, *cursor) for node, cursor in batch.cursors.items()]
            db.executemany("REPLACE INTO cursors VALUES (?, ?, ?, ?)", cursors)
            if batch.open_turns is not None:
                db.execute("REPLACE INTO open_turns VALUES (1, ?)", (batch.open_turns,))

    def read(
        self, selection: Selection, limit: int = 1000, *, newest_first: bool = False
    ) -> dict[int, JournalRow]:
        """Return rows by their numbers. A page at a time, so that no reader holds the log open."""
        where = selection.where()
        order = "DESC" if newest_first else "ASC"
        query = f"SELECT * FROM events WHERE {where.sql} ORDER BY id {order} LIMIT ?"
        with self._errors():
            found = self._db.execute(query, (*where.values, limit))
            return {number: JournalRow(*rest) for number, *rest in found}

    def stamps(self, selection: Selection, limit: int = 20_000) -> list[Stamp]:
        """Return only what is needed to sort the selected rows."""
        where = selection.where()
        query = f"SELECT id, time, node, kind FROM events WHERE {where.sql} ORDER BY id LIMIT ?"
        with self._errors():
            return list(map(Stamp._make, self._db.execute(query, (*where.values, limit))))

    def numbered(self, numbers: Sequence[int]) -> list[JournalRow]:
        """Return these rows in this order, but for any that have been dropped meanwhile."""
        query = f"SELECT * FROM events WHERE id IN ({', '.join('?' * len(numbers))})"
        with self._errors():
            found = {
                number: JournalRow(*rest) for number, *rest in self._db.execute(query, numbers)
            }
        return [found[number] for number in numbers if number in found]

    def last_telegrams(self, points: Collection[str], count: int) -> list[JournalRow]:
        """Return each point's last telegrams, the oldest first."""
        query = """
            SELECT id, point FROM events WHERE kind = 'telegram'
            AND id > (SELECT max(id) FROM events) - ? ORDER BY id DESC
        """
        missing = dict.fromkeys(points, count)
        numbers = []
        with self._errors(), contextlib.closing(self._db.execute(query, (_SEARCHED,))) as newest:
            for number, point in newest:
                if point in missing:
                    numbers.append(number)
                    missing[point] -= 1
                    if not missing[point]:
                        del missing[point]
                if not missing:
                    break
        numbers.reverse()
        pages = (numbers[start : start + PAGE] for start in range(0, len(numbers), PAGE))
        return [row for page in pages for row in self.numbered(page)]

    def _size(self) -> int:
        pages, free, size = (
            int(self._db.execute(f"PRAGMA {name}").fetchone()[0])
            for name in ("page_count", "freelist_count", "page_size")
        )
        return (pages - free) * size

    def _fitting_size(self) -> int:
        """Return the size that the disk has room for."""
        held = sum(map(_size_of, _files_of(self.path)))
        available = held + free_bytes(self.path.parent) - self._reserve
        return max(available // 2, available - _WORKING_ROOM)

    def _shrink(self, limit: int) -> None:
        """Drop the oldest events, in steps, until the journal is within `limit` bytes.

        A step may borrow from the reserve, since it gives more back at once.
        """
        why = (
            "keep the journal within its size" if limit == self._limit else "keep room on the disk"
        )
        for _ in range(_MAX_STEPS):
            if self._size() <= limit or not self._checkpoint("PASSIVE"):
                return
            if not self._drop_oldest(min(_STEP, limit // 20), why):
                return

    def _drop_oldest(self, amount: int, why: str) -> bool:
        """Drop about `amount` bytes. The last row that goes becomes the gap that says so."""
        query = """
            SELECT id, length(CAST(node || ifnull(point, '') || source || text || ifnull(data, '')
            AS BLOB)) FROM events ORDER BY id LIMIT -1 OFFSET 1
        """
        edge = None
        with contextlib.closing(self._db.execute(query)) as oldest:
            for number, length in oldest:
                edge = number
                amount -= length + _ROW_OVERHEAD
                if amount <= 0:
                    break
        if edge is None:
            return False
        with self._db as db:
            db.execute("DELETE FROM events WHERE id < ?", (edge,))
            db.execute(
                "UPDATE events SET point = NULL, source = 'journal', kind = 'gap', "
                "text = ?, data = NULL WHERE id = ?",
                (f"earlier events were dropped to {why}", edge),
            )
        return True

    def _make_room(self, batch: Batch) -> None:
        """Raise `StateError` if the batch and the next step could take from the reserve."""
        needed = 2 * (_bytes_for(batch) + _STEP)
        try:
            self._require_room(needed + self._still_to_copy())
        except StateError:
            self._checkpoint("TRUNCATE")
            self._require_room(needed + self._still_to_copy())

    def _still_to_copy(self) -> int:
        """Return how much the file grows at the next checkpoint."""
        return max(0, self._size() - _size_of(self.path))

    def _require_room(self, needed: int) -> None:
        if free_bytes(self.path.parent) < self._reserve + needed:
            raise StateError(
                f"cannot use the journal {self.path}: the disk is full, but for the "
                f"{self._reserve / (1 << 20):.1f} MB that are left to the nodes' records. "
                "Free some space, or lower maintenance.journal_megabytes"
            )

    def _checkpoint(self, mode: str) -> bool:
        """Copy the write-ahead log into the file. False if a reader or the disk prevents that."""
        if self._still_to_copy() > free_bytes(self.path.parent):  # it would stop at the last block
            return False
        is_busy, frames, copied = self._db.execute(f"PRAGMA wal_checkpoint({mode})").fetchone()
        return not is_busy and frames == copied

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            damaged = type(error) is sqlite3.DatabaseError and not self._is_backup
            remedy = ". Move it away, and a new one is started" if damaged else ""
            raise StateError(f"cannot use the journal {self.path}: {error}{remedy}") from error
