"""Finds a driver by the name that the configuration gives it."""

import functools
import importlib
from typing import Any

from actors.drivers.interface import Driver
from actors.drivers.modbus.settings import ModbusSettings

ENTRY_POINTS = "pointsman.drivers"

_BUILT_IN = {
    "sim": "actors.drivers.sim.driver:SimDriver",
    "gpio": "actors.drivers.gpio.driver:GpioDriver",
}
_added: dict[str, type[Driver]] = {}


def add(name: str, driver: type[Driver]) -> None:
    """Make a driver known to this process alone, as a test bed needs."""
    _added[name] = driver


def names() -> list[str]:
    return ["sim", "modbus", "gpio", *sorted(_installed())]


def settings_of(name: str) -> type[Any]:
    """Return the class of a driver's keys. Modbus has keys, but no `Driver`."""
    return ModbusSettings if name == "modbus" else find(name).Settings


@functools.cache
def find(name: str) -> type[Driver]:
    """Return the driver. Raise KeyError for an unknown name, and whatever its import raises."""
    if name in _added:
        return _added[name]
    module, _, attribute = (_BUILT_IN.get(name) or _installed()[name]).partition(":")
    driver = getattr(importlib.import_module(module), attribute)
    if not (isinstance(driver, type) and issubclass(driver, Driver)):
        raise TypeError(f"{module}:{attribute} is not a subclass of pointsman.Driver")
    return driver


def _installed() -> dict[str, str]:
    from importlib.metadata import entry_points  # slow to import, and seldom needed

    return {entry.name.lower(): entry.value for entry in entry_points(group=ENTRY_POINTS)}
