"""The record of when each of a node's points fell back. It is only shown, and decides nothing."""

from pathlib import Path

import msgspec

from supervisor.storage.folder import StateError, private_folder, read_record, write_record, writing
from supervisor.storage.latch import MAX_LATCHES
from supervisor.supervision.latch import Scope, Since

_FOLDER = "fallbacks"
_MAX_BYTES = 512 * MAX_LATCHES


class _Record(msgspec.Struct):
    file: str
    host_boot: str | None
    points: dict[str, Since]


def read_fallback_times(state: Path, node: str, scope: Scope) -> dict[str, Since]:
    """Return when each point fell back.

    The result is empty if the record is missing or damaged, or belongs to another station or
    another boot of the host.
    """
    try:
        found = read_record(state / _FOLDER / f"{node}.json", _MAX_BYTES)
        record = msgspec.convert(found, _Record)
    except (ValueError, msgspec.ValidationError, StateError):
        return {}
    return record.points if (record.file, record.host_boot) == (scope.file, scope.host_boot) else {}


def write_fallback_times(state: Path, node: str, scope: Scope, points: dict[str, Since]) -> None:
    record = _Record(scope.file, scope.host_boot, points)
    with writing(state):
        write_record(private_folder(state, _FOLDER) / f"{node}.json", **msgspec.to_builtins(record))
