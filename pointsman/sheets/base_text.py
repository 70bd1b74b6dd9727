"""Puts points into the text of a station file, and keeps the rest of it as it is."""

import re
import tomllib
from collections.abc import Iterator
from typing import Any, NamedTuple

from pointsman.sheets.toml_text import point_text
from supervisor.config.lines import TOKEN


class _Statement(NamedTuple):
    """A heading, a key with its value, or a line with neither."""

    text: str
    comments: list[str]


def with_points(text: str, points: dict[str, dict[str, Any]]) -> str:
    """Return valid TOML with these points written anew. Their comments stay, above them."""
    pieces: list[str] = []
    waiting = dict(points)
    comments: dict[str, list[str]] = {name: [] for name in points}
    places: dict[str, int] = {}
    table: list[str] = []
    above: list[str] = []
    for statement in _statements(text if text.endswith("\n") or not text else f"{text}\n"):
        tables = tomllib.loads(statement.text)
        if not tables:
            above.append(statement.text)
            continue
        is_heading = statement.text.lstrip().startswith("[")
        if is_heading:
            table = _first_keys(tables)
        key = table if is_heading else [*table, *_first_keys(tables)]
        if key[0] == "points" and not table and re.match(r"\W*points\W*=", statement.text):
            # No point can be added to an inline table, so all of them are written out.
            waiting = tables["points"] | waiting
            pieces += [*above, *statement.comments]
        elif key[0] == "points" and key[1:] and key[1] in points:
            if is_heading and key[1] not in places:
                places[key[1]] = len(pieces) + len(above)
                pieces += [*above, ""]
            else:
                comments[key[1]] += [line for line in above if line.strip()]
            comments[key[1]] += statement.comments
        else:
            pieces += [*above, statement.text]
        above = []
    pieces += above
    for name, keys in waiting.items():
        written = "".join(comments.get(name, ())) + point_text(name, keys)
        if name in places:
            pieces[places[name]] = written
        else:
            pieces.append(f"\n{written}")
    return "".join(pieces)


def _statements(text: str) -> Iterator[_Statement]:
    start = 0
    depth = 0
    comments = []
    for token in TOKEN.finditer(text):
        if token[0] in ("[", "{"):
            depth += 1
        elif token[0] in ("]", "}"):
            depth -= 1
        elif token[0].startswith("#"):
            comments.append(f"{token[0]}\n")
        elif token[0] == "\n" and depth == 0:
            yield _Statement(text[start : token.end()], comments)
            start = token.end()
            comments = []


def _first_keys(tables: dict[str, Any]) -> list[str]:
    """Return the first two parts of a statement's key, which tell whose it is."""
    [(name, inner)] = tables.items()
    return [name, *list(inner)[:1]] if isinstance(inner, dict) else [name]
