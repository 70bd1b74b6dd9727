"""Keeps the garbage collector, and long computations, from holding up a node's actors."""

import contextlib
import gc
import sys
import time
from collections.abc import Iterator

from supervisor.node.realtime import is_realtime, stop_inheritance

_SLICE = 0.0005
_PAUSE = 0.0001
_SWITCH_INTERVAL = 0.0001


def freeze_present_objects() -> None:
    """Exempt what exists by now from collection, which would hold 200 points up for 80 ms."""
    gc.freeze()
    gc.collect()  # finds nothing, but full collections are then paced by what is not frozen


@contextlib.contextmanager
def giving_way() -> Iterator[None]:
    """Keep a thread that computes at length from holding up the node's handlers."""
    stop_inheritance()  # it may import a driver, which may start threads or programs
    with _pausing() if is_realtime() else _switching_often():
        yield


@contextlib.contextmanager
def _switching_often() -> Iterator[None]:
    """Let a thread that waits for the interpreter take it sooner than after the usual 5 ms."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_INTERVAL)
    try:
        yield
    finally:
        sys.setswitchinterval(usual)


@contextlib.contextmanager
def _pausing() -> Iterator[None]:
    """Sleep often, or a real-time thread would keep its core. The work costs four times as much."""
    due = 0.0

    def pause_if_due(*_: object) -> None:
        nonlocal due
        if time.monotonic() >= due:
            time.sleep(_PAUSE)
            due = time.monotonic() + _SLICE

    sys.setprofile(pause_if_due)
    try:
        yield
    finally:
        sys.setprofile(None)
