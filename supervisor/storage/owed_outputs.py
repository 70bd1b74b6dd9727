"""The outputs that a node must switch off at its next start, whatever its file then says (S3)."""

import contextlib
import hashlib
import os
import tomllib
from collections.abc import Iterable
from pathlib import Path

import msgspec
import tomli_w

from supervisor.config.loading import machine_from, parse
from supervisor.config.model import MachineConfig, StationConfig
from supervisor.config.reading import ConfigError
from supervisor.config.text import MAX_BYTES
from supervisor.storage.disk import Disk
from supervisor.storage.folder import (
    StateError,
    private_folder,
    read_record,
    write_record,
    writing,
)
from supervisor.storage.installed import read_installed
from supervisor.supervision.outputs import Owed, is_wired_alike
from transport.threads import Threads


class _Entry(msgspec.Struct):
    actor: str
    table: str
    may_be_on: bool


class _Record(msgspec.Struct):
    machines: list[_Entry]
    names: dict[str, str]
    """The name server's last answers, since it may be down just when a motor must be stopped."""


class OwedOutputs:
    """One record for each node and station file. It stands until a stop confirms them off."""

    def __init__(self, state: Path, node: str, file: str, disk: Disk, threads: Threads) -> None:
        self._disk, self._threads = disk, threads
        self._state, self._node = state, node
        digest = hashlib.sha256(os.fsencode(file)).hexdigest()[:12]
        self.path = state / "outputs" / f"{node}-{digest}.json"
        self.names: dict[str, str] = {}
        self.problems: list[str] = []
        self._lock = threads.lock()

    def read(self, station: StationConfig, *, was_unclean: bool) -> list[Owed]:
        """Before the node installs `station`."""
        try:
            found = read_record(self.path, 16 * MAX_BYTES, self._disk)
            record = found and msgspec.convert(found, _Record)
        except (ValueError, msgspec.ValidationError) as error:
            self.problems.append(f"cannot use {self.path}: {error}. See that no motor runs")
            record, was_unclean = None, True
        if not record:
            return self._of_last_run(station) if was_unclean else []
        self.names, owed = record.names, []
        for entry in record.machines:
            try:
                machine = machine_from(entry.actor, self._node, tomllib.loads(entry.table))
            except (ConfigError, ValueError) as error:
                self.problems.append(f"cannot switch off the former {entry.actor}: {error}")
            else:
                owed.append(Owed(machine, entry.may_be_on))
        return owed

    def write(self, owed: Iterable[Owed], names: dict[str, str]) -> None:
        with self._lock:
            self._write(owed, names)

    def write_aside(self, owed: Iterable[Owed], names: dict[str, str]) -> bool:
        """Returns at once: False if the last write is still under way."""

        def write() -> None:
            try:
                self._write(owed, names)
            except StateError as error:
                self.problems.append(str(error))
            finally:
                self._lock.release()

        if is_free := self._lock.acquire(blocking=False):
            self._threads.start("owed outputs", write)
        return is_free

    def remove(self) -> None:
        with self._lock, writing(self._state):
            self._disk.remove(self.path)

    def _write(self, owed: Iterable[Owed], names: dict[str, str]) -> None:
        entries = [_Entry(m.actor, tomli_w.dumps(m.table), may_be_on) for m, may_be_on in owed]
        with writing(self._state):
            if not entries:
                self._disk.remove(self.path)
                return
            private_folder(self._state, self.path.parent.name, self._disk)
            write_record(self.path, self._disk, **msgspec.to_builtins(_Record(entries, names)))

    def _of_last_run(self, station: StationConfig) -> list[Owed]:
        """An earlier release, or another file, kept no record for us. We take what concerns us."""
        installed, earlier = read_installed(self._state, self._node, self._disk), []
        for text in (installed.text, installed.previous) if installed else ():
            with contextlib.suppress(ConfigError):
                earlier += self._own(parse(text)) if text else []
        own = self._own(station)
        modules = {part.unit.line for m in own for part in m.modbus_parts}
        found: list[MachineConfig] = []
        for machine in earlier if installed else own:
            concerns_us = any(part.unit.line in modules for part in machine.modbus_parts) or any(
                is_wired_alike(machine, each) for each in own
            )
            if concerns_us and not any(is_wired_alike(machine, each) for each in found):
                found.append(machine)
        return [Owed(machine, may_be_on=True) for machine in found]

    def _own(self, station: StationConfig) -> list[MachineConfig]:
        return [m for m in station.machines if m.node == self._node and m.driver != "sim"]
