"""The maintenance process."""

import asyncio
import contextlib
import logging
import threading
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pointsman.errors import OperationError
from pointsman.maintenance.collector import Collector
from pointsman.maintenance.journal_writer import JournalWriter
from pointsman.maintenance.snapshot import StationSnapshot
from pointsman.maintenance.wear_monitor import WearMonitor
from pointsman.operation.remote import Remote
from supervisor.config.model import StationConfig

Server = Callable[[StationSnapshot], contextlib.AbstractAsyncContextManager[object]]
"""A server listens while its context lasts, and raises `OperationError` if it cannot."""

_FLUSH = 0.1
_RETRY = 2.0

logger = logging.getLogger("pointsman")


async def maintain(
    station: StationConfig,
    state: Path,
    stop: threading.Event,
    servers: list[Server],
    *,
    alone: bool = False,
) -> None:
    """Keep the journal, watch the wear and run the servers, until `stop` is set.

    It also returns if it needs a restart: when the configuration has changed, or when a journal
    that could not be opened has been mended. `alone` means that only its own node stops with it.
    """
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(len(station.nodes) + 4))
    snapshot = StationSnapshot(station)
    writer = JournalWriter(snapshot, state)
    writer.open()
    collector = Collector(snapshot, writer, Remote(station, state))
    wear = WearMonitor(snapshot, state, writer.add)
    async with asyncio.TaskGroup() as group, wear.watching():
        followers = [group.create_task(collector.follow(node)) for node in station.nodes]
        serving = [group.create_task(_serve(server, snapshot)) for server in servers]
        async for is_mended in _flush_times(writer):
            collector.close_turns(time.monotonic())
            await writer.flush()
            if stop.is_set() or collector.is_outdated or is_mended:
                break
        collector.stopping = True
        await asyncio.wait(followers, timeout=1)
        for task in (*followers, *serving):
            task.cancel()
        ending = [station.maintenance.node] if alone else list(station.nodes)
        collector.finish(ending if stop.is_set() else [])
    await writer.flush()
    writer.close()


async def _flush_times(writer: JournalWriter) -> AsyncIterator[bool]:
    """Yield whenever the journal is due to be written. True means that it has been mended."""
    while True:
        for _ in range(round(_RETRY / _FLUSH)):
            await asyncio.sleep(_FLUSH)
            yield False
        yield writer.can_open_now


async def _serve(server: Server, snapshot: StationSnapshot) -> None:
    """Run the server. While it cannot listen, warn once and keep trying."""
    await snapshot.ready.wait()
    complaint = None
    while True:
        try:
            async with server(snapshot):
                await asyncio.Event().wait()
        except OperationError as error:
            if str(error) != complaint:
                complaint = str(error)
                logger.warning("maintenance: %s", complaint)
            await asyncio.sleep(_RETRY)
