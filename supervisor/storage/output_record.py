"""The output record: what a node must switch off at its next start, whatever its file says (S3).

It alone says what may be on. A stop that has confirmed everything off removes it.
"""

import contextlib
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from supervisor.config.errors import ConfigError
from supervisor.config.loading import machine_from, parse
from supervisor.config.model import MachineConfig
from supervisor.config.text import MAX_BYTES
from supervisor.devices.lines import LineResolver
from supervisor.devices.places import Entry, places_of
from supervisor.storage.disk import HOST_DISK, Disk
from supervisor.storage.folder import StateError, private_folder, read_record, write_record, writing
from supervisor.storage.installed import read_installed
from supervisor.storage.node_record import AlreadyRunning, NodeRecord, first_release_crash
from supervisor.storage.simulation import simulation_of

VERSION = 2
_FOLDER = "outputs"
_MAX_BYTES = 16 * MAX_BYTES
_NAME_IN_VERSION_1 = re.compile(r"(.+)-[0-9a-f]{12}")


class Recorded(msgspec.Struct, frozen=True):
    """What a node's output record says may be on."""

    outputs: list[Entry] = []
    nodes: list[str] = []
    """Other nodes on which a motor of one of this node's points may be on."""
    names: dict[str, str] = {}
    """The name server's last answers, since it may be down at the next start."""


class _MachineInVersion1(msgspec.Struct):
    actor: str
    table: str
    may_be_on: bool


class _Version1(msgspec.Struct):
    machines: list[_MachineInVersion1]
    names: dict[str, str]


class OutputRecord:
    """Reads and writes one node's output record, and reads those of earlier releases."""

    def __init__(self, state: Path, node: str, disk: Disk = HOST_DISK) -> None:
        self._state = state
        self._node = node
        self._disk = disk
        self.path = state / _FOLDER / f"{node}.json"
        self.problems: list[str] = []
        """What `read` could not use."""

    def exists(self) -> bool:
        return bool(self._files()) or self._is_missing()

    def read(self) -> Recorded:
        """Return what is recorded. If a file is unreadable, every installed output is included."""
        self.problems = []
        parts = [self._read_file(path) for path in self._files()]
        if self.problems or (not parts and self._is_missing()):
            parts.append(self._installed())
        found = _joined(parts)
        return replace(found, nodes=[node for node in found.nodes if node != self._node])

    def write(self, recorded: Recorded) -> None:
        """Replace the record, and any that an earlier release has left."""
        with writing(self._state):
            if recorded.outputs or recorded.nodes:
                private_folder(self._state, _FOLDER, self._disk)
                fields = msgspec.to_builtins(recorded)
                write_record(self.path, self._disk, version=VERSION, **fields)
            for path in self._files():
                if path != self.path or not (recorded.outputs or recorded.nodes):
                    self._disk.remove(path)

    def add_nodes(self, nodes: Collection[str]) -> None:
        """Record other nodes, before a motor can run there."""
        if nodes and not set(nodes) <= set((recorded := self.read()).nodes):
            self.write(_joined([recorded, Recorded(nodes=list(nodes))]))

    def take_over(self, nodes: Collection[str]) -> list[str]:
        """Merge into this record those of stopped nodes that are not among `nodes`.

        An edit of the file may have renamed this node. Return what could not be used.
        """
        with writing(self._state):
            paths = self._disk.files(self.path.parent)
        names = {name for path in paths for name in _nodes_of(path)[-1:]}
        problems = []
        for name in sorted(names - {self._node, *nodes}):
            with contextlib.suppress(AlreadyRunning), contextlib.ExitStack() as stack:
                stack.callback(NodeRecord(self._state, name, disk=self._disk).leave)
                other = OutputRecord(self._state, name, self._disk)
                self.write(_joined([self.read(), other.read()]))
                other.write(Recorded())
                problems += self.problems + other.problems
        return problems

    def _files(self) -> list[Path]:
        try:
            paths = self._disk.files(self.path.parent)
        except OSError:  # its own file may still be read, and reading it says what is wrong
            return [self.path]
        return [path for path in paths if self._node in _nodes_of(path)]

    def _is_missing(self) -> bool:
        """True if the node may have crashed under the first release, which kept no record."""
        return first_release_crash(self._state, self._node, self._disk) is not None

    def _read_file(self, path: Path) -> Recorded:
        try:
            found: dict[str, Any] = read_record(path, _MAX_BYTES, self._disk, (1, VERSION)) or {}
            if found.get("version") == 1:
                return self._migrated(msgspec.convert(found, _Version1))
            # A node's own name may end as those of version 1 did.
            return msgspec.convert(found, Recorded) if path == self.path else Recorded()
        except (ValueError, StateError, msgspec.ValidationError) as error:
            self.problems.append(f"cannot use {path}: {error}. See that no motor runs")
            return Recorded()

    def _migrated(self, record: _Version1) -> Recorded:
        machines = []
        for each in filter(lambda each: each.may_be_on, record.machines):
            try:
                machines.append(machine_from(each.actor, self._node, tomllib.loads(each.table)))
            except (ConfigError, ValueError) as error:
                self.problems.append(f"cannot switch off the former {each.actor}: {error}")
        return Recorded(_entries(machines, record.names), [], record.names)

    def _installed(self) -> Recorded:
        """Return all that the installed station, and the one before it, give this node."""
        machines: list[MachineConfig] = []
        nodes: set[str] = set()
        with contextlib.suppress(StateError):
            installed = read_installed(self._state, self._node, self._disk)
            for text in filter(None, (installed.previous, installed.text) if installed else ()):
                with contextlib.suppress(ConfigError):
                    station = parse(text, simulation=simulation_of(self._state))
                    machines += [each for each in station.machines if each.node == self._node]
                    nodes = station.nodes_serving(self._node)
        return Recorded(_entries(machines, {}), sorted(nodes))


def recorded_nodes(state: Path) -> list[str]:
    """Return the nodes that may have left a record in this state folder."""
    paths = [*state.glob(f"{_FOLDER}/*.json"), *state.glob("nodes/*.json")]
    return sorted({_nodes_of(path)[-1] for path in paths})


def outputs_unconfirmed(state: Path, node: str, disk: Disk = HOST_DISK) -> bool:
    """True if the node's last run on this folder has not confirmed that its outputs are off."""
    record = OutputRecord(state, node, disk)
    try:
        return bool(record.read().outputs or record.problems)
    except StateError:
        return True


def _joined(parts: list[Recorded]) -> Recorded:
    return Recorded(
        list(dict.fromkeys(entry for part in parts for entry in part.outputs)),
        sorted({node for part in parts for node in part.nodes}),
        {host: address for part in parts for host, address in part.names.items()},
    )


def _nodes_of(path: Path) -> list[str]:
    """Return the nodes that a file of this name may belong to."""
    if path.suffix != ".json":
        return []
    old = _NAME_IN_VERSION_1.fullmatch(path.stem)
    return [path.stem, old[1]] if old else [path.stem]


def _entries(machines: list[MachineConfig], names: dict[str, str]) -> list[Entry]:
    resolver = LineResolver(names)
    return [
        Entry(machine.actor, place)
        for machine in machines
        for place in places_of(machine, resolver).values()
    ]
