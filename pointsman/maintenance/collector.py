"""Fetches each node's events and status, for the snapshot and the journal."""

import asyncio
import time

import msgspec

from actors.core import Topic
from actors.messages import point_of
from actors.turns import MotorOn, Turning
from pointsman.errors import OperationError
from pointsman.maintenance.journal import Cursor, JournalRow
from pointsman.maintenance.journal_writer import JournalWriter
from pointsman.maintenance.selection import GAP, STOPPED_ANSWERING, TURN
from pointsman.maintenance.snapshot import RecentTelegram, StationSnapshot, motor_counter
from pointsman.maintenance.statuses import Statuses
from pointsman.maintenance.turns import GRACE, Assembler
from pointsman.operation.remote import Call, Remote
from supervisor.node.requests import PAGE, Event, Events, Follow, NodeStatus, Survey
from supervisor.storage.folder import StateError

_POLL = 0.05
_RETRY = 0.25
_SWEEP = 0.5
_LONGEST_DEFERRAL = 1.0
_MOST_PAGES = 20
"""Pages of events that are fetched before the status has its turn."""


class Collector:
    def __init__(self, snapshot: StationSnapshot, writer: JournalWriter, remote: Remote) -> None:
        self._snapshot = snapshot
        self._writer = writer
        self._remote = remote
        self._assembler = Assembler(snapshot.station)
        for event, number in writer.open_turns:
            self._assembler.take(event, number, time.monotonic())
        self._has_marks = False
        """True if the open turns have changed since they were last given to the journal."""
        self._cursors = dict(writer.recorded)
        self._statuses = Statuses(snapshot)
        self._heard: set[str] = set()
        self._answered_at: dict[str, float] = {}
        """For each node that answers, the Unix time at which it last did."""
        self._loaded: set[str] = set()
        """The nodes that are so busy that they are asked for their status less often."""
        self._behind: dict[str, bool] = {}
        self.stopping = False
        self.is_outdated = False
        """True once the maintenance node runs another configuration than this process."""

    async def follow(self, node: str) -> None:
        """Fetch from the node until `stopping` is set, and connect again whenever it is lost."""
        while not self.stopping:
            try:
                with await asyncio.to_thread(self._remote.call, node) as call:
                    await self._poll(node, call)
            except (OperationError, StateError) as error:
                self._note_silence(node)
                self._heard.discard(node)
                self._statuses.forget(node, error)
                await asyncio.sleep(_RETRY)

    def close_turns(self, now: float) -> None:
        """Give each turn that has ended to the journal and the snapshot."""
        for turn in self._assembler.finished(now):
            took = f" after {turn.turn_time:.2f} s" if turn.turn_time is not None else ""
            text = f"{'redrive' if turn.redrive else 'turn'} to {turn.side}: {turn.outcome}{took}"
            node = self._snapshot.station.points[turn.point].node
            data = msgspec.json.encode(turn)
            self._writer.add(
                JournalRow(turn.started, node, turn.point, turn.point, TURN, text, data.decode())
            )
            self._snapshot.add_turn(turn)
            self._has_marks = True
        if self._has_marks:
            self._has_marks = False
            self._writer.batch.open_turns = msgspec.json.encode(self._assembler.pending()).decode()

    def finish(self, ending: list[str]) -> None:
        """Close the last turns, and record that no events of the nodes in `ending` are missing.

        Those are the nodes that stop together with this process.
        """
        self.close_turns(time.monotonic() + GRACE)
        for node in self._heard.intersection(ending, self._cursors):
            clean = not self._behind[node]
            self._writer.batch.cursors[node] = self._cursors[node]._replace(clean=clean)

    async def _poll(self, node: str, call: Call) -> None:
        points = self._snapshot.station.points
        ours = [name for name, point in points.items() if node in point.placement.values()]
        due = set(ours)
        earlier = set[str]()
        swept = 0
        sweep_at = 0.0
        while True:
            last_round = self.stopping
            asked_at = time.monotonic()
            if not self._statuses.knows(node):
                due.update(ours)
            mentioned = await self._fetch_events(node, call)
            if last_round:
                return
            if node in self._loaded and self._snapshot.age(node) < _LONGEST_DEFERRAL:
                due |= mentioned
                await asyncio.sleep(_POLL)
                continue
            if time.monotonic() >= sweep_at:  # not every change is an event
                due.update(ours[swept : swept + PAGE])
                swept = swept + PAGE if swept + PAGE < len(ours) else 0
                sweep_at = time.monotonic() + _SWEEP
            # Once more in the next round, for what follows an event.
            names = list((due | mentioned | earlier) & points.keys())
            self._statuses.take(node, await self._fetch_status(node, call, names), asked_at)
            self._heard.add(node)
            due = set()
            earlier = mentioned
            await asyncio.sleep(_POLL)

    async def _fetch_events(self, node: str, call: Call) -> set[str]:
        """Take the node's new events, and return the points that they mention."""
        mentioned = set()
        for _ in range(_MOST_PAGES):
            cursor = self._cursors.get(node, Cursor())
            recorded = self._writer.recorded.get(node, Cursor())
            done = recorded.next if recorded.run == cursor.run else 0
            request = Follow(cursor.run, cursor.next, done, self._snapshot.journal_trouble)
            page = await asyncio.to_thread(call.expect, request, Events)
            self._answered_at[node] = time.time()
            self._behind[node] = page.more or page.is_behind
            if page.is_loaded:
                self._loaded.add(node)
            else:
                self._loaded.discard(node)
            if page.run != cursor.run:
                if not cursor.clean:
                    self._gap(node, time.time(), "was restarted: its last events may be missing")
                cursor = self._cursors[node] = Cursor(page.run)
            for event in page.events:
                if missed := event.number - cursor.next:
                    self._gap(
                        node, event.time, f"had to drop {missed} events before they were fetched"
                    )
                mentioned.add(self._take(node, event))
                cursor = Cursor(page.run, event.number + 1, clean=False)
                self._cursors[node] = self._writer.batch.cursors[node] = cursor
            if not page.more:
                break
        return mentioned

    async def _fetch_status(self, node: str, call: Call, points: list[str]) -> list[NodeStatus]:
        pages: list[NodeStatus] = []
        if not points and self._statuses.knows(node):
            return pages
        for start in range(0, len(points) or 1, PAGE):
            names = tuple(points[start : start + PAGE])
            page = await asyncio.to_thread(call.expect, Survey(points=names), NodeStatus)
            station = self._snapshot.station
            self.is_outdated |= node == station.maintenance.node and page.digest != station.digest
            pages.append(page)
        return pages

    def _take(self, node: str, event: Event) -> str:
        """Record one event, and return the name of its point."""
        snapshot = self._snapshot
        points = self._snapshot.station.points
        point = self._point_of(event.source)
        if event.text:
            data = f'{{"bytes":"{event.data.hex()}"}}' if event.data else None
            row = JournalRow(
                event.time, node, point or None, event.source, event.topic, event.text, data
            )
            self._writer.add(row)
        if event.topic is Topic.TELEGRAM and point in points:
            snapshot.telegrams[point].append(RecentTelegram(event.time, event.text))
            snapshot.changed(point)
        number = self._count(point, point) if isinstance(event.mark, Turning) else None
        if isinstance(event.mark, MotorOn):
            self._count(motor_counter(event.source), point)
        if event.mark is not None:
            self._assembler.take(event, number, time.monotonic())
            self._has_marks = True
        return point

    def _point_of(self, source: str) -> str:
        """Return the source's point, which `apply` may just have added, or "" if it has none."""
        if source in self._snapshot.station.points:
            return source
        if source == "log" or source.startswith("node "):
            return point_of(source)
        return point_of(source) or source

    def _count(self, counter: str, point: str) -> int | None:
        """Add one to a counter, and return it. Without the journal nothing is counted."""
        counts = self._snapshot.turn_counts
        if counts is None:
            return None
        self._writer.batch.counts[counter] = counts[counter] = counts.get(counter, 0) + 1
        if point in self._snapshot.station.points:
            self._snapshot.changed(point)
        return counts[counter]

    def _note_silence(self, node: str) -> None:
        """Record when the node last answered, since a node that is killed cannot say so itself."""
        answered_at = self._answered_at.pop(node, None)
        if answered_at is not None and not self.stopping:
            source = f"node {node}"
            self._writer.add(
                JournalRow(answered_at, node, None, source, Topic.STATE, STOPPED_ANSWERING)
            )

    def _gap(self, node: str, at: float, text: str) -> None:
        self._writer.add(JournalRow(at, node, None, "journal", GAP, f"node {node} {text}"))
