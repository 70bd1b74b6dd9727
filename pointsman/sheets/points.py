"""Turns the rows of a sheet into the tables of its points."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from pointsman.sheets.cells import text_in, value_in
from pointsman.sheets.headings import Heading, Headings
from pointsman.sheets.rows import Sheet, SheetRow, column_letters
from pointsman.sheets.toml_text import quoted
from supervisor.config.errors import ConfigError, Key, show, spell
from supervisor.config.reading import convert

MAX_MISTAKES = 50


class SheetMistakes(ConfigError):
    """Mistakes that are placed by row and column, and not by key."""

    def __init__(self, lines: list[str]) -> None:
        super().__init__(lines[0])
        self._lines = lines

    def report(self) -> list[str]:
        return self._lines


class _Cell(NamedTuple):
    row: int
    column: int
    text: str
    value: Any


class SheetPoints:
    """What a sheet says, under the keys of the station file, and where it says it."""

    def __init__(self, sheet: Sheet, headings: Headings) -> None:
        self.headings: dict[int, Heading] = {}
        self.machines: dict[str, dict[str, int]] = {}
        """For each point, the row of each of its machines."""
        self._titles = sheet.headings.cells
        self._names: dict[str, int] = {}
        self._cells: dict[Key, _Cell] = {}
        self._mistakes: list[str] = []
        self._read_headings(sheet, headings)
        for row in sheet.rows:
            self._read_row(row)
        self._check_shapes()
        if not sheet.rows:
            self._add(f"row {sheet.headings.number + 1}: there is no machine. Add a row for each")
        if self._mistakes:
            raise SheetMistakes(self._mistakes)

    def values(self) -> dict[Key, Any]:
        return {key: cell.value for key, cell in self._cells.items()}

    def gives(self, key: Key) -> bool:
        """True if a cell gives this key, a part of it, or the table that holds it."""
        return any(_is_on_one_path(key, each) for each in self._cells)

    def place_of(self, key: Key) -> str | None:
        """Return the row and column that gave a key, or that would have to give it."""
        if key[0] != "points" or len(key) < 2 or key[1] not in self.machines:
            return None
        rows = self.machines[str(key[1])]
        of_point = len(key) < 4 or key[2] != "machines"
        row = next(iter(rows.values())) if of_point else rows.get(str(key[3]))
        if row is None:
            return None
        owner = key[:2] if of_point else key[:4]
        inner = key[len(owner) :]
        if inner in ((), ("machines",)):
            return self._place(row, self._names["point" if of_point else "machine"])
        columns = [
            column
            for column, heading in self.headings.items()
            if heading.of_point == of_point and _is_on_one_path(heading.key, inner)
        ]
        found = (self._cells.get((*owner, *self.headings[column].key)) for column in columns)
        if cells := [cell for cell in found if cell]:
            return self._place(cells[0].row, *(cell.column for cell in cells))
        return self._place(row, *columns) if columns else f"row {row}"

    def _place(self, row: int, *columns: int) -> str:
        return f"row {row}, column {' or '.join(map(self._column, columns))}"

    def _column(self, column: int) -> str:
        title = " ".join(self._titles[column].split())[:60]
        return column_letters(column) + (f" ({title})" if title else "")

    def _add(self, mistake: str) -> None:
        if len(self._mistakes) == MAX_MISTAKES:
            raise SheetMistakes([*self._mistakes, "there are more mistakes. Mend these first"])
        self._mistakes.append(mistake)

    @contextlib.contextmanager
    def _reading(self, row: int, column: int) -> Iterator[None]:
        try:
            yield
        except ConfigError as error:
            self._add(f"{self._place(row, column)}: {error}")

    def _read_headings(self, sheet: Sheet, headings: Headings) -> None:
        taken: dict[object, int] = {}
        for column, title in enumerate(self._titles):
            with self._reading(sheet.headings.number, column):
                if not title and (used := [row for row in sheet.rows if row.cells[column]]):
                    problem = f"the column has no heading, and row {used[0].number} fills it"
                    raise ConfigError(f"{problem}. Give it a key, or # if it holds notes")
                if not title or title.startswith("#"):
                    continue
                heading = None if title.casefold() in ("point", "machine") else headings.read(title)
                meaning = title.casefold() if heading is None else (heading.of_point, heading.key)
                if (other := taken.setdefault(meaning, column)) != column:
                    raise ConfigError(f"column {column_letters(other)} has this key too. Keep one")
                if heading is None:
                    self._names[title.casefold()] = column
                else:
                    self.headings[column] = heading

    def _read_row(self, row: SheetRow) -> None:
        names = {}
        for what, column in self._names.items():
            with self._reading(row.number, column):
                if not row.cells[column]:
                    remedy = (
                        f"Name the {what} in every row, without merged cells, or delete the row"
                    )
                    raise ConfigError(f"is empty. {remedy}")
                name = text_in(row.cells[column])
                if row.cells[column].startswith("#"):
                    remedy = f"Delete the row, or write {quoted(name)} with its quotes for a name"
                    raise ConfigError(f"a # does not leave a row out. {remedy}")
                names[what] = name
        if len(names) < 2:
            return
        point = names["point"]
        machine = names["machine"]
        first = self.machines.setdefault(point, {}).setdefault(machine, row.number)
        if first != row.number:
            place = self._place(row.number, self._names["machine"])
            self._add(f"{place}: {point}/{machine} is in row {first} too. Rename or delete one")
            return
        for column, heading in self.headings.items():
            if text := row.cells[column]:
                owner = (point,) if heading.of_point else (point, "machines", machine)
                with self._reading(row.number, column):
                    cell = _Cell(
                        row.number, column, text, value_in(text, heading.hint, heading.key)
                    )
                    other = self._cells.setdefault(("points", *owner, *heading.key), cell)
                    if other is not cell and not is_same(heading, other.value, cell.value):
                        raise ConfigError(
                            f"is {show(text)}, and row {other.row} has {show(other.text)} for the "
                            f"same point, {point}. Give both the same, or leave one empty"
                        )

    def _check_shapes(self) -> None:
        """Refuse a value that is given both whole and in parts, and a gap in a list."""
        above = {key[:end] for key in self._cells for end in range(len(key) + 1)}
        for key, cell in self._cells.items():
            with self._reading(cell.row, cell.column):
                for end, part in enumerate(key):
                    if whole := self._cells.get(key[:end]):
                        place = self._place(whole.row, whole.column)
                        raise ConfigError(f"is a part of what {place} gives. Empty one of the two")
                    if isinstance(part, int) and part and (*key[:end], part - 1) not in above:
                        missing = spell((key[end - 1], part - 1))
                        raise ConfigError(f"{missing} is empty. Fill a list from its first item")


def is_same(heading: Heading, one: Any, other: Any) -> bool:
    """True if two values mean the same under this heading, as 0.5 and "500 ms" do."""
    try:
        return bool(
            one == other or convert(heading.hint, one, ()) == convert(heading.hint, other, ())
        )
    except ConfigError:
        return False


def _is_on_one_path(one: Key, other: Key) -> bool:
    return all(a == b for a, b in zip(one, other, strict=False))
