"""Turns Ctrl-C and SIGTERM into a question that a run asks whenever it waits."""

import contextlib
import signal
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def catch_interruptions() -> Iterator[Callable[[], bool]]:
    """Give a function that says whether a signal has come. A second one changes nothing."""
    caught: set[int] = set()
    with contextlib.ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            earlier = signal.signal(number, lambda got, _: caught.add(got))
            stack.callback(signal.signal, number, earlier)
        yield lambda: bool(caught)
