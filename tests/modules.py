"""A real Modbus server with simulated machines behind it, on a thread of the test."""

import asyncio
import contextlib
import threading

from pointsman.lab.field.standalone import StandaloneField
from tests.live import PATIENCE


@contextlib.contextmanager
def serving(station, travel=0.05):
    field, stop, ready = StandaloneField(station, travel), threading.Event(), threading.Event()
    thread = threading.Thread(target=lambda: asyncio.run(field.run(stop, ready.set)))
    thread.start()
    try:
        assert ready.wait(PATIENCE)
        yield field
    finally:
        stop.set()
        thread.join()
