"""How `run` ends its nodes: each must confirm that its outputs are off, a dead one too."""

import logging
import time
from pathlib import Path

from pointsman.operation.processes import KeptChild, RunOptions
from supervisor.config.errors import ConfigError
from supervisor.config.model import PointConfig, StationConfig
from supervisor.storage.folder import StateError
from supervisor.storage.installed import installed_station
from supervisor.storage.latch import changing_latches, scope_of
from supervisor.storage.node_record import running_pid
from supervisor.storage.output_record import outputs_unconfirmed
from supervisor.supervision.latch import StopCause, concluded

_PATIENCE = 10.0
"""Seconds for a node to come up, and again for it to stop."""

logger = logging.getLogger("pointsman")


class _Stop:
    """The stop of one node."""

    def __init__(self, node: str, kept: KeptChild, state: Path, *, has_run: bool) -> None:
        self.node = node
        self._kept = kept
        self._state = state
        self.has_run = has_run
        """False for a node that never came up, as on a port in use: it has said why."""
        self.confirmed: bool | None = None
        self._restarted = False
        self._asked = False
        self._give_up = time.monotonic() + _PATIENCE

    def advance(self, cause: StopCause, *, may_ask: bool) -> None:
        """Take the next step: ask the node to stop, kill it if it is late, or note its end."""
        child = self._kept.child
        now = time.monotonic()
        if (code := child.exit_code()) is not None:
            self._ended(code)
        elif self._asked:
            if now >= self._give_up:
                child.stop(0)
        elif may_ask:
            # A node that is asked before it is up ends at once, and switches nothing off.
            is_up = running_pid(self._state, self.node) == child.pid
            if is_up:
                self.has_run = True
            if is_up or now >= self._give_up:
                child.ask_to_stop(cause)
                self._asked = True
                self._give_up = now + _PATIENCE

    def _ended(self, code: int) -> None:
        """Note whether the ended node's outputs are off, or start it once more to see to that."""
        confirmed = code == 0 and not outputs_unconfirmed(self._state, self.node)
        has_tried = self._restarted or (self._asked and code > 0)
        if not confirmed and self.has_run and not has_tried:
            logger.warning("node %s is started once more, to switch its outputs off", self.node)
            self._restarted = True
            self._asked = False
            self._give_up = time.monotonic() + _PATIENCE
            try:
                self._kept.restart()
            except OSError as error:
                logger.warning("node %s cannot be started: %s", self.node, error)
            return
        self._kept.child.stop()
        self.confirmed = confirmed
        if not confirmed and code <= 0:  # otherwise it has said why
            logger.warning("node %s has not confirmed that its outputs are off", self.node)


def stop_nodes(
    station: StationConfig,
    options: RunOptions,
    kept: dict[str, KeptChild],
    started: set[str],
    cause: StopCause,
) -> bool:
    """Stop the nodes, and return True if each has confirmed that its outputs are off.

    The points that have machines on any other node are latched.
    """
    state = options.state
    stops = [_Stop(node, each, state, has_run=node in started) for node, each in kept.items()]
    own_points = {point.node for point in station.points.values()}
    while waiting := [stop for stop in stops if stop.confirmed is None]:
        # The points' own nodes first, or they would take the others' leaving for a failure.
        own_ended = all(stop.node not in own_points for stop in waiting)
        for stop in waiting:
            stop.advance(cause, may_ask=own_ended or stop.node in own_points)
        time.sleep(0.005)

    by_operator = cause is StopCause.OPERATOR_ALL
    confirmed = [stop.node for stop in stops if stop.confirmed]
    unconfirmed = {
        stop.node: _points(station, state, stop.node)
        for stop in stops
        if not stop.confirmed and (stop.has_run or by_operator)
    }
    if unconfirmed or by_operator:
        with changing_latches(state) as record:
            scope = scope_of(options.config, state)
            record.latches = concluded(record.latches, scope, confirmed, unconfirmed)
    return len(confirmed) == len(stops)


def _points(station: StationConfig, state: Path, node: str) -> list[PointConfig]:
    """Return the points with which the run began, and those that `apply` has installed since."""
    try:
        return [*station.points.values(), *installed_station(state, node).points.values()]
    except (StateError, ConfigError):
        return list(station.points.values())
