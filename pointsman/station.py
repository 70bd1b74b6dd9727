"""A whole station in child processes, for tests and scripts."""

import contextlib
import os
import signal
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from types import TracebackType
from typing import Any, NamedTuple, Self

from pointsman.errors import OperationError, UsageError
from pointsman.interlocking.connection import Interlocking
from pointsman.interlocking.core import Observation
from pointsman.maintenance.wear_warnings import stored_wear, with_wear
from pointsman.operation.applying import Application
from pointsman.operation.exclusion import is_in_use, refuse_beside_real
from pointsman.operation.processes import ChildProcess
from pointsman.operation.relocation import Relocation
from pointsman.operation.remote import Remote, find_point
from pointsman.operation.simulating import begin_simulation, fitted
from supervisor.config.errors import show
from supervisor.config.loading import load, parse
from supervisor.config.model import Simulation, StationConfig
from supervisor.config.module_profiles import with_profile_files
from supervisor.config.reading import suggest
from supervisor.storage.folder import StateError, state_folder
from supervisor.storage.keys import create_missing
from supervisor.storage.node_record import running_pid
from supervisor.storage.simulation import simulated_folder
from transport.settings import Address

_POLL = 0.01
_START_PATIENCE = 30


class _AddedNode(NamedTuple):
    """A node that `apply` has started."""

    child: ChildProcess
    file: Path


class Station:
    """Runs a configuration as `pointsman run --chaos` does, for the length of a `with` block.

    `config` is a station file's path or text. State is kept in a temporary folder, unless `state`
    names one. `free_ports` moves every address that it or its interlockings listen on to a free
    loopback port. `simulate` runs it as `run --simulate` does.
    """

    def __init__(
        self,
        config: str | os.PathLike[str],
        *,
        state: str | os.PathLike[str] | None = None,
        free_ports: bool = False,
        simulate: bool = False,
    ) -> None:
        self._source = config if _is_text(config) else Path(config).absolute()
        self._free_ports = free_ports
        self._simulate = simulate
        # A simulation moves the addresses itself, and so leaves the text and its checksums alone.
        self._relocation = Relocation() if free_ports and not simulate else None
        self._config = self._read(self._source)
        self._chosen_state = None if state is None else Path(state).absolute()
        self._cleanup = contextlib.ExitStack()
        self._final_log: str | None = ""
        self._running: Remote | None = None
        self._interlockings: list[tuple[str, Interlocking]] = []
        self._added: dict[str, _AddedNode] = {}

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as cleanup:
            folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="pointsman-")))
            self._state = self._chosen_state or folder / "state"
            if self._simulate:
                self._begin_simulation()
            self._running = Remote(self._fitted(self._config), self._state)
            self._log = folder / "log"
            self._final_log = None
            self._child = self._start(self._file_for(self._source, self._config, "station"))
            cleanup.callback(self._stop)
            self._wait(self._is_up, _START_PATIENCE, lambda: "the station did not start")
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._cleanup.close()

    @property
    def log(self) -> str:
        """What the nodes have logged."""
        return self._log.read_text(errors="replace") if self._final_log is None else self._final_log

    def interlocking(
        self, point: str, *, _observer: Callable[[Observation], None] | None = None
    ) -> Interlocking:
        """Return a test interlocking that is connected to the point. It closes with the station."""
        interlocking = Interlocking(find_point(self._remote.station, point), _observer)
        self._interlockings.append((point, interlocking))
        self._cleanup.enter_context(interlocking).wait_connected()
        return interlocking

    def address(self, point: str, channel: int = 1) -> Address:
        """Return the host and port where the point's link listens."""
        return self._end_of_link(point, channel, "listen")

    def peer_address(self, point: str, channel: int = 1) -> Address:
        """Return where the point expects its interlocking to listen, on RaSTA or gRPC."""
        return self._end_of_link(point, channel, "peer", "connect")

    def status(self) -> dict[str, Any]:
        """Return the station's status, as `pointsman status --json` prints it."""
        return self._status_with_wear()

    def wait(self, point: str, *, timeout: float = 5.0, **expected: Any) -> dict[str, Any]:
        """Wait until the point's status has these values, and return it.

        For example: `wait("W1", state="FALLBACK_MODE")`. Raises OperationError after `timeout`
        seconds.
        """
        found: dict[str, Any] = {}

        def matches() -> bool:
            found.update(self._status_with_wear(point)["points"][point])
            if unknown := expected.keys() - found.keys():
                raise UsageError(f"a point has no {min(unknown)}. {suggest(min(unknown), found)}")
            return all(found[key] == value for key, value in expected.items())

        def failure_text() -> str:
            seen = {key: found[key] for key in (*expected, "reason")}
            return f"{point} has {seen} after {timeout} s, and not {expected}"

        self._wait(matches, timeout, failure_text)
        return found

    def reset(self, point: str) -> None:
        """Reset the point. When this returns, its test interlockings have lost the old link."""
        with contextlib.ExitStack() as stack:
            for name, interlocking in self._interlockings:
                if name == point:
                    stack.enter_context(interlocking.expecting_end())
            self._remote.reset(point)

    def apply(self, config: str | os.PathLike[str] | None = None) -> list[str]:
        """Install a station file's path or text, and return the names of the changed points.

        With no argument, it reads the station's own file again.
        """
        source = self._source if config is None else config
        old = self._remote.station
        new = self._fitted(self._read(source))
        added = [node for node in new.nodes if node not in old.nodes]
        try:
            if added:
                create_missing(self._state, new.nodes)
            for node in added:
                self._start_node(node, self._file_for(source, new, f"node {node}"))
            with contextlib.ExitStack() as stack:
                application = Application(Remote(new, self._state), stack, rollback=False)
                changed: list[str] = application.describe()["points"]
                application.stage()
                application.commit()
        except (OperationError, UsageError):
            for node in self._added.keys() & added:
                self._added.pop(node).child.stop()
            raise
        self._running = Remote(new, self._state)
        for name, interlocking in self._interlockings:
            if name in changed:
                interlocking.drop()  # or its `connected` might still be about the old link
        self._wait(self._is_up, _START_PATIENCE, lambda: "the station did not boot again")
        return changed

    def kill_node(self, node: str) -> None:
        """Kill a node with SIGKILL, and wait until it runs again with its points in fallback."""
        if node not in (nodes := self._remote.station.nodes):
            raise UsageError(f"unknown node {show(node)}. {suggest(node, nodes)}")
        if (pid := running_pid(self._state, node)) is None:
            raise OperationError(f"node {node} is not running")
        os.kill(pid, signal.SIGKILL)
        if node in self._added:
            self._start_node(node, self._added[node].file)
        self._wait(
            lambda: running_pid(self._state, node) not in (None, pid) and self._is_up(),
            _START_PATIENCE,
            lambda: f"node {node} did not start again",
        )

    def kill(self, actor: str, *, hang: bool = False) -> None:
        """Crash an actor, such as `W1/PM2`, or make it hang, as `pointsman kill` does."""
        self._remote.kill(actor, hang=hang)

    def fault(
        self,
        target: str,
        kind: str,
        value: str | float | bytes | None = None,
        *,
        telegram: str | None = None,
        times: int | None = None,
    ) -> None:
        """Give a machine or a point a fault, as `pointsman fault` does. `send` also takes bytes."""
        if isinstance(value, bytes | bytearray):
            value = value.hex()
        self._remote.fault(target, kind, None if value is None else str(value), telegram, times)

    @property
    def _remote(self) -> Remote:
        if self._running is None:
            raise UsageError("the station runs only inside its `with` block")
        return self._running

    def _status_with_wear(self, point: str | None = None) -> dict[str, Any]:
        status = self._remote.status(point)
        try:
            wear = stored_wear(self._remote.station, self._state)
        except StateError:  # the station's log says why
            return status
        points = {name: with_wear(name, each, wear) for name, each in status["points"].items()}
        return status | {"points": points}

    def _read(self, source: str | os.PathLike[str]) -> StationConfig:
        folder = _folder_of(source)
        simulation = Simulation() if self._simulate else None
        if _is_text(source):
            station = parse(with_profile_files(str(source), folder), folder, simulation)
        else:
            station = load(Path(source), simulation=simulation)
        if self._relocation is None:
            return station
        return parse(self._relocation.of(station.text, folder), folder)

    def _begin_simulation(self) -> None:
        self._state = simulated_folder(self._state)
        refuse_beside_real(self._state)
        if isinstance(self._source, Path) and not self._free_ports:  # it would take the real ports
            refuse_beside_real(state_folder(self._source))
        if is_in_use(self._state):
            raise OperationError(f"a simulation is already running, with the folder {self._state}")
        begin_simulation(self._state, _folder_of(self._source))

    def _fitted(self, station: StationConfig) -> StationConfig:
        return fitted(station, self._state, free_ports=self._free_ports)

    def _file_for(self, source: str | os.PathLike[str], station: StationConfig, name: str) -> Path:
        """Return the path of a file with the station's text, and write one if there is none."""
        if self._relocation is None and not _is_text(source):
            return Path(source).absolute()
        path = self._log.with_name(f"{name}.toml")
        path.write_text(station.text, encoding="utf-8")
        return path

    def _start(self, file: Path, *options: str) -> ChildProcess:
        with self._log.open("ab") as log:
            return ChildProcess(["run", str(file), "--chaos", *options], self._state, log)

    def _start_node(self, node: str, file: Path) -> None:
        if node in self._added:
            self._added[node].child.stop()
        self._wait(
            lambda: not running_pid(self._state, node),
            _START_PATIENCE,
            lambda: f"node {node} is still running",
        )
        child = self._start(file, f"--node={node}")
        self._added[node] = _AddedNode(child, file)
        self._wait(
            lambda: running_pid(self._state, node) == child.pid or child.exit_code() is not None,
            _START_PATIENCE,
            lambda: f"node {node} did not start",
        )
        if child.exit_code() is not None:
            raise OperationError(f"node {node} did not start: {self._last_log_line()}")

    def _end_of_link(self, point: str, channel: int, *keys: str) -> Address:
        sci = find_point(self._remote.station, point).sci
        channels = getattr(sci, "channels", [sci])
        if not 1 <= channel <= len(channels):
            raise UsageError(f"{point} has channels 1 to {len(channels)}, and not {channel}")
        for key in keys:
            if isinstance(address := getattr(channels[channel - 1], key, None), Address):
                return address.reachable()
        other = "peer_address" if "listen" in keys else "address"
        raise UsageError(f"{point} has no such address on its link ({sci}). Use `{other}`")

    def _last_log_line(self) -> str:
        return self.log.strip().rpartition("\n")[2].removeprefix("pointsman: ")

    def _is_up(self) -> bool:
        try:
            status = self._remote.status()
        except OperationError:
            return False
        nodes = status["nodes"].values()
        points = status["points"].values()
        all_run = all(node["running"] for node in nodes)
        return all_run and not any(_is_starting(point) for point in points)

    def _wait(
        self, done: Callable[[], bool], timeout: float, failure_text: Callable[[], str]
    ) -> None:
        give_up = time.monotonic() + timeout
        while not done():
            if self._child.exit_code() is not None:
                raise OperationError(f"the station has stopped: {self._last_log_line()}")
            if time.monotonic() > give_up:
                raise OperationError(failure_text())
            time.sleep(_POLL)

    def _stop(self) -> None:
        self._child.stop()
        while self._added:
            _, added = self._added.popitem()
            added.child.stop()
        self._interlockings.clear()
        self._final_log = self.log
        self._running = None


def _is_text(config: str | os.PathLike[str]) -> bool:
    """True if `config` is a station file's text, which has several lines, and not its path."""
    return isinstance(config, str) and "\n" in config


def _folder_of(config: str | os.PathLike[str]) -> Path:
    """Return the folder from which the paths in a station file count."""
    return Path.cwd() if _is_text(config) else Path(config).absolute().parent


def _is_starting(point: dict[str, Any]) -> bool:
    """True while a point waits for its own actors or its link to start.

    A point that waits for a device does not count, because it may wait for ever.
    """
    if point["state"] == "INITIALISING":
        return bool(point["connection"] == "NOT_READY")
    reason = point["reason"]
    return point["state"] == "BOOTING" and (not reason or reason.endswith(("starting", "missing")))
