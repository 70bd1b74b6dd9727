"""Pointsman's public API. The packages `supervisor`, `actors` and `transport` are internal."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from actors.drivers.interface import Driver, DriverError, Inputs, Load
    from pointsman.errors import OperationError, UsageError
    from pointsman.interlocking.connection import Interlocking
    from pointsman.station import Station
    from supervisor.config.reading import ConfigError
    from transport.telegrams import Side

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
    "UsageError",
]

_HOMES = {
    "ConfigError": "supervisor.config.reading",
    "Driver": "actors.drivers.interface",
    "DriverError": "actors.drivers.interface",
    "Inputs": "actors.drivers.interface",
    "Interlocking": "pointsman.interlocking.connection",
    "Load": "actors.drivers.interface",
    "OperationError": "pointsman.errors",
    "Side": "transport.telegrams",
    "Station": "pointsman.station",
    "UsageError": "pointsman.errors",
}


def __getattr__(name: str) -> Any:
    """Names load on first use, so that the command line starts quickly."""
    if name not in _HOMES:
        raise AttributeError(f"module 'pointsman' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
