"""Keeps the garbage collector, and long computations, from holding up a node's actors."""

import contextlib
import gc
import sys
import time
from collections.abc import Iterator

from supervisor.node.realtime import stop_inheritance

_BREATH = 0.0005


def spare_the_collector() -> None:
    """What exists by now stays. A full collection of 200 points would hold them up for 80 ms."""
    gc.freeze()
    gc.collect()  # finds nothing, but full collections are then paced by what is not frozen


@contextlib.contextmanager
def giving_way() -> Iterator[None]:
    """For a thread that computes at length, and would keep each handler waiting for an interval."""
    due = 0.0

    def breathe(*_: object) -> None:
        nonlocal due
        if time.monotonic() >= due:
            time.sleep(_BREATH / 5)
            due = time.monotonic() + _BREATH

    stop_inheritance()  # it may import a driver, which may start threads or programs
    sys.setprofile(breathe)
    try:
        yield
    finally:
        sys.setprofile(None)
