"""Finds the line on which a key is written, which Python's reader of TOML does not tell."""

import re
import tomllib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from supervisor.config.errors import Key
from supervisor.config.text import normalised

TOKEN = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}'''
    r"|'''.*?'{3,5}"
    r"""|"(?:\\.|[^"\\])*"|'[^']*'"""
    r"|#[^\n]*"
    r"|[\n\[\]{}=,.]"
    r"""|[^\s\[\]{}=,.#"']+""",
    re.DOTALL,
)
"""Matches one token of valid TOML: a string, a comment, a line end, punctuation or a bare word."""


class _Written(NamedTuple):
    key: Key
    line: int


@dataclass
class _OpenBracket:
    """A list or an inline table that has begun."""

    key: Key
    index: int | None
    """The index of the list's present item. None in a table."""


def lines_of(text: str, keys: Collection[Key]) -> dict[Key, int | None]:
    """Return each key's line in valid TOML. For a key that is missing, it is that of its table."""
    wanted = {key[:length] for key in keys for length in range(1, len(key) + 1)}
    longest = max(map(len, keys), default=0)
    first: dict[Key, int] = {}
    exact: dict[Key, int] = {}
    for key, line in _written(normalised(text), longest + 1):
        if key in wanted:
            exact.setdefault(key, line)
        for length in range(1, len(key)):
            if key[:length] not in wanted:
                break
            first.setdefault(key[:length], line)
    lines = first | exact
    return {
        key: next((lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in lines), None)
        for key in keys
    }


def _written(text: str, longest: int) -> Iterator[_Written]:
    """Yield each table, key and item of a list, cut to `longest` parts."""
    line = 1
    table: Key = ()
    key: Key = ()
    parts: list[str] = []
    opened: list[_OpenBracket] = []
    items: dict[Key, int] = {}  # of each list of tables, the index of its last item
    brackets = 0  # those that began the present header
    is_value = False
    for found in TOKEN.finditer(text):
        token = found[0]
        if token[0] in "\n#.":
            is_value = is_value and (token != "\n" or bool(opened))
        elif token == ",":
            is_value = opened[-1].index is not None
            if opened[-1].index is not None:
                opened[-1].index += 1
        elif token in ("]", "}") and opened:
            opened.pop()
            is_value = True
        elif is_value:
            if opened and opened[-1].index is not None:
                key = (*opened[-1].key, opened[-1].index)[:longest]
                yield _Written(key, line)
            if token in ("[", "{"):
                is_value = token == "["
                opened.append(_OpenBracket(key, 0 if is_value else None))
        elif token == "[":
            brackets += 1
        elif token == "]":
            if parts:
                table = _header(parts[:longest], items, is_item=brackets == 2)
                yield _Written(table, line)
            parts = []
            brackets = 0
        elif token == "=":
            key = (*(opened[-1].key if opened else table), *parts)[:longest]
            yield _Written(key, line)
            parts = []
            is_value = True
        else:
            parts.append(tomllib.loads(f"a = {token}")["a"] if token[0] in "\"'" else token)
        line += token.count("\n")


def _header(parts: list[str], items: dict[Key, int], *, is_item: bool) -> Key:
    """Return the key of a table's header. For a `[[header]]`, count the new item in `items`."""
    key: Key = ()
    for number, part in enumerate(parts, 1):
        key = (*key, part)
        if is_item and number == len(parts):
            items[key] = items.get(key, -1) + 1
        if key in items:
            key = (*key, items[key])
    return key
