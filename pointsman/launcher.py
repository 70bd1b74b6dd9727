"""`pointsman run`: every node as a child process, restarted when it dies."""

import logging
import threading
import time
from collections.abc import Callable
from pathlib import Path

from pointsman.errors import OperationError
from pointsman.processes import Child, on_stop_request
from pointsman.systemd import notify
from supervisor.config.model import StationConfig
from supervisor.state import running_at, running_pid

_FIRST_BACK_OFF, _LONGEST_BACK_OFF = 0.1, 5.0
_STEADY = 30.0
"""Seconds after which a death no longer counts towards the back-off."""

logger = logging.getLogger("pointsman")


class Kept:
    """One child process, kept alive."""

    def __init__(self, name: str, start: Callable[[], Child]) -> None:
        self.name, self._start = name, start
        self.child = start()
        self._started_at = time.monotonic()
        self._back_off = _FIRST_BACK_OFF
        self._restart_at: float | None = None

    def tend(self) -> None:
        now = time.monotonic()
        if self._restart_at is not None:
            if now >= self._restart_at:
                self.child, self._started_at, self._restart_at = self._start(), now, None
        elif (code := self.child.exit_code()) is not None:
            self.child.stop()
            if now - self._started_at > _STEADY:
                self._back_off = _FIRST_BACK_OFF
            how = f"was killed by signal {-code}" if code < 0 else f"ended with exit code {code}"
            logger.warning("%s %s, and is restarted in %g s", self.name, how, self._back_off)
            self._restart_at = now + self._back_off
            self._back_off = min(2 * self._back_off, _LONGEST_BACK_OFF)


def run_all(station: StationConfig, config: Path, state: Path, options: list[str]) -> None:
    asked = threading.Event()
    on_stop_request(asked.set)
    give_up = time.monotonic() + 1  # the nodes of a run that was just killed are still stopping
    for node in station.nodes:
        while running_at(state, node) is not None and not asked.wait(0.02):
            if time.monotonic() > give_up:
                raise OperationError(
                    f"node {node} is already running, with the state folder {state}"
                )

    def starter(node: str) -> Callable[[], Child]:
        return lambda: Child(["run", f"--node={node}", *options, "--", str(config)], state)

    kept: dict[str, Kept] = {}
    try:
        for node in station.nodes:
            kept[node] = Kept(f"node {node}", starter(node))
        _await_start(kept, state, asked)
        notify("READY=1")
        while not asked.wait(0.05):
            notify("WATCHDOG=1")
            for each in kept.values():
                each.tend()
    finally:
        notify("STOPPING=1")
        # The points' own nodes first, or they would take the others' leaving for a failure.
        codes = []
        homes = {point.node for point in station.points.values()}
        for names in (kept.keys() & homes, kept.keys() - homes):
            for name in names:
                kept[name].child.ask_to_stop()
            codes += [kept[name].child.stop() for name in names]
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
