"""Keeps a node's output record up to date, on a thread of its own. The node never waits for it."""

from collections.abc import Callable, Collection

from actors.drivers.permits import LONG_AGO
from supervisor.config.model import StationConfig
from supervisor.devices.machines import Machines
from supervisor.devices.output_table import Row
from supervisor.devices.places import Entry
from supervisor.storage.folder import StateError
from supervisor.storage.output_record import OutputRecord, Recorded
from supervisor.supervision.node_core import NodeCore
from transport.durations import MS
from transport.threads import Threads

_TRY_AGAIN = 250 * MS


class OutputWriter:
    def __init__(
        self, record: OutputRecord, machines: Machines, threads: Threads, wake: Callable[[], None]
    ) -> None:
        self.record = record
        self._machines = machines
        self._threads = threads
        self._wake = wake
        self._lock = threads.lock()
        self._station: StationConfig | None = None
        self._serving: frozenset[str] = frozenset()
        self._written: object = None
        self._try_at = LONG_AGO
        self._finished: list[tuple[object, dict[Row, Entry], str | None]] = []

    def update(self, core: NodeCore, now: int) -> str | None:
        """Start a write if one is due. Return a problem that is new."""
        table = self._machines.table
        known = table.record_problem
        while self._finished:
            wanted, entries, table.record_problem = self._finished.pop()
            if table.record_problem is None:
                self._written = wanted
                for row, entry in entries.items():
                    row.output.is_recorded |= row.entry.place == entry.place
                self._wake()  # machines are waiting for this
            else:
                self._try_at = now + _TRY_AGAIN
        if core.station is not self._station:
            self._station = core.station
            self._serving = frozenset(core.station.nodes_serving(core.name))
        nodes = self._serving | core.unconfirmed_nodes
        wanted = (table.revision, nodes, self._names())
        if wanted != self._written and now >= self._try_at and self._lock.acquire(blocking=False):
            self._start(wanted, nodes)
        return table.record_problem if table.record_problem != known else None

    def add_nodes(self, nodes: Collection[str]) -> None:
        """Record the nodes that a new configuration needs. It waits for the disk."""
        with self._lock:
            self._serving |= frozenset(nodes)
            self.record.add_nodes(nodes)

    def finish(self, outputs: list[Entry], nodes: Collection[str]) -> None:
        """Record what a stop has left unconfirmed."""
        with self._lock:
            self.record.write(Recorded(outputs, sorted(nodes), self._names()))

    def _start(self, wanted: object, nodes: frozenset[str]) -> None:
        entries = {row: row.entry for row in self._machines.table.to_record()}
        recorded = Recorded(list(entries.values()), sorted(nodes), self._names())

        def write() -> None:
            problem = None
            try:
                self.record.write(recorded)
            except StateError as error:
                problem = f"cannot record its outputs: {error}"
            self._finished.append((wanted, entries, problem))
            self._lock.release()
            self._wake()

        try:
            self._threads.start("output writer", write)
        except RuntimeError:  # out of threads: a later turn tries again
            self._lock.release()

    def _names(self) -> dict[str, str]:
        return self._machines.names.answers
