"""A node's side of `apply`: stage, then install. Reading and writing are done off its thread."""

import dataclasses
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from actors.core import Note, Topic
from actors.drivers.failures import describe
from supervisor.config.changes import needing_restart
from supervisor.config.clashes import module_addresses, refuse_wiring_clashes
from supervisor.config.errors import ConfigError
from supervisor.config.loading import parse
from supervisor.config.model import StationConfig
from supervisor.config.text import MAX_BYTES
from supervisor.node.capacity import CapacityError
from supervisor.node.change_notes import Change, changes_noted_by
from supervisor.node.latch_writer import LatchWriter
from supervisor.node.membership import Admission, Membership
from supervisor.node.output_writer import OutputWriter
from supervisor.node.platform import Platform
from supervisor.node.ports import new_ports
from supervisor.node.requests import (
    CHUNK,
    Commit,
    Done,
    Recall,
    Refusal,
    Release,
    Reply,
    Stage,
    Text,
    Working,
)
from supervisor.storage import installed
from supervisor.storage.folder import StateError, private_folder, write_record, writing
from supervisor.storage.simulation import simulation_of
from supervisor.supervision.node_core import NodeCore
from transport.durations import SECOND, micros
from transport.link import LinkError
from transport.names import resolve_all

_RESERVED_FOR = 10 * SECOND
"""After a tool's last request. A tool that was killed holds the next one up for no longer."""
_WITHHELD_FOR = 60 * SECOND
"""Beyond the longest movement. By then the tool has given up, or has gone."""
_RETRY_AFTER = 5 * SECOND


class _Reservation(NamedTuple):
    tool: int
    until: int


class _Withheld(NamedTuple):
    """A station that is installed on disk, and that the node runs without some of its points."""

    station: StationConfig
    until: int


class _Staged(NamedTuple):
    """A station that has been checked, and what installing it needs."""

    station: StationConfig
    admission: Admission
    changes: list[Change]


class _Installed(NamedTuple):
    """A station that is on disk, and that the node's next turn puts into effect."""

    station: StationConfig
    admission: Admission


class _Job(NamedTuple):
    key: object
    replies: list[Reply]
    """Empty until its thread has finished."""


class _Download(NamedTuple):
    key: object
    data: bytes


class Installer:
    """Answers the requests of `apply`. A tool repeats one while the answer is `Working`."""

    def __init__(
        self,
        core: NodeCore,
        state: Path,
        file: Path | None,
        latches: LatchWriter,
        outputs: OutputWriter,
        membership: Membership,
        platform: Platform,
    ) -> None:
        self._platform = platform
        self._disk = platform.disk
        self._membership = membership
        self._core = core
        self._state = state
        self._file = file
        self._latches = latches
        self._outputs = outputs
        self._upload = b""
        self._staged: _Staged | None = None
        self._installed: _Installed | None = None
        self._job: _Job | None = None
        self._download: _Download | None = None
        self._reservation: _Reservation | None = None
        self._withheld: _Withheld | None = None

    def answer(self, request: Recall | Stage | Commit | Release) -> Reply:
        if isinstance(request, Recall):
            return self._recall(request)
        if isinstance(request, Commit):
            return self._commit(request)
        if isinstance(request, Release):
            if self._reservation is not None and self._reservation.tool == request.tool:
                self._reservation = None
            return Done()
        if request.replaces not in (None, self._core.station.digest):
            return Refusal(f"another apply has changed node {self._core.name} meanwhile")
        if not self._reserve(request.tool):
            return Working()
        if request.offset > len(self._upload) or request.offset > 2 * MAX_BYTES:
            return Refusal("the upload was disturbed, or is too large. Is another apply running?")
        upload = self._upload = self._upload[: request.offset] + request.data
        return self._work(upload, lambda: self._stage(upload)) if request.last else Done()

    def update(self, now: int) -> None:
        """Put into effect what is on disk, even if the tool has gone."""
        if self._installed is not None:
            station, admission = self._installed
            self._installed = None
            self._membership.follow(station, admission)
            self._core.install(station, now, self._latches.take_found(station))
        if (withheld := self._withheld) is not None and now >= withheld.until:
            reply = self._add_withheld(withheld.station)
            if isinstance(reply, Refusal):
                self._withheld = withheld._replace(until=now + _RETRY_AFTER)
        self._membership.update(now)
        self._latches.update(self._core)

    def _reserve(self, tool: int) -> bool:
        """Reserve the node for this tool. False while another has it, or is still installing."""
        now = self._platform.threads.now()
        held = self._reservation
        if held is not None and held.tool != tool and now < held.until:
            return False
        if self._installed is not None:
            return False
        self._reservation = _Reservation(tool, now + _RESERVED_FOR) if tool else None
        return True

    def _recall(self, request: Recall) -> Reply:
        key = (request.previous, self._core.station.digest)

        def read() -> Reply:
            record = installed.read_installed(self._state, self._core.name, self._disk)
            text = record and record.previous if request.previous else self._core.station.text
            if not text:
                return Refusal(f"node {self._core.name} has no previous configuration")
            self._download = _Download(key, zlib.compress(text.encode()))
            return Done()

        if self._download is None or self._download.key != key:
            reply = self._work(key, read)
            return Working() if isinstance(reply, Done) else reply
        data = self._download.data
        end = request.offset + CHUNK
        return Text(data[request.offset : end], more=end < len(data))

    def _stage(self, upload: bytes) -> Reply:
        old = self._core.station
        name = self._core.name
        text = zlib.decompressobj().decompress(upload, 4 * MAX_BYTES).decode()
        new = parse(text, installed.folder_of(self._file), simulation_of(self._state))
        if restart := needing_restart(old, new):
            return Refusal(f"node {name} must be restarted for this: {restart[0]}")
        self._platform.make_room(name, new, old)
        refuse_wiring_clashes(new, resolve_all(module_addresses(new)))
        for port in new_ports(old, new, name):
            self._platform.try_port(port)
        admission = self._membership.prepare(new)
        self._platform.prepare_links(new, name)
        changes = changes_noted_by(name, old, new)
        with writing(self._state):  # so a full disk is found now, and not half-way through
            folder = private_folder(self._state, "config", self._disk)
            write_record(folder / f"{name}.staged", self._disk, text=new.text)
        self._staged = _Staged(new, admission, changes)
        return Done()

    def _commit(self, request: Commit) -> Reply:
        name = self._core.name
        is_staged = self._staged is not None and self._staged.station.digest == request.digest
        if self._reservation and is_staged:
            self._reserve(self._reservation.tool)
        if self._core.station.digest == request.digest:
            return self._progress(request)
        if self._staged is None or not is_staged:
            return Refusal(f"node {name} has not staged this file. Was it restarted?")
        if self._installed is not None:
            return Working()

        staged, admission, changes = self._staged
        faults = self._core.faults()
        points = {key: each for key, each in staged.points.items() if key not in request.withheld}
        first = dataclasses.replace(staged, points=points) if request.withheld else staged
        longest = max((point.tmax for point in self._core.station.points.values()), default=0)
        until = self._platform.threads.now() + micros(longest) + _WITHHELD_FOR

        def write() -> Reply:
            self._disk.remove(self._state / "config" / f"{name}.staged")
            self._outputs.add_nodes(staged.nodes_serving(name))
            self._latches.enter(first, faults)
            installed.install(self._state, name, staged, self._file, self._disk)
            self._note_changes(changes, request.by)
            self._withheld = _Withheld(staged, until) if request.withheld else None
            self._installed = _Installed(first, admission)
            return Working()

        return self._work(request, write)

    def _note_changes(self, changes: list[Change], by: str) -> None:
        signature = f" (applied by {by})" if by else ""
        for source, text in changes:
            self._platform.log_writer.note(source, Note(Topic.CHANGE, text + signature))

    def _progress(self, request: Commit) -> Reply:
        """Answer a `Commit` of the station that the node has installed."""
        if (trouble := self._membership.trouble) is not None:
            return Refusal(f"node {self._core.name}: {trouble}")
        withheld = self._withheld
        if withheld is not None and not request.withheld:
            return self._add_withheld(withheld.station)
        if self._installed is not None or self._core.successions:
            return Working()
        # Another node on this folder would take a removed point's entry for a latch.
        return Done() if withheld is None or self._latches.has_settled() else Working()

    def _add_withheld(self, station: StationConfig) -> Reply:
        faults = self._core.faults()

        def write() -> Reply:
            self._outputs.add_nodes(station.nodes_serving(self._core.name))
            self._latches.enter(station, faults)
            self._installed = _Installed(station, Admission({}, None))
            self._withheld = None
            return Working()

        if self._installed is not None:
            return Working()
        return self._work(("withheld", station.digest), write)

    def _work(self, key: object, task: Callable[[], Reply]) -> Reply:
        """Run the task on a thread, and return `Working` until it has given its reply."""
        if self._job is not None:
            its_key, result = self._job
            if not result:
                return Working()
            self._job = None
            if its_key == key:
                return result[0]
        replies: list[Reply] = []

        def run() -> None:
            try:
                with self._platform.giving_way():
                    replies.append(task())
            except Exception as error:  # noqa: BLE001  # a refusal, and no harm to the points
                plain = isinstance(error, ConfigError | StateError | LinkError | CapacityError)
                replies.append(
                    Refusal(f"node {self._core.name}: {error if plain else describe(error)}")
                )

        try:
            self._platform.threads.start("installer", run)
        except RuntimeError as error:  # out of threads
            return Refusal(f"node {self._core.name}: {error}")
        self._job = _Job(key, replies)
        return Working()
