"""`pointsman log`."""

import contextlib
import csv
import io
import json
import re
import sys
import time
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path

from pointsman.errors import OperationError
from pointsman.maintenance.journal import Journal, Row, journal_file
from supervisor.storage.folder import StateError


def rows(
    state: Path, point: str | None, since: float, until: float, *, follow: bool
) -> Iterator[Row]:
    first = open_journal(state)

    def read(journal: Journal) -> Iterator[Row]:
        after = 0
        try:
            while (page := journal.read(after, point, since, until)) or follow:
                for after, row in page:  # noqa: B007
                    yield row
                if not page:
                    sys.stdout.flush()
                    time.sleep(0.2)
                    if journal.is_displaced:
                        with contextlib.suppress(StateError):  # until there is a new one
                            old, journal, after = journal, Journal(state), 0
                            old.close()
        finally:
            journal.close()

    return read(first)


def open_journal(state: Path) -> Journal:
    if not journal_file(state).exists():
        where = "`pointsman run` keeps one, on the host of `maintenance.node`"
        raise OperationError(f"there is no journal in {state}. {where}")
    return Journal(state)


def write_text(found: Iterator[Row], write: Callable[[str], object]) -> None:
    for row in found:
        text = "".join(letter if letter.isprintable() else " " for letter in row.text)
        write(f"{_stamp(row.time)[:23].replace('T', ' ')} {row.kind:<8} {row.source}: {text}\n")


def write_json(found: Iterator[Row], write: Callable[[str], object], *, lines: bool) -> None:
    """One array; or an object on each line, for a stream that has no end."""
    separator = "" if lines else "["
    for row in found:
        record = row._asdict() | {
            "time": _stamp(row.time),
            "data": row.data and json.loads(row.data),
        }
        write(separator + json.dumps(record) + "\n" * lines)
        separator = "" if lines else ",\n"
    if not lines:
        write("[]\n" if separator == "[" else "]\n")


def is_ascii(found: Iterator[Row]) -> bool:
    return all(str(cell).isascii() for row in found for cell in row)


def write_csv(found: Iterator[Row], *, is_marked: bool) -> None:
    """Always as UTF-8, which Excel knows only by a byte order mark."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    sys.stdout.write("\ufeff" * is_marked)
    writer = csv.writer(sys.stdout)
    writer.writerow(Row._fields)
    for row in found:
        writer.writerow([_stamp(row.time), *map(_as_text, row[1:])])


def _as_text(cell: object) -> str:
    """A spreadsheet would run `=1+1`, and make a number or a date of `007` or `1/2`."""
    text = "" if cell is None else str(cell)
    return f"'{text}" if re.match(r"\s*[-=+@'\d.]|[\t\r]", text) else text


def _stamp(at: float) -> str:
    return datetime.fromtimestamp(at).astimezone().isoformat(timespec="milliseconds")
