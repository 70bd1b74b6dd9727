"""What every driver offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from actors.samples import Inputs, Load
from transport.sci.telegrams import Side


class DriverError(Exception):
    """The device does not answer, or answers wrongly."""


class Driver(ABC):
    """A handle on one machine, made as `Driver(settings)`.

    Calls may block, but for well under the lease. Anything that is not certain is a `DriverError`.
    A node makes one handle and keeps it, on a thread of its own. After an error, or if a call does
    not return, it closes that handle, makes another and switches the outputs off.
    """

    Settings: ClassVar[type[Any]]
    """A frozen dataclass whose fields are the driver's configuration keys."""

    measures: bool = False
    """Whether to call `measure` at each sampling interval while the motor runs."""

    permitted: Callable[[], bool] = staticmethod(lambda: True)
    """A driver that may wait before it switches a motor on asks this last, and obeys a no."""

    @abstractmethod
    def drive(self, side: Side | None) -> None:
        """Power one direction and not the other, or neither. Return once that is confirmed."""

    @abstractmethod
    def read(self) -> Inputs:
        """Sample the contacts. The sample must be newer than the last `drive`."""

    def next_read(self) -> float | None:
        """Return the seconds until the next `read`, or None if nothing will change by itself."""
        return 0.01

    def measure(self) -> Load | None:
        """Return what the motor draws now, or None for a missed sample."""
        return None

    def curve(self) -> Sequence[Load]:
        """Return the loads of the run that has just ended, if the device samples by itself."""
        return ()

    def close(self) -> None:  # noqa: B027  # a driver may have nothing to free
        """Free the device. Called from another thread, perhaps while a call is stuck."""
