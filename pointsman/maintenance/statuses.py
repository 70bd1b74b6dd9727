"""Keeps the status of each point and node in the snapshot, for as long as it can be believed.

What a silent node said last is forgotten, and so is an answer that was under way when it fell
silent. The servers therefore show the snapshot as it is, and judge no age themselves.
"""

import asyncio
import time
from collections.abc import Iterable, Sequence

from pointsman.maintenance.snapshot import StationSnapshot
from pointsman.operation.overview import describe_node, describe_point
from pointsman.operation.remote import Unreachable
from supervisor.node.requests import NodeStatus, PointStatus

STALE_AFTER = 1.5
"""Seconds. A node that is well answers about every 50 ms."""


class Statuses:
    def __init__(self, snapshot: StationSnapshot) -> None:
        self._snapshot = snapshot
        self._parts: dict[str, dict[str, PointStatus]] = {
            name: {} for name in snapshot.station.points
        }
        self._expiries: dict[str, asyncio.TimerHandle] = {}
        """For each node whose status is current, the timer that will forget it."""
        self._forgotten_at: dict[str, float] = {}

    def knows(self, node: str) -> bool:
        """False if the node must next be asked about all of its points."""
        return node in self._expiries

    def take(self, node: str, pages: Sequence[NodeStatus], asked_at: float) -> None:
        """Store the node's answer to a question asked at `asked_at`, unless it is too old.

        The points that `pages` do not name have not changed.
        """
        time_left = asked_at + STALE_AFTER - time.monotonic()
        if time_left <= 0 or asked_at < self._forgotten_at.get(node, asked_at):
            self._expire(node)
            return
        self._cancel_expiry(node)
        self._expiries[node] = asyncio.get_running_loop().call_later(time_left, self._expire, node)
        self._snapshot.heard_at[node] = asked_at
        parts = {name: part for page in pages for name, part in page.points.items()}
        for name, part in parts.items():
            self._parts[name][node] = part
        if pages:
            is_back = not self._snapshot.nodes.get(node, {}).get("running")
            self._show(node, pages[-1], self._parts if is_back else parts)

    def forget(self, node: str, why: Exception) -> None:
        self._cancel_expiry(node)
        self._forgotten_at[node] = time.monotonic()
        self._show(node, why, [name for name, by in self._parts.items() if by.pop(node, None)])

    def _expire(self, node: str) -> None:
        self.forget(node, Unreachable(f"node {node} does not answer"))

    def _cancel_expiry(self, node: str) -> None:
        if (expiry := self._expiries.pop(node, None)) is not None:
            expiry.cancel()

    def _show(self, node: str, answer: NodeStatus | Exception, points: Iterable[str]) -> None:
        snapshot = self._snapshot
        snapshot.nodes[node] = describe_node(answer)
        if not snapshot.ready.is_set():
            if len(snapshot.nodes) < len(snapshot.station.nodes):
                return
            points = snapshot.station.points
        for name in points:
            status = describe_point(snapshot.station, name, self._parts[name], self._expiries)
            if status != snapshot.points.get(name):
                snapshot.points[name] = status
                snapshot.changed(name)
        snapshot.ready.set()
