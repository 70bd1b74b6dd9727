"""What one page has yet to be told. Changes merge, so a slow page costs no more than a fast one."""

import asyncio
from typing import Any

from pointsman.maintenance.panel.lamps import lamps
from pointsman.maintenance.panel.status import point_status
from pointsman.maintenance.snapshot import StationSnapshot
from pointsman.maintenance.turns import Turn
from pointsman.operation.overview import needs_attention


class Feed:
    def __init__(self, snapshot: StationSnapshot) -> None:
        self._snapshot = snapshot
        self._changed = set(snapshot.station.points)
        self._is_first = True
        self._watched: str | None = None
        self._last_turn: Turn | None = None
        self._last_wear: dict[str, Any] | None = None
        self.has_news = asyncio.Event()
        self.has_news.set()

    def note(self, point: str) -> None:
        self._changed.add(point)
        self.has_news.set()

    def update(self, watched: str | None) -> dict[str, Any]:
        """Return what has changed since the last update. The first update has every point.

        Turns and telegrams are given only for the watched point.
        """
        snapshot = self._snapshot
        points = snapshot.station.points
        news: dict[str, Any] = {
            "whole": self._is_first,
            "nodes": [{"name": node} | snapshot.nodes[node] for node in snapshot.station.nodes],
            "journal_trouble": snapshot.journal_trouble,
            "simulated": snapshot.station.is_simulated,
        }
        news["points"] = [self._point(name) for name in points if name in self._changed]
        if watched in points and (watched != self._watched or watched in self._changed):
            news["history"] = self._history(watched)
        self._is_first = False
        self._watched = watched
        self._changed.clear()
        self.has_news.clear()
        return news

    def _point(self, name: str) -> dict[str, Any]:
        status = point_status(self._snapshot, name)
        point = self._snapshot.station.points[name]
        return status | {
            "name": name,
            "manager": point.profile.name,
            "needs_attention": needs_attention(status),
            "lamps": lamps(status, point),
            # Lists, since JavaScript would reorder names that are numbers.
            "machines": [{"name": key} | each for key, each in status["machines"].items()],
            "actors": [
                {"name": actor, "node": node, "state": "unknown"} | status["actors"].get(actor, {})
                for actor, node in point.placement.items()
            ],
        }

    def _history(self, point: str) -> dict[str, Any]:
        telegrams = [each._asdict() for each in self._snapshot.telegrams.get(point, ())]
        history: dict[str, Any] = {"point": point, "telegrams": telegrams}
        turns = list(self._snapshot.turns.get(point, ()))
        last = turns[-1] if turns else None
        wear = self._wear(point)
        if point != self._watched or last is not self._last_turn or wear != self._last_wear:
            history["wear"] = self._last_wear = wear  # the turns are drawn over their normal
            history["turns"] = turns
            self._last_turn = last
        return history

    def _wear(self, point: str) -> dict[str, Any]:
        station = self._snapshot.station
        machines = [
            {"name": machine.name} | vars(condition)
            for machine in station.points[point].machines
            if (condition := self._snapshot.wear.get(machine.actor))
        ]
        return {"machines": machines, "allowance": station.maintenance.wear.load}
