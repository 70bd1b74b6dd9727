"""Checks a machine's table, written out in full, and makes a `MachineConfig` of it."""

import dataclasses
from collections.abc import Collection
from functools import cached_property
from typing import Any

from actors.drivers import registry
from actors.messages import EST, SCI, SUPERVISOR, actor_name
from supervisor.config.errors import ConfigError, Key, Mistakes, fail, show
from supervisor.config.model import MachineConfig, Motion, usual_motion
from supervisor.config.module_profiles import with_profile
from supervisor.config.reading import (
    as_table,
    choice,
    convert,
    keys_of,
    read,
    read_values,
    suggest,
    unknown_key,
)
from supervisor.config.simulation import MissingDriver
from supervisor.config.tables import (
    BUILT_IN_MACHINE_KEYS,
    COMMON_MACHINE_KEYS,
    OUTPUT_KEYS,
    MachineTable,
)


class Drivers:
    """Looks each driver up once in a reading, since a search for an unknown one is slow."""

    def __init__(self, *, are_needed: bool = True) -> None:
        """With `are_needed=False`, a driver that cannot be loaded gets `MissingDriver`."""
        self._are_needed = are_needed
        self._found: dict[str, type[Any] | str] = {}

    @cached_property
    def names(self) -> list[str]:
        return registry.names()

    def settings(self, driver: str, key: Key) -> type[Any]:
        """Return the driver's class of settings, or raise a mistake at `key`."""
        if driver not in self._found:
            self._found[driver] = self._settings_or_problem(driver)
        if isinstance(found := self._found[driver], str):
            fail(key, found)
        return found

    def _settings_or_problem(self, driver: str) -> type[Any] | str:
        problem = f"the driver {show(driver)} cannot be loaded"
        try:
            settings = registry.settings_of(driver)
        except Exception as error:  # noqa: BLE001  # a third party's module may raise anything
            if not self._are_needed:
                return MissingDriver
            if driver not in self.names:
                return f"unknown driver {show(driver)}. {suggest(driver, self.names)}"
            return f"{problem}: {error}"
        if not dataclasses.is_dataclass(settings) or {*COMMON_MACHINE_KEYS} & {*keys_of(settings)}:
            return f"{problem}: its Settings must be a dataclass without {COMMON_MACHINE_KEYS}"
        return settings


def read_machine(
    point: str,
    name: str,
    value: Any,
    own_node: str,
    nodes: Collection[str],
    profiles: dict[str, Any],
    drivers: Drivers,
) -> MachineConfig:
    key = ("points", point, "machines", name)
    mistakes = Mistakes()
    mistakes.attempt(_check_name, name, key)
    table = as_table(value, key)
    settings = None
    motion = None
    driver = mistakes.attempt(_driver, table, key, drivers)
    if driver is not None:
        kind = drivers.settings(driver, key)
        if driver == "modbus" and "profile" in table:
            table = mistakes.attempt(with_profile, table, profiles, key) or table
        # A user's driver that has a key of the same name keeps it.
        ours = [each for each in keys_of(Motion) if each not in keys_of(kind)]
        if kind is MissingDriver:
            settings = MissingDriver(ascii(sorted(table.items())))
        else:
            beside = [*COMMON_MACHINE_KEYS, *ours, *(["module"] if driver == "modbus" else [])]
            settings = mistakes.attempt(read, kind, table, key, beside)
        usual = Motion() if settings is None else usual_motion(driver, settings)
        motion = mistakes.attempt(read, Motion, vars(usual) | _only(table, ours), key)
        if motion and settings and (outputs := OUTPUT_KEYS.get(driver)):
            is_wired = outputs in table
            mistakes.attempt(
                _check_outputs, (*key, outputs), is_wired=is_wired, drives=motion.drives
            )
    node = mistakes.attempt(choice, table.get("node", own_node), nodes, (*key, "node"), "node")
    texts = read_values(MachineTable, _only(table, ("id_sub1", "motor_type")), key, mistakes)
    mistakes.raise_any()
    assert driver is not None
    assert node is not None
    assert motion is not None
    if driver == "modbus":
        table = {name: value for name, value in table.items() if name != "profile"}
    return MachineConfig(
        name=name,
        actor=actor_name(point, name),
        node=node,
        driver=driver,
        settings=settings,
        motion=motion,
        table=table,
        **texts.good,
    )


def _only(table: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {name: table[name] for name in names if name in table}


def _check_name(name: str, key: Key) -> None:
    if not (0 < len(name) <= 32 and name.isprintable()) or "/" in name:
        fail(key, "a machine's name is 1 to 32 printable characters, without a slash")
    if name.casefold() in (SCI, EST, SUPERVISOR):
        fail(key, f"{show(name)} is the name of one of the point's own actors. Choose another")


def _driver(table: dict[str, Any], key: Key, drivers: Drivers) -> str:
    if "driver" not in table:
        for other in table:
            meant = ["driver"] if other in BUILT_IN_MACHINE_KEYS else ["driver", "module"]
            mistake = unknown_key((*key, other), meant)
            if mistake.meant != other:
                raise ConfigError.of([mistake])
        fail((*key, "driver"), f"is missing. Choose from: {', '.join(drivers.names)}")
    driver: str = convert(str, table["driver"], (*key, "driver")).lower()
    drivers.settings(driver, (*key, "driver"))
    return driver


def _check_outputs(key: Key, *, is_wired: bool, drives: bool) -> None:
    if drives and not is_wired:
        remedy = "Add it, as a table with the keys left, right. A detector has drives = false"
        fail(key, f"is missing. {remedy}")
    if is_wired and not drives:
        fail(key, "a machine with drives = false has no outputs. Remove one of the two")
