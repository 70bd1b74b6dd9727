"""SDI-P as an OPC UA server (Eu.P.3250)."""

from pointsman.maintenance.opcua.server import serve

__all__ = ["serve"]
