"""Writes a station out in full: `[defaults]` and `[modules]` become keys of points and machines.

The rest of the program sees only the result, so a file means the same, and has the same checksums,
as that file written out by hand. A machine's own keys win over its module's, and those win over
the defaults. A key or a value that is wrong is handed on like any other, and `origin_of` leads
the mistake back to where it was written.
"""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from actors.drivers import registry
from actors.drivers.modbus.settings import ModbusSettings
from supervisor.config.errors import ConfigError, Key, Mistakes, fail, show
from supervisor.config.model import Motion
from supervisor.config.reading import (
    as_table,
    check_part,
    convert,
    hints,
    keys_of,
    read_values,
    suggest,
    unknown_key,
)
from supervisor.config.tables import (
    BUILT_IN_MACHINE_KEYS,
    LINK_KEYS,
    MAX_MACHINES,
    MODULE_KEYS,
    OUTPUT_KEYS,
    DefaultsTable,
    MachineTable,
    PointTable,
)
from supervisor.config.text import parse_tables
from transport.links.kinds import LINKS

Table = dict[str, Any]

UNREADABLE = object()
"""Stands in for the table of a machine whose module is unknown."""

MAX_COPIED = 1_000_000
"""The most values that writing out may add, which is about what the largest file holds."""

_MAX_DEPTH = 16
_POINT = ("defaults", "point")
_MACHINE = ("defaults", "machine")


def full_tables(text: str) -> Table:
    """Return the tables of a valid station file, written out in full. No two share a value."""
    mistakes = Mistakes()
    tables = written_out(parse_tables(text), mistakes)
    mistakes.raise_any()
    return tables


def written_out(tables: Table, mistakes: Mistakes) -> Table:
    """Return the tables without `defaults` and `modules`. `tables` stays as it is."""
    writer = _Writer(tables, mistakes)
    full = {name: value for name, value in tables.items() if name not in ("defaults", "modules")}
    if points := _table_at(tables, "points"):
        full["points"] = {name: writer.point(name, table) for name, table in points.items()}
        writer.check_defaults()
    return full


def origin_of(tables: Table, key: Key) -> Key:
    """Return where the file has, or should have, a key of the station written out in full."""
    if key[0] != "points" or len(key) < 3:
        return key
    if key[2] != "machines" or len(key) < 5:
        rest = key[2:]
        # A point may well have to complete the link that the defaults begin.
        is_inherited = _depth(tables, _POINT, rest) >= min(len(rest), 2)
        return _deepest(tables, [key[:2], _POINT], rest) if is_inherited else key
    rest = key[4:]
    layers: list[Key] = [key[:4], (*_POINT, *key[2:4]), _MACHINE]
    written = _table_at(tables, *_deepest(tables, layers, ("module",))[:-1]).get("module")
    module = ("modules", written.strip() if isinstance(written, str) else "")
    if module[1] in _table_at(tables, "modules"):
        layers.insert(1, module)
        if rest[0] in MODULE_KEYS and not any(_depth(tables, each, rest) for each in layers):
            return (*module, *rest)
    return _deepest(tables, layers, rest)


def _deepest(tables: Table, layers: list[Key], rest: Key) -> Key:
    """Return the key `rest` within the first of the layers that has the most parts of it."""
    return (*max(layers, key=lambda layer: _depth(tables, layer, rest)), *rest)


def _depth(tables: Table, layer: Key, rest: Key) -> int:
    """Return how many parts of `rest` the table at `layer` has. A plain value has all below it."""
    value: Any = _table_at(tables, *layer)
    for depth, part in enumerate(rest):
        if not isinstance(value, dict):
            break
        if part not in value:
            return depth
        value = value[part]
    return len(rest)


def _table_at(tables: Table, *key: str | int) -> Table:
    """Return the table at a key. It is empty if there is none."""
    value: Any = tables
    for part in key:
        value = value.get(part) if isinstance(value, dict) else None
    return value if isinstance(value, dict) else {}


class _Driver(NamedTuple):
    keys: dict[str, Any]
    """The type of each key that a machine with this driver may have."""
    is_known: bool


def _driver(name: str) -> _Driver:
    common = hints(MachineTable) | hints(Motion)
    try:
        settings: Any = registry.settings_of(name)
        own = {key: hints(settings)[key] for key in keys_of(settings)}
    except Exception:  # noqa: BLE001  # a third party's module may raise anything
        return _Driver(common, is_known=False)
    return _Driver(common | own, is_known=True)


def _word(value: Any) -> str:
    return value.strip().lower() if isinstance(value, str) else ""


def _link_of(shared: Table, own: Table) -> str:
    """Return a point's kind of link. It is empty if `link` seems to be forgotten or misspelt."""
    if "link" in own or "link" in shared:
        return _word(own.get("link", shared.get("link")))
    has_other_keys = any(name in LINK_KEYS and name not in keys_of(LINKS["tcp"]) for name in own)
    return "" if has_other_keys else "tcp"


class _Writer:
    """Fills defaults and modules into each point, and notes the mistakes in them."""

    def __init__(self, tables: Table, mistakes: Mistakes) -> None:
        self._mistakes = mistakes
        values = read_values(DefaultsTable, _table_at(tables, "defaults"), ("defaults",), mistakes)
        if values.doubtful:  # every point would seem to lack something
            mistakes.raise_any()
        defaults = DefaultsTable(**values.good)
        self._point = defaults.point
        self._machine = defaults.machine
        self._modules = _table_at(tables, "modules")
        self._drivers: dict[str, _Driver] = {}
        self._drivers_in_use: dict[str, _Driver] = {}
        self._links: set[str] = set()
        self._remedies: dict[str, str] = {}
        self._copied = 0
        is_inheriting = self._machine or "machines" in self._point
        self._machine_keys = self._keys_of_drivers(tables) if is_inheriting else set()
        for name, table in self._modules.items():
            mistakes.attempt(self._check_module, table, ("modules", name))

    def point(self, name: str, own: Any) -> Any:
        """Return the point's table with the defaults merged in, also into its machines."""
        if not isinstance(own, dict):
            return own
        defaults = {key: value for key, value in self._point.items() if key != "machines"}
        shared_link = _table_at(defaults, "sci")
        link = _link_of(shared_link, _table_at(own, "sci"))
        self._links.add(link)
        if shared_link and link in LINKS:
            defaults["sci"] = _applicable(shared_link, ["link", *keys_of(LINKS[link])], LINK_KEYS)
        table = _merged(self._copy(defaults), own)
        shared = _table_at(self._point, "machines")
        machines = own.get("machines", {})
        if isinstance(machines, dict) and (names := shared | machines):
            table["machines"] = names
            if len(names) <= MAX_MACHINES:
                table["machines"] = {
                    each: self._machine_table(
                        ("points", name, "machines", each),
                        shared.get(each, {}),
                        machines.get(each, {}),
                    )
                    for each in names
                }
        return table

    def check_defaults(self) -> None:
        """Note each default that is wrong in itself, or that no machine or link has a key for."""
        self._mistakes.attempt(check_part, PointTable, self._point, _POINT)
        links = [LINKS[name] for name in LINKS if name in self._links]
        if len(links) == len(self._links):
            sci = _table_at(self._point, "sci")
            for kind in links:
                sci = sci | {key: value for key, value in kind.completed(sci).items() if key in sci}
            kinds = [
                {"link": str} | {key: hints(each)[key] for key in keys_of(each)} for each in links
            ]
            self._check_shared(sci, (*_POINT, "sci"), kinds, LINK_KEYS, "point's link")
        drivers = self._drivers_in_use
        if drivers and all(driver.is_known for driver in drivers.values()):
            kinds = [driver.keys for driver in drivers.values()]
            if "modbus" in drivers:
                kinds.append({"module": str})
            self._check_shared(
                self._machine, _MACHINE, kinds, BUILT_IN_MACHINE_KEYS, "machine's driver"
            )

    def _check_shared(
        self, table: Table, key: Key, kinds: list[Table], known: Collection[str], what: str
    ) -> None:
        """Note each key of a table of defaults that is wrong, unknown or of no use.

        `kinds` has the types of the keys of each driver or link that the station uses.
        """
        for name, value in table.items():
            if types := [kind[name] for kind in kinds if name in kind]:
                self._mistakes.attempt(_check_as_any, types, value, (*key, name))
            elif name in known:
                problem = f"applies to nothing, since no {what} has this key. Remove it"
                self._mistakes.note((*key, name), problem)
            else:
                keys = [each for kind in kinds for each in kind]
                self._mistakes.add(unknown_key((*key, name), keys))

    def _check_module(self, value: Any, key: Key) -> None:
        if key[-1] != str(key[-1]).strip():  # `module` is read without them, and may name another
            self._mistakes.note(key, "a module's name has no spaces at its ends. Remove them")
        types = hints(MachineTable) | hints(ModbusSettings)
        for name, inner in as_table(value, key).items():
            if name in MODULE_KEYS:
                self._mistakes.attempt(check_part, types[name], inner, (*key, name))
            else:
                self._mistakes.add(unknown_key((*key, name), MODULE_KEYS))

    def _machine_table(self, key: Key, shared: Any, own: Any) -> Any:
        """Return a machine's table in full. `shared` is its table in `[defaults.point]`."""
        if not isinstance(own, dict):
            return own
        if not isinstance(shared, dict):
            return shared
        inherited = _merged(self._copy(self._machine), self._copy(shared))
        try:
            own = self._with_module(key, inherited, own)
        except ConfigError as error:
            if not error.mistakes:
                raise
            self._mistakes.add(error.mistakes[0])
            self._drivers_in_use["modbus"] = self._driver_named("modbus")
            return UNREADABLE
        name = _word(own.get("driver", inherited.get("driver")))
        driver = self._driver_named(name)
        self._drivers_in_use[name] = driver
        if driver.is_known:
            inherited = _applicable(inherited, driver.keys, self._machine_keys)
        drives = own.get("drives", inherited.get("drives"))
        if drives is False or _word(drives) == "false":
            inherited.pop(OUTPUT_KEYS.get(name, ""), None)
        return _merged(inherited, own)

    def _with_module(self, key: Key, inherited: Table, own: Table) -> Table:
        """Return the machine's own keys, with those of its module in place of `module`."""
        if "module" not in own and "module" not in inherited:
            return own
        naming = own if "module" in own else inherited
        name = _word(own.get("driver", inherited.get("driver", "modbus")))
        driver = self._driver_named(name)
        if name != "modbus":
            is_drivers_key = "module" in driver.keys or not driver.is_known
            if "driver" in own and (is_drivers_key or naming is inherited):
                return own
            if is_drivers_key and str(naming["module"]).strip() not in self._modules:
                return own
            if "driver" in naming:
                problem = f"is for the modbus driver, and the driver is {show(name)}"
                fail((*key, "module"), f"{problem}. Remove one of the two")
        module = convert(str, naming["module"], (*key, "module"))
        if module not in self._modules:
            if module not in self._remedies:
                add = "Describe it in a table [modules.NAME]"
                self._remedies[module] = suggest(module, self._modules) if self._modules else add
            fail((*key, "module"), f"unknown module {show(module)}. {self._remedies[module]}")
        keys = as_table(self._modules[module], ("modules", module))
        rest = {name: value for name, value in own.items() if name != "module"}
        return _merged(self._copy(keys) | {"driver": "modbus"}, rest)

    def _driver_named(self, name: str) -> _Driver:
        if name not in self._drivers:
            self._drivers[name] = _driver(name)
        return self._drivers[name]

    def _keys_of_drivers(self, tables: Table) -> set[str]:
        """Return the keys of the built-in drivers, and of all others that the file names."""
        points = [self._point, *_table_at(tables, "points").values()]
        machines = [each for point in points for each in _table_at(point, "machines").values()]
        names = {_word(_table_at(each).get("driver")) for each in (self._machine, *machines)}
        return {
            *BUILT_IN_MACHINE_KEYS,
            *(key for name in names for key in self._driver_named(name).keys),
        }

    def _copy(self, value: Any, depth: int = 0) -> Any:
        """Return a deep copy, and count its values against `MAX_COPIED`."""
        self._copied += 1
        if self._copied > MAX_COPIED:
            problem = f"defaults and modules add more than the limit of {MAX_COPIED:,} values"
            raise ConfigError(f"{problem}. Split the station")
        if depth > _MAX_DEPTH:
            raise ConfigError("values are nested too deeply")
        if isinstance(value, dict):
            return {name: self._copy(inner, depth + 1) for name, inner in value.items()}
        if isinstance(value, list):
            return [self._copy(inner, depth + 1) for inner in value]
        return value


def _merged(under: Table, over: Table) -> Table:
    """Return the keys of both. Tables merge key by key, and otherwise `over` wins."""
    merged = under | over
    for name in under.keys() & over.keys():
        if isinstance(under[name], dict) and isinstance(over[name], dict):
            merged[name] = _merged(under[name], over[name])
    return merged


def _applicable(defaults: Table, keys: Collection[str], known: Collection[str]) -> Table:
    """Return the defaults without those that are `known`, but only to another driver or link."""
    return {name: value for name, value in defaults.items() if name in keys or name not in known}


def _check_as_any(types: Iterable[Any], value: Any, key: Key) -> None:
    """Raise the first type's error unless the value fits one of the types."""
    errors = []
    for hint in types:
        try:
            check_part(hint, value, key)
        except ConfigError as error:
            errors.append(error)
        else:
            return
    raise errors[0]
