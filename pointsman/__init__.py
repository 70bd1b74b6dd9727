"""Pointsman's public API. The packages `supervisor`, `actors` and `transport` are internal."""

import importlib
from typing import TYPE_CHECKING, Any

from pointsman.shadowing import require_own_packages

if TYPE_CHECKING:
    from actors.drivers.interface import Driver, DriverError
    from actors.samples import Inputs, Load
    from pointsman.errors import OperationError, UsageError
    from pointsman.interlocking.connection import Interlocking, Telegram
    from pointsman.station import Station
    from supervisor.config.errors import ConfigError
    from transport.sci.telegrams import Side

__all__ = [
    "ConfigError",
    "Driver",
    "DriverError",
    "Inputs",
    "Interlocking",
    "Load",
    "OperationError",
    "Side",
    "Station",
    "Telegram",
    "UsageError",
]

_MODULES = {
    "ConfigError": "supervisor.config.errors",
    "Driver": "actors.drivers.interface",
    "DriverError": "actors.drivers.interface",
    "Inputs": "actors.samples",
    "Interlocking": "pointsman.interlocking.connection",
    "Load": "actors.samples",
    "OperationError": "pointsman.errors",
    "Side": "transport.sci.telegrams",
    "Station": "pointsman.station",
    "Telegram": "pointsman.interlocking.connection",
    "UsageError": "pointsman.errors",
}


def __getattr__(name: str) -> Any:
    """Names load on first use, so that the command line starts quickly."""
    if name not in _MODULES:
        raise AttributeError(f"module 'pointsman' has no attribute {name!r}")
    module = _MODULES[name]
    if module != "pointsman.errors":
        require_own_packages(module.replace("pointsman", "supervisor").partition(".")[0])
    return getattr(importlib.import_module(module), name)
