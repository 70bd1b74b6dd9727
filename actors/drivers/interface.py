"""What every driver offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from transport.telegrams import Side


@dataclass(frozen=True, slots=True)
class Inputs:
    """One sample of a machine's contacts."""

    left: bool
    right: bool
    trailed: bool = False
    drive_voltage: bool | None = None
    """None where it is not measured."""
    operating_voltage: bool = True


class DriverError(Exception):
    """The device does not answer, or answers wrongly."""


class Driver(ABC):
    """A handle on one machine, made as `Driver(settings)`.

    Calls may block, but for well under the lease. Anything that is not certain is a `DriverError`.
    The node makes a handle of its own whenever it must switch the outputs off.
    """

    Settings: ClassVar[type[Any]]
    """A frozen dataclass whose fields are the driver's configuration keys."""

    permitted: Callable[[], bool] = staticmethod(lambda: True)
    """A driver that may wait before it switches a motor on asks this last, and obeys a no."""

    @abstractmethod
    def drive(self, side: Side | None) -> None:
        """Power one direction and not the other, or neither. Return once that is confirmed."""

    @abstractmethod
    def read(self) -> Inputs:
        """Sample the contacts. The sample must be newer than the last `drive`."""

    def next_read(self) -> float | None:
        """Seconds until the next `read`, or None if nothing will change by itself."""
        return 0.01

    def close(self) -> None:  # noqa: B027  # a driver may have nothing to free
        """Free the device. Called from another thread, perhaps while a call is stuck."""
