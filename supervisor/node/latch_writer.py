"""Keeps one node's entries in the latch record up to date. The node never waits for it."""

import contextlib
import functools
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from supervisor.config.model import PointConfig, StationConfig
from supervisor.storage.disk import Disk
from supervisor.storage.folder import StateError, remember_path
from supervisor.storage.latch import LatchRecord, changing_latches, read_latches
from supervisor.supervision.latch import (
    Latch,
    Scope,
    StopCause,
    claims_of,
    cleared,
    entered,
    holding,
    merged,
    ports_of,
    settled,
    unclean_stop,
)
from supervisor.supervision.node_core import NodeCore
from transport.threads import Threads

_Faults = dict[str | None, str | None]
"""Why each point is in fallback, or None if it is sound."""


class LatchWriter:
    def __init__(self, state: Path, node: str, scope: Scope, disk: Disk, threads: Threads) -> None:
        self._disk = disk
        self._threads = threads
        self._state = state
        self._node = node
        self._scope = scope
        self._whole_node = Latch(scope.file, None, node, unclean_stop(node), scope.host_boot)
        self._lock = threads.lock()
        self._station: StationConfig | None = None
        self._entered: dict[str, PointConfig] = {}
        """Points whose entries are there only in case this run crashes."""
        self._former: dict[str, str | None] = {}
        """Entered points that have a former entry, each with its fault once that is on disk."""
        self._removed: set[str] = set()
        self._inherited: dict[str, list[Latch]] = {}
        """Entries of other files and names that hold a point by ports or claims, until a reset."""
        self._found: dict[str, str] = {}
        """Latches of entered points that the core has yet to hear of."""
        self.found_unfinished_run = False
        """A run of this node and file has ended without taking its entries out."""

    def find(self, station: StationConfig, unclean: str | None) -> dict[str, str]:
        """Return why each point must start in fallback. `unclean` is a reason for all of them."""
        record = read_latches(self._state, self._disk)
        self.found_unfinished_run = any(e.key == self._whole_node.key for e in record.latches)
        if self.found_unfinished_run:
            unclean = unclean or self._whole_node.reason
        if record.damage and (self._scope.file, self._node) not in record.damage.latched:
            unclean = unclean or record.damage.reason
        points = self._own_points(station)
        reasons = self._match(record.latches, points.values(), station)
        return reasons | dict.fromkeys(points, unclean) if unclean else reasons

    def enter(self, station: StationConfig, faults: Mapping[str, str]) -> None:
        """Enter the station's points before the node runs it. `faults` has those in fallback."""
        points = self._own_points(station)
        own = (self._scope.file, self._node)
        if self._scope.path:
            remember_path(self._scope.path, self._scope.file, self._state, self._disk)
        with self._lock:
            with changing_latches(self._state, self._disk) as record:
                if self._station is not None:
                    self._found |= self._find_again(record, station, faults)
                elif record.damage and own not in record.damage.latched:
                    record.damage.latched.append(own)
                entries = [self._scope.latch(p, self._whole_node.reason) for p in points.values()]
                latches = merged(record.latches, [self._whole_node])
                record.latches = entered(latches, self._scope.file, entries)
            self._entered |= points
            former = {e.point for e in record.latches if e.is_former and (e.file, e.node) == own}
            self._former = {name: None for name in points if name in former}
            self._station = station
            self._removed = self._entered.keys() - points.keys()

    def take_found(self, station: StationConfig) -> dict[str, str]:
        """Return the latches that `enter` found for points that are new, or newly wired."""
        return {name: self._found.pop(name) for name in station.points if name in self._found}

    def has_settled(self) -> bool:
        """True once the entries of the points that were removed or rewired are settled on disk."""
        if self._removed or None in self._former.values() or not self._lock.acquire(blocking=False):
            return False
        self._lock.release()
        return True

    def update(self, core: NodeCore) -> None:
        """Record that a point has been removed, rewired or reset. The node's turns call it."""
        has_work = self._removed or self._inherited or self._former
        if not has_work or not self._lock.acquire(blocking=False):
            return
        gone: _Faults = {}
        rewired: _Faults = {}
        outdated: list[Latch] = []
        if core.station is self._station:
            for name in self._removed - core.successions:
                gone[name] = core.fault(name) or self._found.pop(name, None)
                self._removed.remove(name)
                del self._entered[name]
            outdated = self._take_reset(core)
            rewired = self._take_rewired(core)
        if gone or rewired or outdated:
            write = functools.partial(self._write, gone, rewired, outdated)
            with contextlib.suppress(RuntimeError):  # out of threads, which is as a failed write
                self._threads.start("latch writer", write)
                return
        self._lock.release()

    def leave(self, cause: StopCause, core: NodeCore, keep: Collection[str] = ()) -> None:
        """Take entries out after a stop that has confirmed its outputs. Those in `keep` stay."""
        if cause is StopCause.ORPHANED:
            return
        file = self._scope.file
        node = self._node
        with self._lock, changing_latches(self._state, self._disk) as record:
            outdated = self._take_reset(core)
            faults = self._found | core.faults()
            latches = [each for each in record.latches if each not in outdated]
            kept = [each for each in latches if each.file == file and each.point in keep]
            kept += [
                self._scope.latch(point, faults.get(name, self._whole_node.reason))
                for name, point in core.station.points.items()
                if name in keep
            ]
            if cause is StopCause.INTERNAL:
                ended = {name: faults.get(name or "") for name in (None, *self._entered)}
                latches = settled(latches, file, node, ended)
            elif cause is StopCause.OPERATOR_ALL:
                shared = {name for name, point in self._entered.items() if point.remote_nodes}
                latches = cleared(latches, file, node, shared)
            else:
                latches = cleared(latches, file, node, ())
            record.latches = merged(latches, kept)

    def _own_points(self, station: StationConfig) -> dict[str, PointConfig]:
        return {name: point for name, point in station.points.items() if point.node == self._node}

    def _find_again(
        self, record: LatchRecord, station: StationConfig, faults: Mapping[str, str]
    ) -> dict[str, str]:
        running: _Faults = {name: faults.get(name) for name in self._entered}
        changed = [
            point
            for name, point in self._own_points(station).items()
            if name not in self._entered or _is_rewired(self._entered[name], point)
        ]
        latches = settled(record.latches, self._scope.file, self._node, running)
        return self._match(latches, changed, station)

    def _match(
        self, latches: list[Latch], points: Iterable[PointConfig], station: StationConfig
    ) -> dict[str, str]:
        reasons = {}
        for name, held in holding(latches, self._scope.file, points, station).items():
            # The core has an entered point's own latch. A copy of it would outlast a reset.
            own = (self._scope.file, self._node, name) if name in self._entered else None
            found = [each for each in held if (each.file, each.node, each.point) != own]
            if found:
                reasons[name] = found[0].reason
            if others := [
                each
                for each in found
                if each.file != self._scope.file or each.point not in station.points
            ]:
                self._inherited[name] = others
        return reasons

    def _take_reset(self, core: NodeCore) -> list[Latch]:
        reset = [
            name
            for name in self._inherited
            if core.fault(name) is None and name in core.groups and name not in self._found
        ]
        return [each for name in reset for each in self._inherited.pop(name)]

    def _take_rewired(self, core: NodeCore) -> _Faults:
        """Return the news for the former entries of the points that have their new data.

        A sound point's entry goes: a later fault says nothing of wiring that it left in good order.
        """
        news: _Faults = {}
        for name in self._former.keys() - core.successions:
            if (fault := core.fault(name)) is None:
                news[name] = None
                del self._former[name]
            elif fault != self._former[name]:
                news[name] = self._former[name] = fault
        return news

    def _write(self, gone: _Faults, rewired: _Faults, outdated: list[Latch]) -> None:
        """Write the record. Should that fail, too many entries stay, which is the safe side."""
        own = (self._scope.file, self._node)
        try:
            with (
                contextlib.suppress(StateError),
                changing_latches(self._state, self._disk) as record,
            ):
                latches = [each for each in record.latches if each not in outdated]
                latches = settled(latches, *own, gone)
                former = settled((each for each in latches if each.is_former), *own, rewired)
                record.latches = [each for each in latches if not each.is_former] + former
        finally:
            self._lock.release()


def _is_rewired(old: PointConfig, new: PointConfig) -> bool:
    return ports_of(old) != ports_of(new) or claims_of(old) != claims_of(new)
