"""The configuration that a node runs, as kept in the state folder.

`apply` changes it without touching any host's file. So a node that starts takes what is installed,
unless its own file has been edited since.
"""

import contextlib
from pathlib import Path
from typing import NamedTuple

from supervisor.config.changes import describe_changes
from supervisor.config.loading import load, parse, station_text
from supervisor.config.model import StationConfig, digest_of
from supervisor.config.reading import ConfigError
from supervisor.config.text import MAX_BYTES
from supervisor.storage.disk import HOST_DISK, Disk
from supervisor.storage.folder import StateError, private_folder, read_record, write_record, writing
from supervisor.storage.node_record import running_at


class Installed(NamedTuple):
    text: str
    previous: str | None
    file_digest: str
    """Of the node's own file, at that time."""


def read_installed(state: Path, node: str, disk: Disk = HOST_DISK) -> Installed | None:
    path = state / "config" / f"{node}.json"
    try:
        record = read_record(path, 16 * MAX_BYTES, disk)
        if record is None:
            return None
        text, previous, digest = (record.get(name) for name in Installed._fields)
        if not (
            isinstance(text, str) and isinstance(digest, str) and isinstance(previous, str | None)
        ):
            raise ValueError("it is damaged")
    except ValueError as error:
        raise StateError(f"cannot use {path}: {error}. Delete it to run the station file") from None
    return Installed(text, previous, digest)


def install(
    state: Path, node: str, station: StationConfig, file: Path | None, disk: Disk = HOST_DISK
) -> None:
    """Atomically. `file` is the node's own, if its present text is to count as dealt with."""
    old = read_installed(state, node, disk)
    digest = old.file_digest if old else station.digest
    if file is not None:
        with contextlib.suppress(ConfigError):
            digest = digest_of(station_text(file, disk.read))
    previous = old and (old.previous if old.text == station.text else old.text)
    if (new := Installed(station.text, previous or None, digest)) != old:
        with writing(state):
            write_record(
                private_folder(state, "config", disk) / f"{node}.json", disk, **new._asdict()
            )


def installed_station(
    state: Path, node: str, file: Path | None = None, disk: Disk = HOST_DISK
) -> StationConfig:
    if (installed := read_installed(state, node, disk)) is None:
        raise StateError(f"node {node} has never run with the state folder {state}")
    return parse(installed.text, folder_of(file))


def folder_of(file: Path | None) -> Path:
    """Each host counts paths from its own station file."""
    return file.absolute().parent if file else Path()


def running_here(state: Path) -> list[str]:
    nodes = sorted(path.stem for path in state.glob("config/*.json"))
    return [node for node in nodes if running_at(state, node)]


def running_station(state: Path, file: Path | None = None) -> tuple[str, StationConfig] | None:
    """A node that runs on this host, and what it runs.

    A node that was started for the next `apply` is ahead of the others, so it is asked last.
    """
    if not (running := running_here(state)):
        return None
    station = installed_station(state, running[0], file)
    if (node := station.maintenance.node) in running[1:]:
        return node, installed_station(state, node, file)
    return running[0], station


def station_to_run(
    file: Path, state: Path, node: str | None, disk: Disk = HOST_DISK
) -> StationConfig:
    """For a node, or else for the first one that has run on this host."""
    station = load(file, disk.read)
    nodes = [node] if node in station.nodes else list(station.nodes)
    installed = next(filter(None, (read_installed(state, each, disk) for each in nodes)), None)
    if (
        installed is None
        or installed.file_digest != station.digest
        or installed.text == station.text
    ):
        return station
    return parse(installed.text, folder_of(file))


def is_running_as_written(file: Path, state: Path) -> bool:
    """Every node on this host runs this very text. Unlike the rest, it parses no station."""
    with contextlib.suppress(ConfigError):
        records = [read_installed(state, node) for node in running_here(state)]
        return {each and each.text for each in records} == {station_text(file)}
    return False


def has_unapplied_edits(file: Path, state: Path) -> bool | None:
    """None if no node runs on this host. A file that `apply` has overtaken has no edits."""
    if is_running_as_written(file, state):
        return False
    if (running := running_station(state, file)) is None:
        return None
    node, station = running
    try:
        written = load(file)
    except ConfigError:
        return True
    installed = read_installed(state, node)
    is_edited = installed is not None and installed.file_digest != written.digest
    return is_edited and bool(describe_changes(station, written))
