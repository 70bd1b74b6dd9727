"""Asks a node for its points' states, which only a timeline needs."""

import asyncio
import functools
import threading
from collections.abc import Callable

from pointsman.errors import OperationError
from pointsman.lab.testbed.recording import EventTopic, Recording
from pointsman.lab.testbed.timeline import Timeline
from pointsman.operation.remote import Remote
from supervisor.node.requests import NodeStatus, Survey

_INTERVAL = 0.025


class StateRecorder:
    """Adds each change of a point's state to `recording`, once that is set."""

    def __init__(self, remote: Remote, timeline: Timeline, loop: asyncio.AbstractEventLoop) -> None:
        self.recording: Recording | None = None
        self._remote = remote
        self._timeline = timeline
        self._loop = loop
        self._watches: dict[str, StateWatch] = {}
        self._states: dict[str, str] = {}

    def node_started(self, node: str) -> None:
        if self.recording is not None:
            changed = functools.partial(self._record_soon, node)
            self._watches[node] = StateWatch(self._remote, node, changed)

    def node_killed(self, node: str) -> None:
        if node in self._watches:
            self._watches.pop(node).end()
            self._record_soon(node, {})

    def close(self) -> None:
        for watch in self._watches.values():
            watch.end()

    def _record_soon(self, node: str, states: dict[str, str]) -> None:
        self._loop.call_soon_threadsafe(self._record, node, states)

    def _record(self, node: str, states: dict[str, str]) -> None:
        assert self.recording is not None
        for name, point in self._remote.station.points.items():
            state = states.get(name, "UNKNOWN")
            if point.node == node and state != self._states.get(name):
                self._states[name] = state
                self.recording.add(self._timeline.now, EventTopic.STATE, name, state)


class StateWatch:
    """Polls one process of a node for its states. `changed` is called on a thread of its own."""

    def __init__(
        self, remote: Remote, node: str, changed: Callable[[dict[str, str]], None]
    ) -> None:
        self._remote = remote
        self._node = node
        self._changed = changed
        self._ended = threading.Event()
        self._telling = threading.Lock()
        threading.Thread(target=self._run, name=f"states of {node}", daemon=True).start()

    def end(self) -> None:
        with self._telling:
            self._ended.set()

    def _run(self) -> None:
        while not self._ended.wait(_INTERVAL):
            try:
                self._follow()
            except OperationError:  # it is frozen, or has just been killed
                continue

    def _follow(self) -> None:
        known = None
        with self._remote.call(self._node) as call:
            while not self._ended.wait(_INTERVAL):
                shares = call.expect(Survey(), NodeStatus).points
                states = {name: str(each.state) for name, each in shares.items() if each.state}
                with self._telling:
                    if states != known and not self._ended.is_set():
                        self._changed(known := states)
