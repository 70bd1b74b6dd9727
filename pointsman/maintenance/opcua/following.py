"""Carries the snapshot's news to the address space."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import AsyncIterator, Mapping
from typing import Any, NamedTuple, TypeVar

from pointsman.maintenance.opcua import readings
from pointsman.maintenance.opcua.eulynx.publishing import EulynxPublisher
from pointsman.maintenance.opcua.publishing import Publisher
from pointsman.maintenance.snapshot import StationSnapshot
from pointsman.maintenance.turns import Turn

MAX_CHANGES = 10_000
MAX_TURNS = 5_000

_Publisher = TypeVar("_Publisher", Publisher, EulynxPublisher)

logger = logging.getLogger("pointsman")


class _Change(NamedTuple):
    """A point's status at one moment. It is queued, so that a short state reaches subscribers."""

    point: str
    status: Mapping[str, Any]
    turn_count: int | None
    at: float


class Follower:
    """Queues the snapshot's changes and turns, and has the publishers show them."""

    def __init__(
        self,
        snapshot: StationSnapshot,
        publishers: Mapping[str, Publisher],
        eulynx: Mapping[str, EulynxPublisher],
    ) -> None:
        self._snapshot = snapshot
        self._publishers = publishers
        self._eulynx = eulynx
        self._changes: deque[_Change] = deque()
        self._turns: deque[Turn] = deque()
        self._behind: set[str] = set()
        """Points with news that found no room. They are read afresh once the queues are empty."""
        self._lost_events = 0
        self._failing: set[tuple[object, bool]] = set()
        self._news = asyncio.Event()
        self._constants: dict[str, readings.Readings] = {}

    @contextlib.asynccontextmanager
    async def following(self) -> AsyncIterator[None]:
        """Give every variable its value, and then keep them up to date until the block ends."""
        snapshot = self._snapshot
        with contextlib.ExitStack() as stack:
            snapshot.on_change.append(self._changed)
            stack.callback(snapshot.on_change.remove, self._changed)
            snapshot.on_turn.append(self._turned)
            stack.callback(snapshot.on_turn.remove, self._turned)
            for name, point in snapshot.station.points.items():
                self._constants[name] = readings.of_configuration(point, snapshot.station)
                await self._catch_up(name)
                await asyncio.sleep(0)
            task = asyncio.create_task(self._run())
            try:
                yield
            finally:
                task.cancel()
                await asyncio.wait([task])

    def _changed(self, point: str) -> None:
        if point in self._publishers:
            if len(self._changes) < MAX_CHANGES:
                self._changes.append(self._present(point))
            else:
                self._behind.add(point)
            self._news.set()

    def _turned(self, turn: Turn) -> None:
        if turn.point in self._publishers:
            if len(self._turns) < MAX_TURNS:
                self._turns.append(turn)
            else:
                self._behind.add(turn.point)
                self._lost_events += 1
            self._news.set()

    def _present(self, point: str) -> _Change:
        counts = self._snapshot.turn_counts
        count = None if counts is None else counts.get(point, 0)
        return _Change(point, self._snapshot.points.get(point, {}), count, time.time())

    async def _run(self) -> None:
        while True:
            await self._news.wait()
            if self._changes or self._turns:
                if self._changes:
                    await self._show(self._changes.popleft())
                if self._turns:
                    turn = self._turns.popleft()
                    await self._show_turn(turn.point, turn, is_news=True)
            elif self._behind:
                await self._catch_up(self._behind.pop())
            else:
                self._news.clear()
                if lost := self._lost_events:
                    self._lost_events = 0
                    logger.warning("maintenance: OPC UA fell behind, and left out %d events", lost)
            await asyncio.sleep(0)

    async def _catch_up(self, point: str) -> None:
        await self._show(self._present(point))
        turns = self._snapshot.turns.get(point)
        await self._show_turn(point, turns[-1] if turns else None, is_news=False)

    async def _show(self, change: _Change) -> None:
        point = self._snapshot.station.points[change.point]
        async with self._updating(point.name, self._publishers, turn=False) as publisher:
            await publisher.show(
                self._constants[point.name]
                | readings.of_status(point, change.status, change.turn_count)
                | readings.of_wear(point, self._snapshot.wear)
                | readings.of_measurement(point, self._snapshot.turns.get(point.name, ())),
                change.at,
            )
        if point.name in self._eulynx:
            async with self._updating(point.name, self._eulynx, turn=False) as eulynx:
                await eulynx.show(change.status, change.turn_count, change.at)

    async def _show_turn(self, point: str, turn: Turn | None, *, is_news: bool) -> None:
        async with self._updating(point, self._publishers, turn=True) as publisher:
            data = readings.of_turn(self._snapshot.station.points[point], turn)
            await publisher.show_turn(data, turn.started if turn else time.time())
            if turn and is_news:
                await publisher.raise_event(data, turn)
        if turn and is_news and point in self._eulynx:
            async with self._updating(point, self._eulynx, turn=True) as eulynx:
                await eulynx.raise_events(turn)

    @contextlib.asynccontextmanager
    async def _updating(
        self, point: str, publishers: Mapping[str, _Publisher], *, turn: bool
    ) -> AsyncIterator[_Publisher]:
        """Yield the point's publisher. If the block fails, log that, and mark its variables bad."""
        publisher = publishers[point]
        try:
            yield publisher
        except Exception as error:  # noqa: BLE001
            if (publisher, turn) not in self._failing:
                self._failing.add((publisher, turn))
                logger.warning("maintenance: OPC UA cannot show %s: %r", point, error)
            await publisher.invalidate(time.time(), turn=turn)
        else:
            self._failing.discard((publisher, turn))
