"""How much of the state folder's disk is free, and how much of it the nodes' records may need."""

import shutil
import sys
from pathlib import Path

from supervisor.config.model import StationConfig
from supervisor.storage.folder import writing

_SMALL_RECORDS = 1 << 20
_COPIES_OF_THE_FILE = 8
"""A node's record and its draft each hold three versions of the file, and one more is staged."""
_PER_MACHINE = 2048
"""Its outputs and its point's latch, in their records and in the drafts of those."""


def room_for_records(station: StationConfig) -> int:
    """Return the bytes that must stay free, so that every node can start, latch and `apply`."""
    files = _COPIES_OF_THE_FILE * len(station.nodes) * len(station.text.encode(errors="replace"))
    return _SMALL_RECORDS + files + _PER_MACHINE * len(station.machines)


def free_bytes(folder: Path) -> int:
    with writing(folder):
        usage = shutil.disk_usage(folder)
    return usage.free if usage.total else sys.maxsize  # ramfs, for one, has no size
