"""Loads EULYNX's types for the server, and tries the same for `check`."""

import asyncio
from pathlib import Path

from asyncua.server.server import Server

from pointsman.errors import OperationError
from pointsman.maintenance.opcua.eulynx.nodeset import Nodeset, load_nodeset, read_nodeset
from pointsman.maintenance.opcua.eulynx.types import Types

_refused: dict[Nodeset, str] = {}
"""The last nodeset that did not load, and why. A start is tried again and again, and is costly."""


def usable_nodeset(path: Path) -> Nodeset:
    """Read the nodeset without loading it. Raise `OperationError` if it is known to be wrong."""
    nodeset = read_nodeset(path)
    if nodeset in _refused:
        raise OperationError(_refused[nodeset])
    return nodeset


def load_types(server: Server, nodeset: Nodeset) -> Types:
    """Load the nodeset, and return its types. This takes seconds, so call it on a thread."""
    try:
        return Types(server, nodeset, load_nodeset(server, nodeset))
    except OperationError as error:
        _refused.clear()
        _refused[nodeset] = str(error)
        raise


def try_nodeset(path: Path) -> None:
    """Raise `OperationError` if the server could not use this file."""
    nodeset = usable_nodeset(path)
    server = Server()
    asyncio.run(server.init())
    load_types(server, nodeset)
