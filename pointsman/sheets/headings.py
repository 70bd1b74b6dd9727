"""Finds the key that a heading names. The keys are those of the station file's own tables."""

import contextlib
import dataclasses
import functools
import re
import types
import typing
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, NamedTuple

from actors.drivers import registry
from supervisor.config.errors import ConfigError, Key, spell
from supervisor.config.model import Motion
from supervisor.config.reading import hints, keys_of, suggest
from supervisor.config.tables import MachineTable, PointTable
from transport.links.kinds import LINKS

_MAX_ITEMS = 99
_MAX_DEPTH = 8


class Heading(NamedTuple):
    of_point: bool
    key: Key
    """The key within the table of the point, or else of the machine."""
    hint: Any
    """The type of its values."""


def members(hint: Any) -> Iterator[Any]:
    """Yield the plain types that a hint allows."""
    origin = typing.get_origin(hint)
    if origin is Annotated:
        yield from members(typing.get_args(hint)[0])
    elif origin in (typing.Union, types.UnionType):
        for each in typing.get_args(hint):
            yield from members(each)
    else:
        yield hint


def _keys_in(*tables: type) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {}
    for table in tables:
        for name in keys_of(table):
            found.setdefault(name, []).append(hints(table)[name])
    return found


@dataclasses.dataclass
class _AnyLink:
    link: str


class Headings:
    """The headings of a station that uses the built-in drivers, and those of `drivers`."""

    def __init__(self, drivers: Iterable[str]) -> None:
        settings = []
        for name in dict.fromkeys(("modbus", "gpio", "sim", *drivers)):
            # The loader says what is wrong with a driver, and a third party's may raise anything.
            with contextlib.suppress(Exception):
                settings.append(registry.settings_of(name.strip().lower()))
        self._of_machine = _keys_in(
            MachineTable, Motion, *filter(dataclasses.is_dataclass, settings)
        )
        self._of_machine["module"] = [str]
        self._of_point = _keys_in(PointTable)
        self._of_point["im"] = [str]
        self._of_point["sci"] = [_AnyLink, *LINKS.values()]
        del self._of_point["machines"]
        self.read = functools.lru_cache(maxsize=1000)(self._read)

    def text_of(self, key: Key, *, of_point: bool) -> str:
        return spell(("point", *key) if of_point and key[0] in self._of_machine else key)

    def _read(self, text: str) -> Heading:
        """Return the key that a heading names, or raise `ConfigError` with the remedy."""
        words = re.sub(r"\[\s*(\d+)\s*\]", r".\1", text).split(".", _MAX_DEPTH)
        parts = [re.sub(r"[\s-]+", "_", word.strip().casefold()) for word in words]
        of_point = parts[0] not in map(str.casefold, self._of_machine)
        if parts[0] in ("point", "machine") and len(parts) > 1:
            of_point = parts.pop(0) == "point"
        inner = self._of_point if of_point else self._of_machine
        key: Key = ()
        found: list[Any] = []
        for part in parts:
            name = next((each for each in inner if each.casefold() == part), None)
            items = _item_hints(found)
            if name is not None:
                key = (*key, name)
                found = inner[name]
            elif items and re.fullmatch(r"[0-9]{1,2}", part) and 0 < int(part) <= _MAX_ITEMS:
                key = (*key, int(part) - 1)
                found = items
            else:
                raise ConfigError(self._remedy(".".join(parts)))
            inner = _keys_in(*_tables_among(found))
        return Heading(of_point, key, found[0])

    def _remedy(self, text: str) -> str:
        known = [spell(key) for key in _all_keys(self._of_machine)]
        known += [self.text_of(key, of_point=True) for key in _all_keys(self._of_point)]
        longer = [each for each in known if each.partition(".")[2] == text]
        advice = f"Did you mean {' or '.join(longer[:3])}?" if longer else suggest(text, known)
        if not advice.endswith("?"):
            advice = "Use a key of a point or a machine, such as tmax or coils.left."
        return f"the heading is no key. {advice} For a column of notes, begin its heading with #"


def _tables_among(found: list[Any]) -> list[Any]:
    return [each for hint in found for each in members(hint) if dataclasses.is_dataclass(each)]


def _item_hints(found: list[Any]) -> list[Any]:
    kinds = (each for hint in found for each in members(hint))
    return [typing.get_args(each)[0] for each in kinds if typing.get_origin(each) is tuple]


def _all_keys(keys: dict[str, list[Any]], above: Key = ()) -> Iterator[Key]:
    for name, found in keys.items():
        key = (*above, name)
        yield key
        if len(key) < _MAX_DEPTH:
            yield from _all_keys(_keys_in(*_tables_among(found)), key)
            yield from _all_keys(_keys_in(*_tables_among(_item_hints(found))), (*key, 0))
