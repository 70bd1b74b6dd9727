"""Makes a station file from a base file and a sheet."""

import copy
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pointsman.sheets.base_text import with_points
from pointsman.sheets.headings import Headings
from pointsman.sheets.points import MAX_MISTAKES, SheetMistakes, SheetPoints, is_same
from pointsman.sheets.rows import Sheet, read_sheet
from pointsman.sheets.toml_text import value_text
from supervisor.config.errors import ConfigError, Key, spell
from supervisor.config.lines import lines_of
from supervisor.config.loading import load
from supervisor.config.model import StationConfig
from supervisor.config.reading import as_table
from supervisor.config.text import MAX_BYTES, parse_tables, read_text


class Imported(NamedTuple):
    text: str
    station: StationConfig
    warnings: list[str]


def import_sheet(path: Path, base: Path) -> Imported:
    """Return the merged station, checked.

    For a point that both files have, the sheet's columns win.
    """
    try:
        base_text = re.sub(r"\r+\n?", "\n", read_text(base)).rstrip("\x1a")
        tables = parse_tables(base_text)
        before = _points_of(tables)
    except ConfigError as error:
        raise error.in_file(base) from None
    try:
        sheet = read_sheet(path)
        points = SheetPoints(sheet, Headings([*_drivers_in(tables), *_drivers_of(sheet)]))
    except ConfigError as error:
        raise SheetMistakes([f"{path}: {each}" for each in error.report()]) from None
    after = _merged(before, points)
    text = with_points(base_text, {n: keys for n, keys in after.items() if keys != before.get(n)})
    if len(text.encode()) > MAX_BYTES:
        problem = f"the station file would be larger than the limit of {MAX_BYTES >> 20} MiB"
        raise ConfigError(f"{path}: {problem}. Move what repeats to the defaults of {base}")
    try:
        station = load(base, lambda _path, _limit: text.encode())
    except ConfigError as error:
        if not error.mistakes:
            raise
        lines = lines_of(base_text, [each.key for each in error.mistakes])
        placed = []
        for each in sorted(error.mistakes, key=lambda each: each.line or 0):
            place = points.place_of(each.key)
            written = _at(tables, each.key)
            if place and (written is None or points.gives(each.key)):
                placed.append(f"{path}: {place}: {each.problem} ({spell(each.key)})")
            else:
                line = f" (line {lines[each.key]})" if lines[each.key] else ""
                placed.append(f"{base}: {each}{line}")
        if error.has_more:
            placed.append(f"{path}: there are more mistakes. Mend these first")
        raise SheetMistakes(placed) from None
    notes = list(_differences(before, after, points, base))
    if len(notes) > MAX_MISTAKES:
        notes[MAX_MISTAKES:] = [f"and {len(notes) - MAX_MISTAKES} more differences from {base}"]
    return Imported(text, station, sheet.warnings + notes)


def _points_of(tables: dict[str, Any]) -> dict[str, Any]:
    points = as_table(tables.get("points", {}), ("points",))
    for name, point in points.items():
        key = ("points", name, "machines")
        for machine, keys in as_table(as_table(point, key[:2]).get("machines", {}), key).items():
            as_table(keys, (*key, machine))
    return points


def _drivers_in(tables: dict[str, Any]) -> Iterator[str]:
    return (str(value) for key, value in _leaves((), tables) if key[-1:] == ("driver",))


def _drivers_of(sheet: Sheet) -> Iterator[str]:
    for column, title in enumerate(sheet.headings.cells):
        if title.casefold() in ("driver", "machine.driver"):
            yield from list(dict.fromkeys(row.cells[column] for row in sheet.rows))[:MAX_MISTAKES]


def _merged(before: dict[str, Any], points: SheetPoints) -> dict[str, Any]:
    """Return the sheet's points, with what the base file says of them outside its columns."""
    after = {name: copy.deepcopy(before.get(name, {})) for name in points.machines}
    values = points.values()
    for name, machines in points.machines.items():
        for machine in machines:
            after[name].setdefault("machines", {}).setdefault(machine, {})
        for heading in points.headings.values():
            for owner in [()] if heading.of_point else [("machines", each) for each in machines]:
                key = (name, *owner, *heading.key)
                old = _at(before, key)
                new = values.get(("points", *key))
                if new is None and old is not None:
                    _put(_at(after, (name, *owner)), heading.key, None)
                elif old is not None and is_same(heading, old, new):
                    values["points", *key] = old
    for key, value in values.items():
        _put(after, key[1:], value)
    for name, point in after.items():
        tables = {machine: _pruned(keys) for machine, keys in point.pop("machines").items()}
        after[name] = _pruned(point) | {"machines": tables}
    return after


def _at(value: Any, key: Key) -> Any:
    for part in key:
        items = dict(enumerate(value)) if isinstance(value, list) else value
        value = items.get(part) if isinstance(items, dict) else None
    return value


def _put(container: Any, key: Key, value: Any) -> None:
    """Set a value, and make the tables and lists on the way to it. None marks it for `_pruned`."""
    part, *rest = key
    if isinstance(part, int):
        container += [None] * (part + 1 - len(container))
    if not rest:
        container[part] = value
        return
    kind = list if isinstance(rest[0], int) else dict
    if not isinstance(_at(container, (part,)), kind):
        container[part] = kind()
    _put(container[part], tuple(rest), value)


def _pruned(table: dict[Any, Any]) -> dict[Any, Any]:
    """Return the table without what is marked None, and without what that leaves empty."""
    kept = {}
    for name, value in table.items():
        if isinstance(value, dict) and value:
            value = _pruned(value) or None
        elif isinstance(value, list) and value:
            value = list(_pruned(dict(enumerate(value))).values()) or None
        if value is not None:
            kept[name] = value
    return kept


class _Leaf(NamedTuple):
    key: Key
    value: Any


def _leaves(key: Key, value: Any) -> Iterator[_Leaf]:
    """Yield each value that is not a table, with its whole key."""
    if isinstance(value, dict) and len(key) < 12:
        for name, each in value.items():
            yield from _leaves((*key, name), each)
    else:
        yield _Leaf(key, value)


def _differences(
    before: dict[str, Any], after: dict[str, Any], points: SheetPoints, base: Path
) -> Iterator[str]:
    """Yield each value of the base file that the sheet changes, and each machine without a row."""
    for name, point in before.items():
        for machine in point.get("machines", ()):
            if machine not in points.machines.get(name, ()):
                yield f"{name}/{machine} has no row, and stays as {base} has it"
        for key, old in _leaves((), point) if name in after else ():
            if (new := _at(after[name], key)) != old:
                now = "is left out" if new is None else f"becomes {value_text(new, key)}"
                was = f"{spell(('points', name, *key))} is {value_text(old, key)} in {base}"
                yield f"{points.place_of(('points', name, *key))}: {was}, and {now}"
