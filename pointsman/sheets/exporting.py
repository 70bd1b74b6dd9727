"""Writes what a station file says of its points as a sheet."""

import csv
import io
import re
from typing import Any

from pointsman.sheets.cells import cell_for, cell_for_text
from pointsman.sheets.headings import Headings
from supervisor.config.errors import ConfigError, Key, show
from supervisor.config.model import StationConfig
from supervisor.config.text import parse_tables

_CHANGED_BY_SPREADSHEETS = re.compile(r"0[0-9]+|[0-9]+([.,/:-][0-9]+)+|[0-9.]+[eE][+-]?[0-9]+")


def sheet_of(station: StationConfig) -> bytes:
    """Return CSV with each point's and machine's own keys. What they inherit is left out."""
    headings = Headings(machine.driver for machine in station.machines)
    of_points: dict[str, None] = {}
    rows = []
    for point, table in parse_tables(station.text)["points"].items():
        own = {key: value for key, value in table.items() if key != "machines"}
        point_cells = _cells(headings, own, (), of_point=True)
        of_points |= dict.fromkeys(point_cells)
        for machine in station.points[point].machines:
            keys = table.get("machines", {}).get(machine.name, {})
            names = {"point": cell_for_text(point), "machine": cell_for_text(machine.name)}
            rows.append(names | point_cells | _cells(headings, keys, (), of_point=False))
    columns = dict.fromkeys(["point", "machine", *of_points, *(n for row in rows for n in row)])
    output = io.StringIO()
    writer = csv.DictWriter(output, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    text = output.getvalue()
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark


def sheet_warnings(station: StationConfig) -> list[str]:
    names = [*station.points, *(machine.name for machine in station.machines)]
    at_risk = [show(name) for name in names if _CHANGED_BY_SPREADSHEETS.fullmatch(name)]
    if not at_risk:
        return []
    problem = f"a spreadsheet may turn a name such as {at_risk[0]} into a number or a date"
    return [f"{problem}. Open the columns point and machine as text"]


def _cells(
    headings: Headings, table: dict[Any, Any], above: Key, *, of_point: bool
) -> dict[str, str]:
    """Return the cell for each value in `table`, under its heading."""
    cells: dict[str, str] = {}
    for name, value in table.items():
        key = (*above, name)
        parts = dict(enumerate(value)) if key == ("sci", "channels") else value
        if isinstance(parts, dict) and parts and _has_columns(headings, key, parts, of_point):
            cells |= _cells(headings, parts, key, of_point=of_point)
        else:
            title = headings.text_of(key, of_point=of_point)
            cells[title] = cell_for(value, headings.read(title).hint, key)
    return cells


def _has_columns(headings: Headings, key: Key, table: dict[Any, Any], of_point: bool) -> bool:
    """True unless the table's keys are free, as they may be for a user's driver."""
    try:
        for name in table:
            headings.read(headings.text_of((*key, name), of_point=of_point))
    except ConfigError:
        return False
    return True
