"""`pointsman log`."""

import contextlib
import csv
import json
import re
import sys
import time
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path

from pointsman.errors import OperationError, UsageError
from pointsman.maintenance.journal import Journal, Row, journal_file

_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def instant(text: str) -> float:
    if ago := re.fullmatch(r"(\d{1,9}(?:\.\d+)?) *(s|m|min|h|d)", text.strip().lower()):
        return time.time() - float(ago[1]) * _UNITS[ago[2]]
    try:
        return datetime.fromisoformat(text.strip()).timestamp()
    except (ValueError, OverflowError):
        raise UsageError(
            f"{text!r} is not a time. Write 2026-05-04T13:30, or an age such as 10m"
        ) from None


def rows(
    state: Path, point: str | None, since: float, until: float, *, follow: bool
) -> Iterator[Row]:
    if not journal_file(state).exists():
        where = "`pointsman run` keeps one, on the host of `maintenance.node`"
        raise OperationError(f"there is no journal in {state}. {where}")
    journal = Journal(state)

    def read() -> Iterator[Row]:
        after = 0
        with contextlib.closing(journal):
            while (page := journal.read(after, point, since, until)) or follow:
                for after, row in page:  # noqa: B007
                    yield row
                if not page:
                    sys.stdout.flush()
                    time.sleep(0.2)

    return read()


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


def write_csv(found: Iterator[Row]) -> None:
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
