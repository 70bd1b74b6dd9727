"""Finds the right table for a key that was written into the wrong one."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from supervisor.config.errors import Key, Mistake, spell
from supervisor.config.maintenance import Maintenance
from supervisor.config.model import Supervision
from supervisor.config.near_names import is_other_spelling
from supervisor.config.reading import keys_of
from supervisor.config.tables import (
    BUILT_IN_MACHINE_KEYS,
    LINK_KEYS,
    NodeTable,
    PointTable,
    StationTable,
)

ANY = "NAME"

_TABLES: dict[tuple[str, ...], Collection[str]] = {
    (): keys_of(StationTable),
    ("supervision",): keys_of(Supervision),
    ("maintenance",): keys_of(Maintenance),
    ("nodes", ANY): keys_of(NodeTable),
    ("points", ANY): keys_of(PointTable),
    ("points", ANY, "sci"): LINK_KEYS,
    ("points", ANY, "machines", ANY): BUILT_IN_MACHINE_KEYS,
}
_DEFAULTS: dict[tuple[str, ...], Collection[str]] = {
    ("defaults", "point"): keys_of(PointTable),
    ("defaults", "point", "sci"): LINK_KEYS,
    ("defaults", "machine"): BUILT_IN_MACHINE_KEYS,
}


def with_right_place(mistake: Mistake) -> Mistake:
    """If an unknown key is one of another table, return the mistake with that as its remedy."""
    if mistake.meant is None or is_other_spelling(str(mistake.key[-1]), mistake.meant):
        return mistake
    remedy = right_places(mistake.key, _DEFAULTS if mistake.key[0] == "defaults" else _TABLES)
    return replace(mistake, problem=f"unknown key. {remedy}") if remedy else mistake


def right_places(key: Key, tables: Mapping[tuple[str, ...], Collection[str]]) -> str | None:
    """Return a question that names the tables which have this key, or None if no other has it.

    `tables` has the keys of each kind of table, with `ANY` for a name that the user chooses.
    """
    *here, name = key
    places = []
    for table, keys in tables.items():
        if name in keys:
            shared = 0
            while shared < min(len(table), len(here)) and table[shared] in (ANY, here[shared]):
                shared += 1
            if shared == len(table) == len(here):  # it is a key of another driver or link
                return None
            places.append((*here[:shared], *table[shared:]))
    if not places:
        return None
    texts = [
        f"{spell((*place, name))}, in the table [{spell(place)}]"
        if place
        else f"{name} at the top of the file, before the first table"
        for place in places
    ]
    return f"Did you mean {', or '.join(texts)}?"
