"""The file that keeps what has been learnt: SQLite, with one row for each machine of the station.

Only the maintenance process writes the records, and only `pointsman wear` writes the orders. So an
order needs no running station, and neither of the two can undo what the other wrote. The file is
opened for each use, and may be moved or deleted in between.
"""

import contextlib
import os
import sqlite3
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import msgspec

from pointsman.maintenance.wear.machine import Orders, Record
from supervisor.storage.folder import StateError, private_folder
from supervisor.storage.room import free_bytes

VERSION = 1

_FOLDER = "wear"
_OVERHEAD = 64 << 10
_SCHEMA = f"""
PRAGMA auto_vacuum = FULL;
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS records (machine TEXT PRIMARY KEY, record TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS orders (
    machine TEXT PRIMARY KEY, relearn_from REAL NOT NULL, muted_until REAL NOT NULL
);
PRAGMA user_version = {VERSION};
COMMIT;
"""


class Store:
    """Reads and writes the file, and leaves `reserve` bytes of the disk free.

    Each method raises `StateError` if it fails. A file that cannot be read is left as it is.
    """

    def __init__(self, state: Path, reserve: int = 0) -> None:
        self._state = state
        self._reserve = reserve
        self.path = state / _FOLDER / "wear.sqlite"

    def records(self) -> dict[str, Record]:
        rows = self._read("SELECT machine, record FROM records")
        with self._errors():
            return {name: msgspec.json.decode(text, type=Record) for name, text in rows}

    def names(self) -> set[str]:
        return {name for (name,) in self._read("SELECT machine FROM records")}

    def orders(self) -> dict[str, Orders]:
        rows = self._read("SELECT machine, relearn_from, muted_until FROM orders")
        return {name: Orders(*times) for name, *times in rows}

    def save(self, records: Mapping[str, Record], removed: Collection[str] = ()) -> None:
        rows = [(name, msgspec.json.encode(record).decode()) for name, record in records.items()]
        with self._writing(sum(len(text) for _, text in rows)) as db:
            db.executemany("REPLACE INTO records VALUES (?, ?)", rows)
            db.executemany("DELETE FROM records WHERE machine = ?", zip(removed))
            db.executemany("DELETE FROM orders WHERE machine = ?", zip(removed))

    def order(self, orders: Mapping[str, Orders]) -> None:
        rows = [(name, each.relearn_from, each.muted_until) for name, each in orders.items()]
        with self._writing(0) as db:
            db.executemany("REPLACE INTO orders VALUES (?, ?, ?)", rows)

    def require_writable(self) -> None:
        """Raise `StateError` if a save of all records would fail now. Nothing is written."""
        with self._errors():
            if not self.path.exists():
                self._require_room(self._state, 0)
                return
            self._require_room(self.path.parent, self.path.stat().st_size)
            if not all(os.access(each, os.W_OK) for each in (self.path, self.path.parent)):
                raise StateError(f"cannot write {self.path}: it or its folder is read-only")

    def _require_room(self, folder: Path, size: int) -> None:
        # SQLite keeps a copy of each page that it changes, and a page may stay half empty.
        if free_bytes(folder) < self._reserve + 4 * size + _OVERHEAD:
            raise StateError(f"cannot write {self.path}: the disk is full")

    def _read(self, query: str) -> list[sqlite3.Row]:
        with self._errors():
            if not self.path.exists():
                return []
            with self._open("rw") as db:  # a reader may have to roll a broken write back
                return db.execute(query).fetchall() if self._has_tables(db) else []

    @contextlib.contextmanager
    def _writing(self, size: int) -> Iterator[sqlite3.Connection]:
        self._require_room(private_folder(self._state, _FOLDER), size)
        with self._errors(), self._open("rwc") as db:
            if not self._has_tables(db):
                db.executescript(_SCHEMA)
            with db:
                yield db

    def _open(self, mode: str) -> contextlib.closing[sqlite3.Connection]:
        return contextlib.closing(sqlite3.connect(f"{self.path.as_uri()}?mode={mode}", uri=True))

    def _has_tables(self, db: sqlite3.Connection) -> bool:
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version not in (0, VERSION):
            raise StateError(
                f"{self.path} has schema version {version}, and this release reads {VERSION}. "
                "Move it away, and the machines are learnt anew"
            )
        return bool(version)

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            raise StateError(f"cannot use {self.path}: {error}") from error
        except (sqlite3.Error, msgspec.DecodeError) as error:
            remedy = "Move it away, and the machines are learnt anew"
            raise StateError(f"cannot use {self.path}: {error}. {remedy}") from error
