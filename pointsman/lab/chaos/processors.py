"""Notices when the host stops one processor, and with it the nodes that run there."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator

from transport import clock

_BEAT = 0.01


@contextlib.contextmanager
def watch_processors() -> Iterator[Callable[[], int]]:
    """Yield a function that returns the longest time for which any processor has not run our
    thread.
    """
    processors = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    beats = dict.fromkeys(processors, clock.now())
    done = threading.Event()

    def beat(processor: int) -> None:
        os.sched_setaffinity(0, {processor})
        while not done.wait(_BEAT):
            beats[processor] = clock.now()

    threads = [threading.Thread(target=beat, args=(each,), daemon=True) for each in processors]
    for thread in threads:
        thread.start()
    try:
        yield lambda: clock.now() - min(beats.values()) if beats else 0
    finally:
        done.set()
        for thread in threads:
            thread.join()
