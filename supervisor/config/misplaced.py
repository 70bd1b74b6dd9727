"""Where a key belongs that was written into the wrong table."""

from collections.abc import Collection, Mapping

from supervisor.config.reading import Key, spell

ANY = "NAME"


def right_places(key: Key, tables: Mapping[tuple[str, ...], Collection[str]]) -> str | None:
    """`tables` has the keys of each kind of table, with `ANY` for a name of the user's."""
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
