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
    """A record was unreadable, and any point may have been in it."""

    reason: str
    host_boot: str | None
    latched: list[tuple[str, str]] = []
    """Each file and node that has since started in fallback for it."""


class Record(msgspec.Struct):
    latches: list[Latch]
    damage: Damage | None = None


def scope_of(file: Path | None, state: Path, disk: Disk = HOST_DISK) -> Scope:
    if file is None:
        return Scope("", disk.host_boot())
    return Scope(station_key(file, state, disk), disk.host_boot(), spelling_of(file))


def read_latches(state: Path, disk: Disk = HOST_DISK) -> Record:
    """Without what an earlier boot of the host has left."""
    path = _path(state)
    boot = disk.host_boot()
    try:
        found = read_record(path, _MAX_BYTES, disk)
        record = Record([]) if found is None else msgspec.convert(found, Record)
    except (ValueError, msgspec.ValidationError) as error:
        return Record([], Damage(f"a latch may have been lost: {path}: {error}", boot))
    record.latches = [each for each in record.latches if not is_other_boot(each.host_boot, boot)]
    if record.damage is not None and is_other_boot(record.damage.host_boot, boot):
        record.damage = None
    return record


@contextlib.contextmanager
def changing_latches(state: Path, disk: Disk = HOST_DISK) -> Iterator[Record]:
    """What the block makes of the record is written, with no other writer in between."""
    path = _path(state)
    lock_file = private_folder(state, path.parent.name, disk) / ".lock"
    with writing(state), disk.locked(lock_file):
        record = read_latches(state, disk)
        before = msgspec.to_builtins(record)
        yield record
        if (
            max(len(record.latches), len(record.damage.latched if record.damage else ()))
            > MAX_LATCHES
        ):
            raise StateError(
                f"{path} would hold over {MAX_LATCHES} latches. "
                "Give each station a state folder of its own"
            )
        if (after := msgspec.to_builtins(record)) != before:
            write_record(path, disk, **after)


def _path(state: Path) -> Path:
    return state / "latches" / "points.json"
