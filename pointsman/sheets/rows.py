"""Reads the file that a spreadsheet saves as numbered rows of text."""

import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from supervisor.config.errors import ConfigError
from supervisor.config.tables import MAX_MACHINES, MAX_POINTS
from supervisor.config.text import MAX_BYTES, decode, read_bytes

MAX_ROWS = MAX_POINTS * MAX_MACHINES
MAX_COLUMNS = 500
MAX_CELL = 5000
MAX_TITLE_LINES = 100

_SEPARATORS = ",;\t|"
_NOT_SHEETS = {
    b"PK\x03\x04": "a workbook (.xlsx, .ods or .numbers) or an archive",
    b"\xd0\xcf\x11\xe0": "a workbook (.xls)",
    b"<?xml": "a workbook in XML",
    b"<html": "a web page",
    b"<!DOCTYPE": "a web page",
    b"%PDF": "a PDF document",
    b"\x1f\x8b": "a compressed file",
}
_USUAL_LETTERS = set("äöüÄÖÜßåøæÅØÆéèêàçÉ")


class SheetRow(NamedTuple):
    number: int
    """The row's number as the spreadsheet shows it, from 1."""
    cells: list[str]


class Sheet(NamedTuple):
    headings: SheetRow
    rows: list[SheetRow]
    """Each has a cell for each heading. Empty rows and remarks are left out."""
    warnings: list[str]


class _HeadingLine(NamedTuple):
    start: int
    separator: str


def column_letters(index: int) -> str:
    """Return A for 0, and AA for 26."""
    before, last = divmod(index, 26)
    return (column_letters(before - 1) if before else "") + chr(ord("A") + last)


def read_sheet(path: Path) -> Sheet:
    try:
        data = read_bytes(path, MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot be read: {error.strerror}") from None
    for start, kind in _NOT_SHEETS.items():
        if data.startswith(start):
            remedy = "Open it in your spreadsheet, and save the sheet of machines as CSV UTF-8"
            raise ConfigError(f"is {kind}, and not a sheet saved as text. {remedy}")
    if len(data) > MAX_BYTES:
        remedy = "Save only the rows and columns of the machines"
        raise ConfigError(f"is larger than the limit of {MAX_BYTES >> 20} MiB. {remedy}")
    encoding = _older_encoding(data)
    text = data.decode(encoding) if encoding else decode(data)
    headings, *rows = _split(text)
    warnings = []
    if encoding:
        sample = re.findall(r"\w{0,12}[^\0-\x7f]\w{0,12}", text)[0]
        warnings.append(f'was read as {encoding}. If "{sample}" is wrong, save it as CSV UTF-8')
    return Sheet(headings, rows, warnings)


def _older_encoding(data: bytes) -> str | None:
    """Return the encoding of Excel's "CSV (MS-DOS)" or "CSV (Macintosh)", if it is one of them.

    Both have their letters where Windows-1252, which `decode` falls back to, has punctuation.
    """
    if b"\0" in data or not data.decode("utf-8", errors="ignore").isascii():
        return None
    if not re.search(rb"[\x81\x8d\x8f\x90\x9d]|[a-zA-Z][\x80\x84\x86\x8c\x94\x9b\x9f][a-z]", data):
        return None
    return max(
        ("cp850", "mac-roman"),
        key=lambda name: sum(letter in _USUAL_LETTERS for letter in data.decode(name)),
    )


def _split(text: str) -> list[SheetRow]:
    """Return the row of headings, and then the rows below it."""
    text = unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text))
    lines = list(io.StringIO(text.rstrip("\x1a\0").lstrip("\ufeff")))
    start, separator = _find_headings(lines)
    number = sum(1 for _ in csv.reader(lines[:start], delimiter=separator))
    # Spaces after a closing quote are harmless, and the strict reader would refuse them.
    quoted_cell = rf'(?<![^{separator}\n]) *+("(?:[^"]++|"")*+") *'
    body = io.StringIO(re.sub(quoted_cell, r"\1", "".join(lines[start:])))
    rows: list[SheetRow] = []
    try:
        for cells in csv.reader(body, delimiter=separator, skipinitialspace=True, strict=True):
            number += 1
            row = SheetRow(number, [_trimmed(cell) for cell in cells])
            if filled := [cell for cell in row.cells if cell]:
                _check_size(row, len(rows))
                if len(filled) > 1 or not filled[0].startswith("#"):
                    rows.append(row)
    except csv.Error:
        problem = "a cell's quotes are not closed where it ends"
        raise ConfigError(f"row {number + 1}: {problem}. Save it again as CSV") from None
    headings, *others = rows
    if len(others) * len(headings.cells) > MAX_BYTES:
        raise ConfigError(f"has more than {MAX_BYTES} cells. Delete the columns that are empty")
    others = [_fitted(row, headings, may_be_longer=separator != ",") for row in others]
    # A list that was printed in pages repeats its headings.
    return [headings, *(row for row in others if row.cells != headings.cells)]


def _trimmed(cell: str) -> str:
    """Return the cell as it looks, without the invisible characters that pasting brings."""
    return cell.replace("\u00a0", " ").strip().strip("\u200b\ufeff")


def _find_headings(lines: list[str]) -> _HeadingLine:
    """Return the index of the line with the headings, and its separator."""
    for index, line in enumerate(lines[:MAX_TITLE_LINES]):
        if len(line) > csv.field_size_limit():
            break
        for separator in _SEPARATORS:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            if {"point", "machine"} <= {_trimmed(cell).casefold() for cell in cells}:
                return _HeadingLine(index, separator)
    raise ConfigError(
        f'none of the first {MAX_TITLE_LINES} rows has the headings "point" and "machine". Give '
        "two columns those headings, and save the sheet as CSV. `check --csv` prints an example"
    )


def _check_size(row: SheetRow, rows_before: int) -> None:
    if rows_before > MAX_ROWS:
        raise ConfigError(f"row {row.number}: the limit is {MAX_ROWS} machines. Split the station")
    for index, cell in enumerate(row.cells):
        if cell and index >= MAX_COLUMNS:
            problem = f"is beyond the limit of {MAX_COLUMNS} columns. Delete the column"
        elif len(cell) > MAX_CELL:
            problem = f"is longer than the limit of {MAX_CELL} characters. Shorten it"
        else:
            continue
        raise ConfigError(f"row {row.number}, column {column_letters(index)}: {problem}")
    del row.cells[MAX_COLUMNS:]


def _fitted(row: SheetRow, headings: SheetRow, *, may_be_longer: bool) -> SheetRow:
    """Return the row with a cell for each heading. A stray comma shifts the cells after it."""
    width = len(headings.cells)
    if any(row.cells[width:]) or (len(row.cells) > width and not may_be_longer):
        raise ConfigError(
            f"row {row.number}, column {column_letters(width)}: the row has more cells than there "
            'are headings. Add the heading, or put a value with a separator in quotes, as in "1,5"'
        )
    return SheetRow(row.number, (row.cells + [""] * width)[:width])
