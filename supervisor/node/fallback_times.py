"""Gives the time of day at which each point fell back, and keeps it across the node's restarts."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from supervisor.storage.fallback_times import read_fallback_times, write_fallback_times
from supervisor.storage.folder import StateError
from supervisor.supervision.latch import Scope, Since
from supervisor.supervision.node_core import NodeCore
from transport.durations import SECOND

_LOOK_EVERY = 0.1
_LAST_WRITE_PATIENCE = 1.0


class _Known(NamedTuple):
    failed_at: int
    """On the node's clock. It tells one fallback of a point from the next."""
    since: Since


class FallbackTimes:
    def __init__(self, core: NodeCore, now: Callable[[], int]) -> None:
        """The points that `core` has in fallback already were latched before this start."""
        self._core = core
        self._now = now
        started = Since(time.time(), is_exact=False)
        self._known = {point: _Known(at, started) for point, at in core.failed_at.items()}
        self._latched = dict(core.failed_at)

    def since(self, point: str) -> Since | None:
        if (failed_at := self._core.failed_at.get(point)) is None:
            return None
        known = self._known.get(point)
        if known is None or known.failed_at != failed_at:
            age = (self._now() - failed_at) / SECOND
            known = self._known[point] = _Known(failed_at, Since(time.time() - age, is_exact=True))
        return known.since

    def restore(self, state: Path, scope: Scope) -> None:
        """Take the times that the last run has recorded for the points that are still latched."""
        for point, since in read_fallback_times(state, self._core.name, scope).items():
            if point in self._latched:
                self._known[point] = _Known(self._latched[point], since)

    @contextlib.contextmanager
    def recording(self, state: Path, scope: Scope) -> Iterator[None]:
        """Record each change on a thread of its own, so that the node never waits for the disk."""
        ended = threading.Event()
        thread = threading.Thread(
            target=self._record, args=(state, scope, ended), name="fallback times", daemon=True
        )
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join(_LAST_WRITE_PATIENCE)

    def _record(self, state: Path, scope: Scope, ended: threading.Event) -> None:
        written: Mapping[str, Since] | None = None
        is_last = False
        while not is_last:
            is_last = ended.wait(_LOOK_EVERY)
            points = self._core.failed_at.copy()
            times = {point: since for point in points if (since := self.since(point))}
            if times != written:
                with contextlib.suppress(StateError):  # the next look tries again
                    write_fallback_times(state, self._core.name, scope, times)
                    written = times
