"""The latches on disk: one record for all stations and nodes of a state folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import msgspec

from supervisor.storage.disk import HOST_DISK, Disk
from supervisor.storage.folder import (
    StateError,
    private_folder,
    read_record,
    spelling_of,
    station_key,
    write_record,
    writing,
)
from supervisor.supervision.latch import Latch, Scope, is_other_boot

MAX_LATCHES = 20_000
_MAX_BYTES = 8192 * MAX_LATCHES


class Damage(msgspec.Struct):
    """Notes that the latch record was unreadable, so any point may have been in fallback."""

    reason: str
    host_boot: str | None
    latched: list[tuple[str, str]] = []
    """The station's key and the name of each node that has since started in fallback for it."""


class LatchRecord(msgspec.Struct):
    latches: list[Latch]
    damage: Damage | None = None


def scope_of(file: Path | None, state: Path, disk: Disk = HOST_DISK) -> Scope:
    """Return the station and the boot of the host to which a node's latches belong."""
    if file is None:
        return Scope("", disk.host_boot())
    return Scope(station_key(file, state, disk), disk.host_boot(), spelling_of(file))


def read_latches(state: Path, disk: Disk = HOST_DISK) -> LatchRecord:
    """Return the latch record, without what an earlier boot of the host has left in it."""
    path = _path(state)
    boot = disk.host_boot()
    try:
        found = read_record(path, _MAX_BYTES, disk)
        record = LatchRecord([]) if found is None else msgspec.convert(found, LatchRecord)
    except (ValueError, msgspec.ValidationError) as error:
        return LatchRecord([], Damage(f"a latch may have been lost: {path}: {error}", boot))
    record.latches = [each for each in record.latches if not is_other_boot(each.host_boot, boot)]
    if record.damage is not None and is_other_boot(record.damage.host_boot, boot):
        record.damage = None
    return record


@contextlib.contextmanager
def changing_latches(state: Path, disk: Disk = HOST_DISK) -> Iterator[LatchRecord]:
    """Yield the latch record under a lock, and write it back if the block has changed it."""
    path = _path(state)
    lock_file = private_folder(state, path.parent.name, disk) / ".lock"
    with writing(state), disk.locked(lock_file):
        record = read_latches(state, disk)
        before = msgspec.to_builtins(record)
        yield record
        latched_nodes = record.damage.latched if record.damage else []
        if max(len(record.latches), len(latched_nodes)) > MAX_LATCHES:
            raise StateError(
                f"{path} would hold over {MAX_LATCHES} latches. "
                "Give each station a state folder of its own"
            )
        if (after := msgspec.to_builtins(record)) != before:
            write_record(path, disk, **after)


def _path(state: Path) -> Path:
    return state / "latches" / "points.json"
