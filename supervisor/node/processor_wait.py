"""Finds out whether other programs keep a node from the processor.

A busy host seldom pauses a node once for a whole lease. It pauses it many times, and a point then
fails for an old sample. Only the kernel can tell that from a slow module or an overloaded node.
"""

import contextlib
import threading
from collections import deque
from pathlib import Path
from typing import NamedTuple

from actors.timing import Timing


class _Reading(NamedTuple):
    at: int
    waited: int


class ProcessorWait:
    def __init__(self, timing: Timing, now: int) -> None:
        self._timing = timing
        self._readings = deque([_Reading(now, 0)])

    def is_long(self, waited: int, now: int) -> bool:
        """Whether the total `waited` has lately grown by enough to be blamed for a failure."""
        readings = self._readings
        readings.append(_Reading(now, waited))
        while readings[1].at <= now - self._timing.wait_window:
            readings.popleft()
        return waited - readings[0].waited >= self._timing.long_wait


def watch_thread_wait() -> int:
    """Return how long the node's watch thread has waited for a processor, or 0 if that is unknown.

    That thread wakes often, and lasts. The dispatcher's is replaced when a pause holds up a turn.
    """
    for thread in threading.enumerate():
        if thread.name == "watch":
            with contextlib.suppress(OSError):
                figures = Path(f"/proc/self/task/{thread.native_id}/schedstat").read_bytes()
                return int(figures.split()[1]) // 1000
    return 0
