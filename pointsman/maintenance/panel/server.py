"""Listens, and bounds the connections."""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import AsyncIterator
from functools import partial

from aiohttp import web
from aiohttp.http import HttpProcessingError

from pointsman.errors import OperationError
from pointsman.maintenance.panel.actions import Actions
from pointsman.maintenance.panel.routes import application
from pointsman.maintenance.panel.stream import Streams
from pointsman.maintenance.snapshot import StationSnapshot
from transport.names import NAMES
from transport.settings import Address
from transport.sockets import socket_address

MAX_CONNECTIONS = 128
"""The most connections that are kept open, besides the live streams."""


def _is_our_fault(record: logging.LogRecord) -> bool:
    """False for the log record of a client that sent nonsense or hung up, which is dropped."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | ConnectionError)


logger = logging.getLogger("pointsman.panel")
logger.addFilter(_is_our_fault)


@contextlib.asynccontextmanager
async def serve(snapshot: StationSnapshot, actions: Actions | None = None) -> AsyncIterator[None]:
    """Serve on `maintenance.web` while the context lasts. Without `actions` it is read-only."""
    address = snapshot.station.maintenance.web
    if address is None:
        raise OperationError("the panel has no address. Set maintenance.web")
    streams = Streams(snapshot)
    runner = web.AppRunner(
        application(snapshot, streams, actions),
        access_log=None,
        logger=logger,
        keepalive_timeout=75,
        shutdown_timeout=0.2,
    )
    async with contextlib.AsyncExitStack() as stack:
        listening = stack.enter_context(await asyncio.to_thread(_listen, address))
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        assert runner.server is not None
        stack.callback(_hang_up, runner.server)
        snapshot.on_change.append(streams.note)
        stack.callback(snapshot.on_change.remove, streams.note)
        admit = partial(_admit, runner.server, streams)
        listener = await asyncio.get_running_loop().create_server(admit, sock=listening)
        stack.callback(listener.close)
        logger.info("maintenance: the panel is at http://%s/", address)
        yield


def _listen(address: Address) -> socket.socket:
    try:
        family, target = socket_address(NAMES.find(address))
        return socket.create_server(target, family=family)
    except OSError as error:
        why = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise OperationError(f"the panel cannot listen on {address}: {why}") from None


def _admit(server: web.Server, streams: Streams) -> web.RequestHandler:
    """Accept a connection, and close the oldest if need be, so that idle ones lock nobody out."""
    others = [each for each in server.connections if each not in streams.feeds]
    for each in others[: max(0, len(others) + 1 - MAX_CONNECTIONS)]:
        if each.transport is not None:
            each.transport.abort()
    return server()


def _hang_up(server: web.Server) -> None:
    for each in server.connections:
        if each.transport is not None:
            each.transport.abort()
