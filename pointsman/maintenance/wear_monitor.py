"""Feeds the turns to the wear cores, and their results to the snapshot, the journal and the disk.

It has a task of its own and uses the disk from a thread, so that it holds nothing else up.
"""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from actors.messages import point_of
from pointsman.maintenance.journal import JournalRow
from pointsman.maintenance.selection import WEAR
from pointsman.maintenance.snapshot import StationSnapshot
from pointsman.maintenance.turns import Turn
from pointsman.maintenance.wear.condition import WearCondition, WearState
from pointsman.maintenance.wear.station import StationWear
from pointsman.maintenance.wear.store import Store
from supervisor.storage.folder import StateError
from supervisor.storage.room import room_for_records

_INTERVAL = 0.5
_MAX_TURNS = 2_000

logger = logging.getLogger("pointsman")


class WearMonitor:
    def __init__(
        self, snapshot: StationSnapshot, state: Path, add_row: Callable[[JournalRow], None]
    ) -> None:
        self._snapshot = snapshot
        self._store = Store(state, room_for_records(snapshot.station))
        self._add_row = add_row
        self._wear: StationWear | None = None
        """None until the store has been read, so that nothing in it is overwritten unread."""
        self._turns: deque[Turn] = deque(maxlen=_MAX_TURNS)
        self._journal_turns = [turn for turns in snapshot.turns.values() for turn in turns]
        """The last ones that the journal held at the start, until they have been judged."""
        self._unsaved: set[str] = set()
        self._complaint: str | None = None
        self._has_work = asyncio.Event()
        self._is_stopping = False

    @contextlib.asynccontextmanager
    async def watching(self) -> AsyncIterator[None]:
        """Watch the wear while the context lasts. Entering fills the snapshot; leaving saves."""
        if not self._snapshot.station.maintenance.journal:
            yield
            return
        self._snapshot.on_turn.append(self._turned)
        await self._update()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._run())
            yield
            self._is_stopping = True
            self._has_work.set()

    def _turned(self, turn: Turn) -> None:
        # A turn has no number while the journal cannot be opened. It comes again once that can.
        if turn.number is not None:
            self._turns.append(turn)
            self._has_work.set()

    async def _run(self) -> None:
        is_last = False
        while not is_last:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._has_work.wait(), _INTERVAL)
            self._has_work.clear()
            is_last = self._is_stopping
            await self._update()

    async def _update(self) -> None:
        try:
            if self._wear is None:
                records = await asyncio.to_thread(self._store.records)
                self._wear = StationWear(self._snapshot.station, records, time.time())
            try:
                self._wear.obey(await asyncio.to_thread(self._store.orders), time.time())
            finally:
                await self._judge(self._wear)
            await self._save(self._wear)
        except StateError as error:
            self._complain(str(error))
        else:
            self._complaint = None

    async def _judge(self, wear: StationWear) -> None:
        if self._journal_turns:
            wear.catch_up(self._journal_turns, time.time())
            self._journal_turns.clear()
        for _ in range(len(self._turns)):
            wear.take(self._turns.popleft(), time.time())
            await asyncio.sleep(0)
        node = self._snapshot.station.maintenance.node
        for name, at, text in wear.news:
            self._add_row(JournalRow(at, node, point_of(name), name, WEAR, text))
        wear.news.clear()
        for name, machine in wear.machines.items():
            shown = self._snapshot.wear.get(name)
            if name in wear.changed or shown is None or _is_muted(shown):
                self._show(name, machine.condition(time.time()))
        self._unsaved |= wear.changed
        wear.changed.clear()

    async def _save(self, wear: StationWear) -> None:
        """Save what has changed and what the file lacks, and drop the machines that are gone."""
        stored = await asyncio.to_thread(self._store.names)
        due = self._unsaved | (wear.machines.keys() - stored)
        removed = stored - wear.machines.keys()
        if due or removed:
            records = {name: wear.machines[name].record for name in due}
            await asyncio.to_thread(self._store.save, records, removed)
            self._unsaved.clear()

    def _show(self, machine: str, condition: WearCondition) -> None:
        if condition != self._snapshot.wear.get(machine):
            self._snapshot.wear[machine] = condition
            self._snapshot.changed(point_of(machine))

    def _complain(self, text: str) -> None:
        if self._complaint is None:
            logger.warning("maintenance: %s", text)
        self._complaint = text


def _is_muted(condition: WearCondition) -> bool:
    """True for a muted machine, whose condition changes as time passes."""
    return condition.state is WearState.MUTED
