"""Takes the outputs away from an actor that may still be running."""

import contextlib
import threading
from collections.abc import Callable, Sequence

from actors.drivers.interface import Driver, DriverError, Inputs, Load
from transport.telegrams import Side

_CLOSE_SECONDS = 0.01


class Fenced(Driver):
    """One incarnation's driver, which the node can revoke."""

    def __init__(self, open_driver: Callable[[], Driver]) -> None:
        self._open_driver = open_driver
        self._driver: Driver | None = None
        self._revoked = False

    def open(self) -> Driver:
        self._driver = driver = self._open_driver()
        self.measures = driver.measures
        driver.permitted = lambda: not self._revoked and self.permitted()
        if self._revoked:
            self.close()
        return self

    def revoke(self) -> None:
        self._revoked = True
        self.permitted = lambda: False  # which also lets go of the actor's shell

    def drive(self, side: Side | None) -> None:
        driver = self._held()
        try:
            driver.drive(side)
        finally:
            if self._revoked and side is not None:
                # The call was stuck, and may have landed after the node's cut.
                driver.drive(None)

    def read(self) -> Inputs:
        return self._held().read()

    def next_read(self) -> float | None:
        return self._held().next_read()

    def measure(self) -> Load | None:
        return self._held().measure()

    def curve(self) -> Sequence[Load]:
        return self._held().curve()

    def close(self) -> None:
        self.revoke()
        driver, self._driver = self._driver, None
        if driver is not None:
            with contextlib.suppress(Exception):  # the cut that follows is what counts
                driver.close()

    def _held(self) -> Driver:
        driver = self._driver
        if self._revoked or driver is None:
            raise DriverError("the driver was revoked")
        return driver


def cut(old: Fenced | None, open_driver: Callable[[], Driver]) -> None:
    """Switch a machine off through a fresh handle. Raises unless that is confirmed."""
    if old is not None:
        # Closing may be stuck behind the very call that hung.
        closing = threading.Thread(target=old.close, name="closing", daemon=True)
        closing.start()
        closing.join(_CLOSE_SECONDS)
    own = open_driver()
    try:
        own.drive(None)
    finally:
        own.close()
