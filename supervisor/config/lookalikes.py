"""Finds names that differ for the program, and that a person could not tell apart."""

import json
import unicodedata
from collections.abc import Iterable, Iterator

from supervisor.config.errors import show
from supervisor.config.model import StationConfig
from supervisor.config.text import parse_tables

_DRAWN_AS = {
    "A": "\u0391\u0410", "B": "\u0392\u0412", "C": "\u0421", "D": "\u00d0\u0110",
    "E": "\u0395\u0415", "H": "\u0397\u041d", "I": "\u0399\u0406", "J": "\u0408",
    "K": "\u039a\u041a", "M": "\u039c\u041c", "N": "\u039d", "O": "\u039f\u041e",
    "P": "\u03a1\u0420", "S": "\u0405", "T": "\u03a4\u0422", "W": "\u051c", "X": "\u03a7\u0425",
    "Y": "\u03a5\u0423", "Z": "\u0396", "a": "\u0430", "c": "\u0441", "e": "\u0435",
    "i": "\u0456\u0131", "j": "\u0458", "o": "\u03bf\u043e", "p": "\u03c1\u0440", "s": "\u0455",
    "v": "\u03bd", "x": "\u0445\u00d7", "y": "\u0443", "-": "\u2010\u2012\u2013\u2014\u2212",
}  # fmt: skip
_TO_LATIN = {ord(other): latin for latin, others in _DRAWN_AS.items() for other in others}
_TO_DIGITS = str.maketrans("OIl|", "0111")


def lookalike_names(station: StationConfig) -> Iterator[str]:
    points = station.points.values()
    yield from _remarks("the points", station.points)
    yield from _remarks("the nodes", station.nodes)
    yield from _remarks("the modules", parse_tables(station.text).get("modules", ()))
    yield from _remarks("the interlockings", (point.interlocking for point in points))
    yield from _remarks("the technical ids", filter(None, (each.technical_id for each in points)))
    for point in points:
        yield from _remarks(f"{point.name}: the machines", (each.name for each in point.machines))


def _remarks(what: str, names: Iterable[str]) -> Iterator[str]:
    first: dict[str, str] = {}
    for name in dict.fromkeys(names):
        others = [first.setdefault(look, name) for look in _looks(name)]
        if other := next((each for each in others if each != name), None):
            yield (
                f"{what} {_spelt(other)} and {_spelt(name)} look alike, so a person may take one "
                "for the other. Rename one, or spell both the same if they are one"
            )


def _looks(name: str) -> list[str]:
    """Return two forms of a name that are equal for names that look alike.

    There are two, because I is like both i and 1.
    """
    letters = unicodedata.normalize("NFKD", name).translate(_TO_LATIN)
    seen = "".join(each for each in letters if each.isprintable() and each != " ").rstrip("_")
    return [seen.casefold(), seen.translate(_TO_DIGITS).casefold()]


def _spelt(name: str) -> str:
    """Return the name, with the codes of its characters if it has any beyond ASCII."""
    return show(name) if name.isascii() else f"{show(name)} ({json.dumps(name)[1:-1]})"
