"""`pointsman run`: every node as a child process, restarted when it dies."""

import functools
import os
import threading
import time
from pathlib import Path

from pointsman.errors import OperationError
from pointsman.operation.processes import KeptChild, RunOptions, on_stop_request
from pointsman.operation.stopping import stop_nodes
from pointsman.operation.systemd import notify
from supervisor.config.errors import ConfigError
from supervisor.config.model import StationConfig
from supervisor.storage.folder import StateError
from supervisor.storage.installed import installed_station
from supervisor.storage.node_record import running_at, running_pid
from supervisor.storage.output_record import outputs_unconfirmed
from supervisor.supervision.latch import StopCause


def run_all(station: StationConfig, options: RunOptions) -> None:
    """Run every node and the maintenance process until a stop is requested, then stop them."""
    state = options.state
    stop_requested = threading.Event()
    causes: list[StopCause] = []
    on_stop_request(stop_requested.set, causes.append)
    give_up = time.monotonic() + 1  # the nodes of a run that was just killed are still stopping
    for node in station.nodes:
        while running_at(state, node) is not None and not stop_requested.wait(0.02):
            if time.monotonic() > give_up:
                raise OperationError(
                    f"node {node} is already running, with the state folder {state}"
                )

    flags = _node_flags(options)
    kept: dict[str, KeptChild] = {}
    maintenance: list[KeptChild] = []
    started: set[str] = set()
    cause = StopCause.INTERNAL
    try:
        for node in station.nodes:
            start = functools.partial(options.start, "run", node, *flags)
            first = functools.partial(start, "--kept=first")
            again = functools.partial(start, "--kept=again")
            kept[node] = KeptChild(f"node {node}", first, again)
        _await_start(kept, state, stop_requested, started)
        # `demo --web` is the maintenance process itself.
        if station.maintenance.is_wanted and not os.environ.get("POINTSMAN_OWN_MAINTENANCE"):
            maintenance.append(options.keep_maintenance(station.maintenance.node))
        notify("READY=1")
        while not stop_requested.wait(0.05):
            notify("WATCHDOG=1")
            for node in [node for node in kept if _has_left(kept[node], state, node)]:
                kept.pop(node).child.stop()
            for each in (*kept.values(), *maintenance):
                each.restart_if_due()
        if StopCause.ORPHANED not in causes and StopCause.INTERNAL not in causes:
            # A node that `apply` has added is not ours to stop, so the points' nodes must ask it.
            has_all = _has_all_nodes(kept, state, station.maintenance.node)
            cause = StopCause.OPERATOR_ALL if has_all else StopCause.OPERATOR
    finally:
        notify("STOPPING=1")
        for each in maintenance:
            each.child.ask_to_stop_and_pause()
        try:
            confirmed = stop_nodes(station, options, kept, started, cause)
        finally:
            for each in maintenance:
                each.child.stop(3)
    if not confirmed:
        raise SystemExit(1)


def _node_flags(options: RunOptions) -> list[str]:
    wanted = {
        "--chaos": options.chaos,
        f"--capture={options.capture}": options.capture is not None,
        "--installed": options.installed,
        "--realtime": options.realtime,
    }
    return [flag for flag, is_wanted in wanted.items() if is_wanted]


def _await_start(
    kept: dict[str, KeptChild], state: Path, stop_requested: threading.Event, started: set[str]
) -> None:
    """Wait until each node is up or has ended, and add it to `started`.

    A node that cannot start at all, as on a port in use, has said why, and ends the run.
    """
    while (starting := kept.keys() - started) and not stop_requested.wait(0.02):
        for node in starting:
            child = kept[node].child
            code = child.exit_code()
            if code is not None and code > 0:
                raise SystemExit(code)
            if code is not None or running_pid(state, node) == child.pid:
                started.add(node)


def _has_all_nodes(kept: dict[str, KeptChild], state: Path, node: str) -> bool:
    """False if `apply` has added a node, or if what it has installed cannot be read."""
    try:
        return installed_station(state, node).nodes.keys() <= kept.keys()
    except (StateError, ConfigError):
        return False


def _has_left(kept: KeptChild, state: Path, node: str) -> bool:
    """True if the node has stopped with its outputs off because `apply` removed it."""
    if kept.child.exit_code() is None or outputs_unconfirmed(state, node):
        return False
    try:
        return node not in installed_station(state, node).nodes
    except (StateError, ConfigError):
        return False
