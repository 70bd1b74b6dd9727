"""`pointsman run`: every node as a child process, restarted when it dies."""

import functools
import os
import threading
import time
from pathlib import Path

from pointsman.errors import OperationError
from pointsman.processes import Kept, RunOptions, on_stop_request
from pointsman.systemd import notify
from supervisor.config.model import StationConfig
from supervisor.tenancy import running_at, running_pid


def run_all(station: StationConfig, options: RunOptions) -> None:
    state = options.state
    asked = threading.Event()
    on_stop_request(asked.set)
    give_up = time.monotonic() + 1  # the nodes of a run that was just killed are still stopping
    for node in station.nodes:
        while running_at(state, node) is not None and not asked.wait(0.02):
            if time.monotonic() > give_up:
                raise OperationError(
                    f"node {node} is already running, with the state folder {state}"
                )

    flags = ["--chaos"] * options.chaos + [f"--capture={options.capture}"] * bool(options.capture)
    kept: dict[str, Kept] = {}
    extra: list[Kept] = []
    try:
        for node in station.nodes:
            start = functools.partial(options.start, "run", node, *flags)
            first, again = (
                functools.partial(start, f"--kept={each}") for each in ("first", "again")
            )
            kept[node] = Kept(f"node {node}", first, again)
        _await_start(kept, state, asked)
        # `demo --web` is the maintenance process itself.
        if station.maintenance.is_wanted and not os.environ.get("POINTSMAN_OWN_MAINTENANCE"):
            extra.append(options.keep_maintenance(station.maintenance.node))
        notify("READY=1")
        while not asked.wait(0.05):
            notify("WATCHDOG=1")
            for each in (*kept.values(), *extra):
                each.tend()
    finally:
        notify("STOPPING=1")
        for each in extra:
            each.child.dismiss()
        # The points' own nodes first, or they would take the others' leaving for a failure.
        codes = []
        homes = {point.node for point in station.points.values()}
        for names in (kept.keys() & homes, kept.keys() - homes):
            for name in names:
                kept[name].child.ask_to_stop()
            codes += [kept[name].child.stop() for name in names]
        for each in extra:
            each.child.stop(3)
    if any(code > 0 for code in codes):  # that node has said why
        raise SystemExit(1)


def _await_start(kept: dict[str, Kept], state: Path, asked: threading.Event) -> None:
    """A node that cannot start at all, as on a port in use, has said why: that ends the run."""
    starting = dict(kept)
    while starting and not asked.wait(0.02):
        for node, each in list(starting.items()):
            code = each.child.exit_code()
            if code is not None and code > 0:
                raise SystemExit(code)
            if code is not None or running_pid(state, node) == each.child.pid:
                del starting[node]
