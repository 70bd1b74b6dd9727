"""`pointsman run --node`: one node in this process."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from pathlib import Path

from actors.core import Note, Topic
from pointsman.errors import OperationError
from pointsman.operation.processes import RunOptions, on_stop_request
from pointsman.operation.systemd import notify
from supervisor.config.errors import ConfigError
from supervisor.config.loading import station_text
from supervisor.config.model import StationConfig, digest_of
from supervisor.config.warnings import warnings
from supervisor.node.link_faults import MakeLinkFaults
from supervisor.node.live_platform import LivePlatform
from supervisor.node.node import Node
from supervisor.node.processor_wait import ProcessorWait, watch_thread_wait
from supervisor.node.realtime import RealtimeRefused, RealtimeThreads, is_realtime, stop_inheritance
from supervisor.node.scheduling import freeze_present_objects
from supervisor.node.start import NodeOptions, prepare_node, start_node
from supervisor.storage.latch import scope_of
from supervisor.supervision.latch import StopCause
from transport import clock
from transport.links.capture import Capture

_STOP_PATIENCE = 8.0
_PAUSE_REMEDY = "on a busy host, use `run --realtime`"


def run_node(
    station: StationConfig, name: str, options: RunOptions, link_faults: MakeLinkFaults | None
) -> None:
    with contextlib.ExitStack() as stack:
        if options.capture is not None:
            try:
                stack.callback(Capture(options.capture).close)
            except OSError as error:
                raise OperationError(
                    f"cannot capture to {options.capture}: {error.strerror}"
                ) from None
        _run(station, name, options, link_faults, stack)


def _run(
    station: StationConfig,
    name: str,
    options: RunOptions,
    link_faults: MakeLinkFaults | None,
    stack: contextlib.ExitStack,
) -> None:
    stop_requested = threading.Event()
    causes: list[StopCause] = []
    on_stop_request(stop_requested.set, causes.append)
    opening_notes = list(_opening_notes(station, name, options))
    freeze_present_objects()
    resumed = options.kept == "again" or options.installed
    node_options = NodeOptions(name, options.state, options.config, options.chaos, resumed)
    realtime = RealtimeThreads() if options.realtime else None
    node = prepare_node(station, node_options, LivePlatform(options.state, realtime), link_faults)
    scope = scope_of(options.config, options.state)
    node.parts.requests.fallback_times.restore(options.state, scope)
    for note in opening_notes:
        node.note(note.topic, note.text)
    if realtime is not None:
        _begin_realtime(realtime, node)
        stack.callback(realtime.end)
    if not is_realtime():
        node.core.pauses.remedy = _PAUSE_REMEDY
    start_node(node, alive=lambda: notify("WATCHDOG=1"))
    cause = StopCause.INTERNAL
    try:
        stack.enter_context(node.parts.requests.fallback_times.recording(options.state, scope))
        stop_inheritance()  # this thread starts the maintenance process
        _serve(station, node, options, stack, stop_requested)
        if causes:  # S5: killing `run` clears no latch
            cause = causes[0]
        elif options.kept is None:  # nor does a signal to a node that `run` will start again
            cause = StopCause.OPERATOR
    finally:
        node.stop(cause)
        has_stopped = node.stopped.wait(_STOP_PATIENCE)
    if not has_stopped:
        raise OperationError(f"node {name} did not stop within {_STOP_PATIENCE:g} s")
    if node.failure is not None:
        raise OperationError(node.failure)


def _begin_realtime(threads: RealtimeThreads, node: Node) -> None:
    warn = functools.partial(node.note, Topic.FAULT)
    try:
        threads.begin(node.core.timing.lease, warn)
    except RealtimeRefused as refusal:
        warn(str(refusal))
    else:
        node.note(Topic.STATE, "has real-time scheduling")


def _serve(
    station: StationConfig,
    node: Node,
    options: RunOptions,
    stack: contextlib.ExitStack,
    stop_requested: threading.Event,
) -> None:
    """Wait until the node stops or is asked to, and keep the maintenance process running."""
    name = node.name
    notify("READY=1")
    kept = None
    if options.kept is None and station.maintenance.is_wanted and station.maintenance.node == name:
        kept = options.keep_maintenance(name, "--alone")
        stack.callback(lambda: kept.child.stop(3))
    most_actors = 0
    wait = ProcessorWait(node.core.timing, clock.now())
    while not node.stopped.is_set() and not stop_requested.wait(0.1):
        node.core.pauses.are_frequent = wait.is_long(watch_thread_wait(), clock.now())
        if len(node.parts.actors.running) > most_actors:
            most_actors = len(node.parts.actors.running)
            freeze_present_objects()
        if kept is not None:
            kept.restart_if_due()
    if kept is not None:
        kept.child.ask_to_stop_and_pause()
    notify("STOPPING=1")


def _is_written(station: StationConfig, file: Path) -> bool:
    try:
        return digest_of(station_text(file)) == station.digest
    except ConfigError:
        return False


def _opening_notes(station: StationConfig, node: str, options: RunOptions) -> Iterator[Note]:
    faults = "; faults may be injected" if options.chaos else ""
    count = sum(node in point.placement.values() for point in station.points.values())
    yield Note(Topic.STATE, f"running {count} of {len(station.points)} points{faults}")
    if station.simulation is not None:
        reach = "other hosts may reach it" if station.simulation.exposed else "it stays on loopback"
        yield Note(Topic.FAULT, f"SIMULATED: no position is real, and {reach}")
    if options.kept != "again" and not _is_written(station, options.config):
        remedy = "apply" if options.installed else "edit"
        text = f"runs what `apply` installed, and not {options.config}"
        yield Note(Topic.FAULT, f"{text}: {remedy} that to have it count")
    for warning in warnings(station):
        yield Note(Topic.FAULT, warning)
