"""`pointsman run --node`: one node in this process."""

import contextlib
import threading
from pathlib import Path

from actors.core import Note, Topic
from pointsman.errors import OperationError
from pointsman.processes import on_stop_request
from pointsman.systemd import notify
from supervisor.config.model import StationConfig
from supervisor.node.runtime import Node
from transport.capture import Capture

_STOP_PATIENCE = 8.0


def run_node(
    station: StationConfig, name: str, state: Path, *, chaos: bool, capture: Path | None
) -> None:
    with contextlib.ExitStack() as stack:
        if capture is not None:
            try:
                stack.callback(Capture(capture).close)
            except OSError as error:
                raise OperationError(f"cannot capture to {capture}: {error.strerror}") from None
        _run(station, name, state, chaos=chaos)


def _run(station: StationConfig, name: str, state: Path, *, chaos: bool) -> None:
    asked, orphaned = threading.Event(), threading.Event()
    on_stop_request(asked.set, orphaned.set)
    node = Node(station, name, state, chaos=chaos)
    faults = "; faults may be injected" if chaos else ""
    started = f"running {len(node.core.wards)} of {len(station.points)} points{faults}"
    node.scribe.note(f"node {name}", Note(Topic.STATE, started))
    for warning in station.warnings():
        node.scribe.note(f"node {name}", Note(Topic.FAULT, warning))
    node.start(alive=lambda: notify("WATCHDOG=1"))
    notify("READY=1")
    while not asked.is_set() and not node.stopped.wait(0.1):
        pass
    notify("STOPPING=1")
    node.stop(clean=not orphaned.is_set())  # S5: killing `run` is no way out of fallback
    if not node.stopped.wait(_STOP_PATIENCE):
        raise OperationError(f"node {name} did not stop within {_STOP_PATIENCE:g} s")
    if node.failure is not None:
        raise OperationError(node.failure)
