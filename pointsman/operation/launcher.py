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
from supervisor.config.model import StationConfig
from supervisor.config.reading import ConfigError
from supervisor.storage.folder import StateError
from supervisor.storage.installed import installed_station
from supervisor.storage.node_record import running_at, running_pid
from supervisor.storage.output_record import outputs_unconfirmed
from supervisor.supervision.latch import StopCause


def run_all(station: StationConfig, options: RunOptions) -> None:
    state = options.state
    asked = threading.Event()
    told: list[StopCause] = []
    on_stop_request(asked.set, told.append)
    give_up = time.monotonic() + 1  # the nodes of a run that was just killed are still stopping
    for node in station.nodes:
        while running_at(state, node) is not None and not asked.wait(0.02):
            if time.monotonic() > give_up:
                raise OperationError(
                    f"node {node} is already running, with the state folder {state}"
                )

    flags = _node_flags(options)
    kept: dict[str, KeptChild] = {}
    extra: list[KeptChild] = []
    started: set[str] = set()
    cause = StopCause.INTERNAL
    try:
        for node in station.nodes:
            start = functools.partial(options.start, "run", node, *flags)
            first, again = (
                functools.partial(start, f"--kept={each}") for each in ("first", "again")
            )
            kept[node] = KeptChild(f"node {node}", first, again)
        _await_start(kept, state, asked, started)
        # `demo --web` is the maintenance process itself.
        if station.maintenance.is_wanted and not os.environ.get("POINTSMAN_OWN_MAINTENANCE"):
            extra.append(options.keep_maintenance(station.maintenance.node))
        notify("READY=1")
        while not asked.wait(0.05):
            notify("WATCHDOG=1")
            for node in [node for node in kept if _has_left(kept[node], state, node)]:
                kept.pop(node).child.stop()
            for each in (*kept.values(), *extra):
                each.tend()
        if StopCause.ORPHANED not in told and StopCause.INTERNAL not in told:
            # A node that `apply` has added is not ours to stop, so the points' nodes must ask it.
            has_all = _has_all_nodes(kept, state, station.maintenance.node)
            cause = StopCause.OPERATOR_ALL if has_all else StopCause.OPERATOR
    finally:
        notify("STOPPING=1")
        for each in extra:
            each.child.dismiss()
        try:
            confirmed = stop_nodes(station, options, kept, started, cause)
        finally:
            for each in extra:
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
    kept: dict[str, KeptChild], state: Path, asked: threading.Event, started: set[str]
) -> None:
    """A node that cannot start at all, as on a port in use, has said why: that ends the run."""
    while (starting := kept.keys() - started) and not asked.wait(0.02):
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
    """It has stopped because `apply` removed it."""
    if kept.child.exit_code() is None or outputs_unconfirmed(state, node):
        return False
    try:
        return node not in installed_station(state, node).nodes
    except (StateError, ConfigError):
        return False
