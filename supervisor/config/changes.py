"""What differs between two versions of a station."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from supervisor.config.errors import Key, show, spell
from supervisor.config.model import PointConfig, StationConfig
from supervisor.profiles import Profile
from transport.settings import NOT_A_KEY, Address


def changed_points(old: StationConfig, new: StationConfig) -> list[str]:
    return [
        name for name in old.points | new.points if old.points.get(name) != new.points.get(name)
    ]


def describe_changes(old: StationConfig, new: StationConfig) -> list[str]:
    return list(_differences((), old.real or old, new.real or new))


def changes_of_point(old: StationConfig, new: StationConfig, name: str) -> list[str]:
    """Return the lines of `describe_changes` that concern one point."""
    before, after = (
        {name: each.points[name]} if name in each.points else {}
        for each in (old.real or old, new.real or new)
    )
    return list(_differences(("points",), before, after))


def changes_beside_points(old: StationConfig, new: StationConfig) -> list[str]:
    """Return the lines of `describe_changes` that concern no single point."""
    before, after = (dataclasses.replace(each.real or each, points={}) for each in (old, new))
    return list(_differences((), before, after))


def needing_restart(old: StationConfig, new: StationConfig) -> list[str]:
    """Return a line for each change that a running node cannot apply."""
    old = old.real or old
    new = new.real or new
    staying = [node for node in old.nodes if old.nodes[node] and new.nodes.get(node)]
    before, after = ({node: each.nodes[node] for node in staying} for each in (old, new))
    found = [
        *_differences(("nodes",), before, after),
        *_differences(("supervision", "lease"), old.supervision.lease, new.supervision.lease),
        *_differences(("maintenance", "node"), old.maintenance.node, new.maintenance.node),
    ]
    if old.maintenance.is_wanted != new.maintenance.is_wanted:
        found += _differences(("maintenance",), old.maintenance, new.maintenance)
    for name in old.points.keys() & new.points.keys():  # its fallback would not move with it
        found += _differences(
            ("points", name, "node"), old.points[name].node, new.points[name].node
        )
    return found


def _differences(key: Key, old: Any, new: Any) -> Iterator[str]:
    if old == new:
        return
    if isinstance(old, PointConfig) and isinstance(new, PointConfig):
        yield from _manager_differences(key, old, new)
    if isinstance(old, Profile) and isinstance(new, Profile) and old.code == new.code:
        return
    before = _keys(key, old)
    after = _keys(key, new)
    if before is None or after is None:
        yield f"{spell(key)}: {_value(old)} becomes {_value(new)}"
        return
    for name in before | after:
        if name in before and name in after:
            yield from _differences((*key, name), before[name], after[name])
        else:
            yield f"{spell((*key, name))}: {'added' if name in after else 'removed'}"
    if key[-1:] == ("machines",):
        old_order = [name for name in before if name in after]
        new_order = [name for name in after if name in before]
        if old_order != new_order:
            yield f"{spell(key)}: reordered"


def _manager_differences(key: Key, old: PointConfig, new: PointConfig) -> Iterator[str]:
    """Yield the changed rules of a station's own manager, unless the point's options show them."""
    if old.profile.code == new.profile.code and not (old.options or new.options):
        yield from _differences((*key, "im"), old.profile.rules, new.profile.rules)


def _keys(key: Key, value: Any) -> dict[Any, Any] | None:
    """Return a table's values under the keys that the file uses, or None for a plain value."""
    if key[-1:] == ("machines",) and isinstance(value, tuple):
        return {machine.name: machine for machine in value}
    if type(value) is tuple and value and dataclasses.is_dataclass(value[0]):
        return dict(enumerate(value))
    if not dataclasses.is_dataclass(value):
        return value if isinstance(value, dict) else None
    fields = [each for each in dataclasses.fields(value) if each.metadata != NOT_A_KEY]
    table = {each.name: getattr(value, each.name) for each in fields if each.compare}
    if isinstance(value, PointConfig):
        del table["supervision"]
        table |= {"im": table.pop("profile"), "baseline": value.sci.baseline}
        table |= value.options
    if "settings" in table:
        table |= vars(table.pop("motion")) | (_keys(key, table.pop("settings")) or {})
    return table


def _value(value: Any) -> str:
    if isinstance(value, Profile):
        return value.name
    if value is None or isinstance(value, Address):
        return str(value or "unset")
    return "a table" if dataclasses.is_dataclass(value) else show(value)
