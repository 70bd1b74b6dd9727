"""The servers that a station asks for. Each is imported only then."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

from pointsman.errors import OperationError
from supervisor.config.model import StationConfig
from transport.extras import missing_extra

if TYPE_CHECKING:
    from pointsman.maintenance.process import Server


def require_extras(station: StationConfig) -> None:
    if station.maintenance.opcua is not None and find_spec("asyncua") is None:
        raise OperationError(missing_extra("maintenance.opcua", "opcua"))


def servers_for(station: StationConfig) -> list["Server"]:
    servers: list[Server] = []
    if station.maintenance.web is not None:
        from pointsman.maintenance import panel

        servers.append(panel.serve)
    if station.maintenance.opcua is not None and find_spec("asyncua") is not None:
        from pointsman.maintenance import opcua

        servers.append(opcua.serve)
    return servers
