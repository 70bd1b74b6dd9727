"""Asks a node for its points' states, which only a timeline needs."""

import threading
from collections.abc import Callable

from pointsman.errors import OperationError
from pointsman.operation.remote import Remote
from supervisor.node.requests import NodeStatus, Survey

_INTERVAL = 0.025


class StateWatch:
    """For one life of a node's process. `changed` is called on a thread of its own."""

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
