"""Catches Ctrl-C and SIGTERM, so that a run can check for them whenever it waits."""

import contextlib
import signal
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def catch_interruptions() -> Iterator[Callable[[], bool]]:
    """Yield a function that returns True once a signal has come.

    A second signal changes nothing.
    """
    caught: set[int] = set()
    with contextlib.ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            earlier = signal.signal(number, lambda got, _: caught.add(got))
            stack.callback(signal.signal, number, earlier)
        yield lambda: bool(caught)
