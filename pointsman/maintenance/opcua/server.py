"""Starts and stops the server."""

import asyncio
import contextlib
import gc
import importlib
import importlib.metadata
import logging
import os
import socket
from collections.abc import AsyncIterator, Iterator
from datetime import UTC, datetime
from pathlib import Path

from asyncua import ua
from asyncua.server.server import Server

from pointsman.errors import OperationError
from pointsman.maintenance.opcua.access import guarded_server
from pointsman.maintenance.opcua.eulynx.loading import load_types, usable_nodeset
from pointsman.maintenance.opcua.eulynx.nodeset import Nodeset
from pointsman.maintenance.opcua.eulynx.publishing import EulynxPublisher
from pointsman.maintenance.opcua.following import Follower
from pointsman.maintenance.opcua.nodes import NAMESPACE, Builder
from pointsman.maintenance.opcua.publishing import Publisher
from pointsman.maintenance.snapshot import StationSnapshot
from supervisor.config.model import StationConfig
from transport.settings import Address

_STANDARD_NODES = "asyncua.server.standard_address_space.standard_address_space"

# It logs every client's mistakes, with tracebacks.
logging.getLogger("asyncua").addHandler(logging.NullHandler())


@contextlib.asynccontextmanager
async def serve(snapshot: StationSnapshot) -> AsyncIterator[None]:
    """Listen on `maintenance.opcua` until the block ends, or raise `OperationError`."""
    address = snapshot.station.maintenance.opcua
    if address is None:
        raise OperationError("maintenance.opcua names no address to listen on")
    # What can fail comes first, since the caller tries again and again and building is costly.
    with _listening_on(address):
        loop = asyncio.get_running_loop()
        (await loop.create_server(asyncio.Protocol, *address, start_serving=False)).close()
    server, uri = await asyncio.to_thread(guarded_server, snapshot.station.maintenance)
    path = snapshot.station.maintenance.opcua_nodeset
    nodeset = await asyncio.to_thread(usable_nodeset, Path(path)) if path else None
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(gc.unfreeze)
        await _introduce(server, address, uri or f"urn:{socket.gethostname()}:pointsman")
        publishers = await _build(server, snapshot.station)
        eulynx = await _build_eulynx(server, snapshot, nodeset) if nodeset else {}
        await stack.enter_async_context(Follower(snapshot, publishers, eulynx).following())
        stack.push_async_callback(_stop, server)
        with _listening_on(address):
            await server.start()
        yield


@contextlib.contextmanager
def _listening_on(address: Address) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        why = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise OperationError(
            f"OPC UA cannot listen on {address}: {why}. Free it, or change maintenance.opcua"
        ) from None


async def _introduce(server: Server, address: Address, uri: str) -> None:
    await asyncio.to_thread(importlib.import_module, _STANDARD_NODES)  # or it is done on the loop
    server.set_endpoint(f"opc.tcp://{address}")
    server.set_server_name("Pointsman")
    server.product_uri = "urn:pointsman"
    server.application_type = ua.ApplicationType.Server
    await server.init()
    await server.set_application_uri(uri)
    await server.register_namespace(NAMESPACE)
    version = importlib.metadata.version("pointsman")
    no_date = datetime(1601, 1, 1, tzinfo=UTC)
    await server.set_build_info(server.product_uri, "Pointsman", "Pointsman", version, "", no_date)


async def _build(server: Server, station: StationConfig) -> dict[str, Publisher]:
    builder = Builder(server)
    publishers = {}
    builder.add_types(max((len(point.machines) for point in station.points.values()), default=1))
    for name, point in station.points.items():
        # The nodes last as long as the server, and each full collection of them stalls the loop.
        gc.freeze()
        await asyncio.sleep(0)
        publishers[name] = Publisher(server, point)
        builder.add_point(name, publishers[name].layout)
    return publishers


async def _build_eulynx(
    server: Server, snapshot: StationSnapshot, nodeset: Nodeset
) -> dict[str, EulynxPublisher]:
    types = await asyncio.to_thread(load_types, server, nodeset)
    publishers = {}
    for name, point in snapshot.station.points.items():
        if point.baseline.has_options:
            gc.freeze()
            await asyncio.sleep(0)
            publishers[name] = EulynxPublisher(server, types, snapshot, point)
            await publishers[name].add_nodes()
    return publishers


async def _stop(server: Server) -> None:
    for transport in list(server.iserver.asyncio_transports):
        transport.abort()  # closing would wait for a client that has stopped reading
    if (clock := server.iserver.time_task) is not None:
        clock.cancel()  # or stopping waits for its next second
        server.iserver.time_task = None
    await server.stop()
