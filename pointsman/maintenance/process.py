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
from pointsman.maintenance.snapshot import Snapshot
from pointsman.maintenance.wear_monitor import WearMonitor
from pointsman.operation.remote import Remote
from supervisor.config.model import StationConfig

Server = Callable[[Snapshot], contextlib.AbstractAsyncContextManager[object]]
"""It listens for as long as its context lasts, and raises `OperationError` if it cannot."""

_FLUSH, _RETRY = 0.1, 2.0

logger = logging.getLogger("pointsman")


async def maintain(
    station: StationConfig,
    state: Path,
    stop: threading.Event,
    servers: list[Server],
    *,
    alone: bool = False,
) -> None:
    """Returns when asked to, or when a new start would do better."""
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(len(station.nodes) + 4))
    snapshot = Snapshot(station)
    writer = JournalWriter(snapshot, state)
    writer.open()
    collector = Collector(snapshot, writer, Remote(station, state))
    wear = WearMonitor(snapshot, state, writer.add)
    async with asyncio.TaskGroup() as group, wear.watching():
        followers = [group.create_task(collector.follow(node)) for node in station.nodes]
        serving = [group.create_task(_serve(server, snapshot)) for server in servers]
        async for is_mended in _beats(writer):
            collector.close_turns(time.monotonic())
            await writer.flush()
            if stop.is_set() or collector.is_outdated or is_mended:
                break
        collector.stopping = True
        await asyncio.wait(followers, timeout=1)
        for task in (*followers, *serving):
            task.cancel()
        ending = [station.maintenance.node] if alone else list(station.nodes)
        collector.sign_off(ending if stop.is_set() else [])
    await writer.flush()
    writer.close()


async def _beats(writer: JournalWriter) -> AsyncIterator[bool]:
    while True:
        for _ in range(round(_RETRY / _FLUSH)):
            await asyncio.sleep(_FLUSH)
            yield False
        yield writer.can_open_now


async def _serve(server: Server, snapshot: Snapshot) -> None:
    """A server that cannot listen takes neither the other one nor the journal with it."""
    await snapshot.ready.wait()
    complaint = None
    while True:
        try:
            async with server(snapshot):
                await asyncio.Event().wait()
        except OperationError as error:
            if complaint != (complaint := str(error)):
                logger.warning("maintenance: %s", complaint)
            await asyncio.sleep(_RETRY)
