"""What `check` and `apply` say about `maintenance.opcua_nodeset`."""

import os
from importlib.util import find_spec
from pathlib import Path

from pointsman.errors import OperationError
from supervisor.config.errors import ConfigError
from supervisor.config.model import StationConfig


def check_nodeset(config: Path, station: StationConfig) -> list[str]:
    """Return the warnings, and raise `ConfigError` for a file that the server could not use."""
    maintenance = station.maintenance
    path = maintenance.opcua_nodeset
    if not path:
        return []
    warnings = []
    if not any(point.baseline.has_options for point in station.points.values()):
        warnings.append("maintenance.opcua_nodeset is for points of Baseline 4, and there is none")
    if not os.path.exists(path):  # noqa: PTH110  # it may be meant for another host
        warnings.append(
            f"maintenance.opcua_nodeset: there is no file {path}. "
            f"Node {maintenance.node} needs it, or its OPC UA server does not start"
        )
    elif find_spec("asyncua") is not None:
        from pointsman.maintenance.opcua.eulynx.loading import try_nodeset

        try:
            try_nodeset(Path(path))
        except OperationError as error:
            raise ConfigError(f"{config}: {error}") from None
    return warnings
