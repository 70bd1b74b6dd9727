"""Finds the extras that a station needs and this installation lacks."""

from importlib.util import find_spec

from supervisor.config.model import StationConfig
from transport.extras import missing_extra
from transport.links.grpc_settings import GrpcSettings


def missing_extras(station: StationConfig) -> list[str]:
    """Return a warning for each. It is no error, since the file may be meant for another host."""
    points = station.points.values()
    maintenance = station.maintenance
    needs = {
        ("grpc", "grpc"): [each.node for each in points if isinstance(each.sci, GrpcSettings)],
        ("gpio", "gpiod"): [each.node for each in station.machines if each.driver == "gpio"],
        ("opcua", "asyncua"): [maintenance.node] if maintenance.opcua is not None else [],
    }
    return [
        missing_extra(f"node {node}", extra)
        for (extra, module), nodes in needs.items()
        if nodes and find_spec(module) is None
        for node in dict.fromkeys(nodes)
    ]
