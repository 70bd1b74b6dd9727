"""Finds what an `apply` would undo, because this host's file is older than what is installed.

Three versions count: the last installed one that the file agreed with, the one that is installed
now, and the new one. A change is undone if the new version has the old value again. What this
host has itself installed last, from the same file, is its own to undo.
"""

import contextlib
import shlex
from pathlib import Path
from typing import NamedTuple

from supervisor.config.changes import describe_changes
from supervisor.config.errors import ConfigError
from supervisor.config.loading import load, parse
from supervisor.config.model import StationConfig, digest_of
from supervisor.storage.folder import (
    StateError,
    private_folder,
    read_record,
    station_key,
    write_record,
    writing,
)
from supervisor.storage.installed import folder_of, read_with_origin, running_here
from supervisor.storage.simulation import simulation_of

_LAST_APPLY = "last.apply"


class _NewerVersion(NamedTuple):
    installed: str
    base: str
    """The last installed text that the file agreed with."""


def undone_by(new: StationConfig, file: Path, state: Path) -> list[str]:
    """Return the changes of `new` that take back what was installed since `file` was current."""
    undone: dict[str, None] = {}
    for installed, base in _newer_versions(file, state):
        running = parse(installed, folder_of(file), new.simulation)
        back = set(describe_changes(running, parse(base, folder_of(file), new.simulation)))
        undone |= dict.fromkeys(line for line in describe_changes(running, new) if line in back)
    return list(undone)


def is_up_to_date(file: Path, state: Path) -> bool:
    """True if nothing has been installed from elsewhere since `file` was current."""
    return not _newer_versions(file, state)


def note_applied(new: StationConfig, file: Path, state: Path) -> None:
    """Record that this host has installed `new` from `file`, so that it may later undo that."""
    with contextlib.suppress(StateError), writing(state):
        path = private_folder(state, "config") / _LAST_APPLY
        write_record(path, digest=new.digest, station=station_key(file, state))


def warning_of(undone: list[str], file: Path) -> str:
    """Say what would be undone, and how to get the installed file."""
    listed = "; ".join(undone[:5]) + ("; ..." if len(undone) > 5 else "")
    return (
        f"{file} is older than what is installed, and would undo later changes ({listed}). "
        f"`pointsman installed {shlex.quote(str(file))}` prints the installed file: "
        "make your edits in that"
    )


def advice_on_edits(file: Path, state: Path) -> str:
    """Say what to do with a file that has edits which are not applied."""
    with contextlib.suppress(ConfigError, StateError):  # `apply` will say what is wrong
        if undone := undone_by(load(file, simulation=simulation_of(state)), file, state):
            return warning_of(undone, file)
    return f"{file} has edits that are not applied. `pointsman apply` installs them"


def _newer_versions(file: Path, state: Path) -> list[_NewerVersion]:
    """Return each installed text that is newer than the file."""
    key = station_key(file, state)
    last = {}
    with contextlib.suppress(ValueError, StateError):  # a damaged record excuses nothing
        last = read_record(state / "config" / _LAST_APPLY) or {}
    records = [read_with_origin(state, node) for node in running_here(state)]
    # A file that no node was started with is judged by the files that they were started with.
    own = [record for record in records if record.origin.station == key]
    found = []
    for installed, origin in own or records:
        if installed is None or origin.base is None:
            continue
        is_from_here = last.get("digest") == digest_of(installed.text)
        if not is_from_here or (own and last.get("station") != key):
            found.append(_NewerVersion(installed.text, origin.base))
    return list(dict.fromkeys(found))
