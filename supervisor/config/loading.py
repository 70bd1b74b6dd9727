"""Reads a station file, and returns a checked station (R16) or raises all of its mistakes."""

import dataclasses
import re
from pathlib import Path
from typing import Any

from supervisor.config.clashes import note_clashes
from supervisor.config.defaults import origin_of, written_out
from supervisor.config.errors import ConfigError, Key, Mistakes, fail, show
from supervisor.config.lines import lines_of
from supervisor.config.machines import Drivers, read_machine
from supervisor.config.managers import MAX_MANAGERS, Managers
from supervisor.config.misplaced import with_right_place
from supervisor.config.model import MachineConfig, Simulation, StationConfig
from supervisor.config.module_profiles import Unreadable, read_profile_files, with_profile_files
from supervisor.config.points import PointReader, check_identifier, check_limit
from supervisor.config.reading import choice, read, read_values
from supervisor.config.simulation import simulated
from supervisor.config.tables import MAX_NODES, MAX_POINTS, VERSION, NodeTable, StationTable
from supervisor.config.text import ReadBytes, parse_tables, read_bytes, read_text
from transport.settings import Address

_SHARED_TABLES = frozenset({"nodes", "points", "profiles", "defaults", "modules", "managers"})
"""If one of these is misspelt or is no table, any point could seem wrong, so none is read."""


def station_text(path: Path, read_file: ReadBytes = read_bytes) -> str:
    """Return the file's text, with the profiles that it names by path appended.

    Nothing that works from this text needs the profiles' files.
    """
    return with_profile_files(read_text(path, read_file), path.parent)


def load(
    path: Path, read_file: ReadBytes = read_bytes, simulation: Simulation | None = None
) -> StationConfig:
    """Read and check a station file. Raises ConfigError with every mistake and its line."""
    written = ""
    try:
        written = read_text(path, read_file)
        text, unreadable = read_profile_files(written, path.parent)
        return _station(text, path.absolute().parent, simulation, unreadable)
    except ConfigError as error:
        raise as_written(error, written).in_file(path) from None


def parse(text: str, folder: Path = Path(), simulation: Simulation | None = None) -> StationConfig:
    """Check the text of a station file, and return the station.

    Relative paths start from `folder`. With a `simulation`, the station is returned as simulated.
    """
    try:
        return _station(text, folder, simulation, {})
    except ConfigError as error:
        raise as_written(error, text) from None


def as_written(error: ConfigError, text: str) -> ConfigError:
    """Return the error with each mistake at the key and the line where `text` has its value."""
    if not error.mistakes:
        return error
    tables = parse_tables(text)
    placed = Mistakes(lambda key: origin_of(tables, key))
    for mistake in error.mistakes:
        placed.add(mistake)
    mistakes = placed.causes()
    lines = lines_of(text, [each.key for each in mistakes])
    return ConfigError.of(
        (dataclasses.replace(with_right_place(each), line=lines[each.key]) for each in mistakes),
        has_more=error.has_more,
    )


def machine_from(actor: str, node: str, table: dict[str, Any]) -> MachineConfig:
    """Return a machine from its table alone, as an old output record has stored it."""
    point, _, name = actor.rpartition("/")
    return read_machine(point, name, table | {"node": node}, node, [node], {}, Drivers())


def _station(
    text: str, folder: Path, simulation: Simulation | None, unreadable: dict[str, Unreadable]
) -> StationConfig:
    tables = parse_tables(text)
    if tables.get("version", VERSION) != VERSION:
        fail(("version",), f"is {show(tables['version'])}, and this release reads {VERSION}")
    mistakes = Mistakes(lambda key: origin_of(tables, key))
    values = read_values(StationTable, tables, (), mistakes)
    top = StationTable(**values.good)
    if values.doubtful & _SHARED_TABLES or not _is_within_limits(top, mistakes):
        mistakes.raise_any()
    managers = Managers(top.managers, mistakes)
    # The station's own values are checked even where every point overrides them.
    if top.im is not None:
        mistakes.attempt(managers.named, top.im, ("im",))
    if top.interlocking is not None:
        mistakes.attempt(check_identifier, top.interlocking, ("interlocking",))
    nodes: dict[str, Address | None] = {} if top.nodes else {"main": None}
    doubtful_nodes = set()
    for name, table in top.nodes.items():
        before = mistakes.count
        nodes[name] = mistakes.attempt(_node, name, table, is_alone=len(top.nodes) == 1)
        if mistakes.count > before:
            doubtful_nodes.add(name)
    if not top.points:
        mistakes.note(("points",), "the station has no point. Add one, as in [points.W1]")
    reader = PointReader(
        top=dataclasses.replace(top, profiles=top.profiles | unreadable),
        doubtful=values.doubtful & {"im", "interlocking", "baseline"},
        nodes=list(nodes),
        doubtful_nodes=doubtful_nodes,
        managers=managers,
        folder=folder,
        drivers=Drivers(are_needed=simulation is None),
        mistakes=mistakes,
    )
    points = {
        name: point
        for name, table in written_out(tables, mistakes).get("points", {}).items()
        if (point := mistakes.attempt(reader.point, name, table))
    }
    key = ("maintenance", "node")
    host = mistakes.attempt(choice, top.maintenance.node or next(iter(nodes)), nodes, key, "node")
    if host is None or host in doubtful_nodes:
        maintenance = StationTable().maintenance
    else:
        maintenance = dataclasses.replace(top.maintenance, node=host)
    station = StationConfig(
        nodes=nodes, points=points, supervision=top.supervision, maintenance=maintenance, text=text
    )
    note_clashes(station, mistakes)
    mistakes.raise_any()
    return station if simulation is None else simulated(station, simulation)


def _is_within_limits(top: StationTable, mistakes: Mistakes) -> bool:
    before = mistakes.count
    mistakes.attempt(check_limit, top.nodes, MAX_NODES, ("nodes",))
    mistakes.attempt(check_limit, top.points, MAX_POINTS, ("points",))
    mistakes.attempt(check_limit, top.managers, MAX_MANAGERS, ("managers",))
    return mistakes.count == before


def _node(name: str, table: Any, *, is_alone: bool) -> Address | None:
    key: Key = ("nodes", name)
    if not re.fullmatch(r"\w[\w .-]{0,31}", name):
        fail(key, "a node's name is 1 to 32 letters, digits, spaces, dots and dashes")
    address = read(NodeTable, table, key).address
    if not is_alone and (address is None or address.is_wildcard):
        fail((*key, "address"), 'must be where other nodes reach it, such as "10.0.0.2:7400"')
    return address
