"""Writes what is read from the journal to standard output: as a table, as JSON or as CSV."""

import csv
import io
import itertools
import json
import re
import sys
from collections.abc import Iterable, Mapping, Sequence

Cell = str | int | float | None

_MEASURED_ROWS = 500
"""The rows that decide a table's widths. The rest may be too many to hold."""

_FORMULA = r"\s*[-=+@'\uff1d\uff0b\uff20\uff0d]|[\t\r]"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_VALUE = "|".join(
    (
        r"[\d.][\d\s.,:/-]*(e[-+]?\d+|%| [ap]|[ap]m)?",
        rf"\d+[\s./-]*{_MONTH}[\d\s./-]*",
        rf"{_MONTH}[\s./-]*\d[\d\s,./-]*",
        "true|false",
    )
)
_NOT_TAKEN_AS_TEXT = re.compile(rf"{_FORMULA}|\s*({_VALUE})\s*$", re.IGNORECASE)


class Verbatim(str):
    """A cell of our own making, which a spreadsheet is meant to read as a date."""

    __slots__ = ()


def printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else " " for letter in text)


def write_lines(lines: Iterable[str]) -> None:
    for line in lines:
        sys.stdout.write(line + "\n")


def write_json(records: Iterable[Mapping[str, object]], *, lines: bool = False) -> None:
    """Write one array; or an object on each line, for a stream that has no end."""
    if lines:
        for record in records:
            sys.stdout.write(json.dumps(record) + "\n")
        return
    separator = "["
    for record in records:
        sys.stdout.write(separator + json.dumps(record))
        separator = ",\n"
    sys.stdout.write("[]\n" if separator == "[" else "]\n")


def is_ascii(rows: Iterable[Sequence[object]]) -> bool:
    return all(cell.isascii() for row in rows for cell in row if isinstance(cell, str))


def write_csv(headings: Sequence[str], rows: Iterable[Sequence[Cell]], *, is_marked: bool) -> None:
    """Write UTF-8, which Excel knows only if it is marked with a byte order mark."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    if is_marked:
        sys.stdout.write("\ufeff")
    writer = csv.writer(sys.stdout)
    writer.writerow(headings)
    writer.writerows(map(kept_as_text, row) for row in rows)


def kept_as_text(cell: Cell) -> Cell:
    """Quote a text that a spreadsheet would run, as `=1+1`, or change, as `007` or `1/2`."""
    if type(cell) is str and _NOT_TAKEN_AS_TEXT.match(cell):
        return f"'{cell}"
    return cell


def write_table(headings: Sequence[str], rows: Iterable[Sequence[Cell]]) -> None:
    texts = (["-" if cell is None else printable(str(cell)) for cell in row] for row in rows)
    first = [list(headings), *itertools.islice(texts, _MEASURED_ROWS)]
    widths = [max(map(len, column)) for column in zip(*first, strict=True)]
    for row in itertools.chain(first, texts):
        sys.stdout.write("  ".join(map(str.ljust, row, widths)).rstrip() + "\n")
