"""The configuration that a node runs, as kept in the state folder.

`apply` changes it without touching any host's file. So a node that starts takes what is installed,
unless its own file has been edited since. The record also keeps the last installed version that
the node's file agreed with, since an `apply` of that file must not undo what has come later.
"""

import contextlib
from pathlib import Path
from typing import NamedTuple

from supervisor.config.changes import describe_changes
from supervisor.config.errors import ConfigError
from supervisor.config.loading import load, parse, station_text
from supervisor.config.model import StationConfig, digest_of
from supervisor.config.text import MAX_BYTES, parse_tables
from supervisor.storage.disk import HOST_DISK, Disk
from supervisor.storage.folder import (
    StateError,
    private_folder,
    read_record,
    station_key,
    write_record,
    writing,
)
from supervisor.storage.node_record import running_at
from supervisor.storage.simulation import simulation_of


class Installed(NamedTuple):
    """The text of the station that a node runs, and the text that it ran before."""

    text: str
    previous: str | None
    file_digest: str
    """The digest that the node's own station file had when the text was installed."""


class Origin(NamedTuple):
    """How a node's own file relates to what is installed. Earlier releases stored neither field."""

    station: str | None = None
    """The key of the file's station."""
    base: str | None = None
    """The last installed text that the file agreed with. None if that is the present one."""


class InstalledRecord(NamedTuple):
    installed: Installed | None
    """None if the node has never run."""
    origin: Origin


class RunningStation(NamedTuple):
    node: str
    station: StationConfig


def read_installed(state: Path, node: str, disk: Disk = HOST_DISK) -> Installed | None:
    return read_with_origin(state, node, disk).installed


def read_with_origin(state: Path, node: str, disk: Disk = HOST_DISK) -> InstalledRecord:
    path = state / "config" / f"{node}.json"
    try:
        record = read_record(path, 24 * MAX_BYTES, disk)
        if record is None:
            return InstalledRecord(None, Origin())
        origin = Origin(record.get("station"), record.get("base"))
        if not all(isinstance(each, str | None) for each in origin):
            raise ValueError("it is damaged")
        text, previous, digest = (record.get(name) for name in Installed._fields)
        if not (
            isinstance(text, str) and isinstance(digest, str) and isinstance(previous, str | None)
        ):
            raise ValueError("it is damaged")
    except ValueError as error:
        raise StateError(f"cannot use {path}: {error}. Delete it to run the station file") from None
    return InstalledRecord(Installed(text, previous, digest), origin)


def install(
    state: Path, node: str, station: StationConfig, file: Path | None, disk: Disk = HOST_DISK
) -> None:
    """Record, in one step, that the node runs this station.

    Pass the node's own station `file` if its present text is no longer to count as an edit.
    """
    old, old_origin = read_with_origin(state, node, disk)
    digest = old.file_digest if old else station.digest
    key = old_origin.station
    base = old_origin.base or (old.text if old else station.text)
    if file is not None:
        key = station_key(file, state, disk)
        with contextlib.suppress(ConfigError):
            written = station_text(file, disk.read)
            digest = digest_of(written)
            if _agree(written, station.text):
                base = station.text
            elif old is not None and _agree(written, old.text):
                base = old.text
            elif old is not None and old_origin.station is None and digest == old.file_digest:
                base = written  # an earlier release has applied another text since
    previous = old and (old.previous if old.text == station.text else old.text)
    new = Installed(station.text, previous or None, digest)
    origin = Origin(key, None if base == station.text else base)
    if (new, origin) != (old, old_origin):
        with writing(state):
            path = private_folder(state, "config", disk) / f"{node}.json"
            write_record(path, disk, **new._asdict(), **origin._asdict())


def _agree(one: str, other: str) -> bool:
    """True if two station files differ in no more than comments and layout."""
    return one == other or parse_tables(one) == parse_tables(other)


def last_installed(file: Path, state: Path, node: str | None) -> StationConfig | None:
    """Return what this node, or else this host, last ran of the file's station, if anything."""
    key = station_key(file, state)
    texts = {}
    for each in _nodes_here(state) if node is None else [node]:
        installed, origin = read_with_origin(state, each)
        if installed is not None and origin.station in (None, key):
            texts[each] = installed.text
    if not texts:
        return None
    station = _parse(next(iter(texts.values())), file, state)
    # A removed node has an old version. The maintenance node has seen every one.
    text = texts.get(station.maintenance.node, station.text)
    return station if text == station.text else _parse(text, file, state)


def installed_station(
    state: Path, node: str, file: Path | None = None, disk: Disk = HOST_DISK
) -> StationConfig:
    """Return the station that the node last ran. Raises StateError if it has never run."""
    if (installed := read_installed(state, node, disk)) is None:
        raise StateError(f"node {node} has never run with the state folder {state}")
    return _parse(installed.text, file, state)


def _parse(text: str, file: Path | None, state: Path) -> StationConfig:
    return parse(text, folder_of(file), simulation_of(state))


def folder_of(file: Path | None) -> Path:
    """Return the folder from which relative paths start: that of this host's station file."""
    return file.absolute().parent if file else Path()


def _nodes_here(state: Path) -> list[str]:
    return sorted(path.stem for path in state.glob("config/*.json"))


def running_here(state: Path) -> list[str]:
    """Return the nodes that are running on this state folder."""
    return [node for node in _nodes_here(state) if running_at(state, node)]


def running_station(state: Path, file: Path | None = None) -> RunningStation | None:
    """Return a node that runs on this host and its station, or None if no node runs.

    The maintenance node is preferred, because a node that was started for the next `apply` is ahead
    of the others.
    """
    if not (running := running_here(state)):
        return None
    station = installed_station(state, running[0], file)
    if (node := station.maintenance.node) in running[1:]:
        return RunningStation(node, installed_station(state, node, file))
    return RunningStation(running[0], station)


def station_to_run(
    file: Path, state: Path, node: str | None, disk: Disk = HOST_DISK
) -> StationConfig:
    """Return the installed station, or the file's if the file has been edited since.

    It goes by the record of `node`, or else by that of the first node that has run on this host.
    """
    station = load(file, disk.read, simulation_of(state))
    nodes = [node] if node in station.nodes else list(station.nodes)
    installed = next(filter(None, (read_installed(state, each, disk) for each in nodes)), None)
    if (
        installed is None
        or installed.file_digest != station.digest
        or installed.text == station.text
    ):
        return station
    return _parse(installed.text, file, state)


def is_running_as_written(file: Path, state: Path) -> bool:
    """True if every node on this host runs the file's exact text. It parses no station."""
    with contextlib.suppress(ConfigError):
        records = [read_installed(state, node) for node in running_here(state)]
        return {each and each.text for each in records} == {station_text(file)}
    return False


def has_unapplied_edits(file: Path, state: Path) -> bool | None:
    """True if the file has edits that are not running.

    None if no node runs on this host. A file that only differs because `apply` has installed
    another text has no edits.
    """
    if is_running_as_written(file, state):
        return False
    if (running := running_station(state, file)) is None:
        return None
    node, station = running
    try:
        written = load(file, simulation=simulation_of(state))
    except ConfigError:
        return True
    installed = read_installed(state, node)
    is_edited = installed is not None and installed.file_digest != written.digest
    return is_edited and bool(describe_changes(station, written))
