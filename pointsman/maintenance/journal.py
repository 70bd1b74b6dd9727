"""The journal's file: SQLite, with a schema version and a bounded size."""

import contextlib
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from supervisor.storage.folder import StateError, private_folder

VERSION = 1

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


class Row(NamedTuple):
    time: float
    node: str
    point: str | None
    source: str
    kind: str
    text: str
    data: str | None = None
    """A turn, as JSON."""


class Cursor(NamedTuple):
    """How far one node's events are recorded."""

    run: int = 0
    next: int = 0
    clean: bool = True
    """The journal was stopped in good order here."""


@dataclass
class Batch:
    """Written whole or not at all, so that nothing is counted twice."""

    rows: list[Row] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    cursors: dict[str, Cursor] = field(default_factory=dict)
    open_turns: str | None = None
    """As JSON, if they have changed."""


def journal_file(state: Path) -> Path:
    return state / "journal" / "journal.sqlite"


def _files_of(path: Path) -> list[Path]:
    return [path.with_name(path.name + ending) for ending in ("", "-wal", "-shm")]


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_dev, found.st_ino


class Journal:
    def __init__(self, state: Path, *, megabytes: int | None = None) -> None:
        """For reading only, unless a size is given."""
        self.path = path = journal_file(state)
        self._limit = (megabytes or 0) << 20
        if megabytes:
            private_folder(state, "journal")
        mode = (
            "rwc" if megabytes else "rw"
        )  # a reader of a write-ahead log needs to write its index
        with self._errors():
            self._db = db = sqlite3.connect(
                f"{path.as_uri()}?mode={mode}", uri=True, check_same_thread=False
            )
            version = db.execute("PRAGMA user_version").fetchone()[0]
            if megabytes and not version:
                db.execute("PRAGMA auto_vacuum = FULL")
                db.execute("PRAGMA journal_mode = WAL")
                db.executescript(_SCHEMA)
            elif version != VERSION:
                db.close()
                raise StateError(
                    f"{path} has schema version {version}, and this release reads {VERSION}"
                )
            db.execute(f"PRAGMA journal_size_limit = {1 << 20}")
            db.execute("PRAGMA wal_autocheckpoint = 200")
            db.execute("SELECT 1 FROM counters LIMIT 1").fetchall()  # opens the other two files
        self._files = {each: _identity(each) for each in _files_of(path)}

    @property
    def is_displaced(self) -> bool:
        """One of its files has been moved, deleted or replaced."""
        return any(_identity(file) != known for file, known in self._files.items())

    def abandon(self) -> None:
        """A file that was moved away gets what is still in the write-ahead log."""
        with contextlib.suppress(sqlite3.Error):
            self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        self._db.close()
        if _identity(self.path) != self._files[self.path]:
            for file in _files_of(self.path)[1:]:
                if _identity(file) == self._files[file]:
                    with contextlib.suppress(OSError):
                        file.unlink()

    def back_up(self, target: Path) -> None:
        """One consistent file, while the journal is being written."""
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
        with self._errors(), self._db as db:
            db.executemany("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", batch.rows)
            db.executemany("REPLACE INTO counters VALUES (?, ?)", batch.counts.items())
            cursors = [(node, *cursor) for node, cursor in batch.cursors.items()]
            db.executemany("REPLACE INTO cursors VALUES (?, ?, ?, ?)", cursors)
            if batch.open_turns is not None:
                db.execute("REPLACE INTO open_turns VALUES (1, ?)", (batch.open_turns,))
            while self._size() > self._limit and self._drop_oldest():
                pass

    def read(
        self, after: int, point: str | None, since: float, until: float, limit: int = 1000
    ) -> list[tuple[int, Row]]:
        """A gap concerns every point. A page at a time, so that no reader holds the log open."""
        query = """
            SELECT * FROM events WHERE id > ?1 AND time BETWEEN ?2 AND ?3
            AND (?4 IS NULL OR point = ?4 OR kind = 'gap') ORDER BY id LIMIT ?5
        """
        with self._errors():
            found = self._db.execute(query, (after, since, until, point, limit))
            return [(number, Row(*rest)) for number, *rest in found]

    def _size(self) -> int:
        pages, free, size = (
            int(self._db.execute(f"PRAGMA {name}").fetchone()[0])
            for name in ("page_count", "freelist_count", "page_size")
        )
        return (pages - free) * size

    def _drop_oldest(self) -> bool:
        """The last row that goes becomes the gap that says so."""
        first, last = self._db.execute("SELECT min(id), max(id) FROM events").fetchone()
        if first == last:
            return False
        edge = first + max(1, min((last - first) // 20, 5000))
        self._db.execute("DELETE FROM events WHERE id < ?", (edge,))
        self._db.execute(
            "UPDATE events SET point = NULL, source = 'journal', kind = 'gap', "
            "text = ?, data = NULL WHERE id = ?",
            ("earlier events were dropped to keep the journal within its size", edge),
        )
        return True

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            damaged = type(error) is sqlite3.DatabaseError
            remedy = ". Move it away, and a new one is started" * damaged
            raise StateError(f"cannot use the journal {self.path}: {error}{remedy}") from error
