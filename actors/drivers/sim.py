"""The `sim` driver: simulated blades that belong to the node, and so outlive their actor."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal

from actors.drivers.blades import Blades, FieldFault
from actors.drivers.interface import Driver, DriverError, Inputs
from transport import clock
from transport.settings import Seconds
from transport.telegrams import Side


@dataclass(frozen=True, kw_only=True)
class SimSettings:
    travel: Annotated[float, Seconds(0.001, 600)] = 3.0
    start: Literal["left", "right", "none"] = "left"


class SimulatedMachine:
    def __init__(self, settings: SimSettings, now: Callable[[], int] = clock.now) -> None:
        start = None if settings.start == "none" else Side(settings.start)
        self.now = now
        self.blades = Blades(clock.micros(settings.travel), start, now())
        self.lock = threading.Lock()

    def inject(self, fault: FieldFault) -> None:
        with self.lock:
            self.blades.inject(fault, self.now())

    def open(self) -> Driver:
        return SimDriver(self)


class SimDriver(Driver):
    Settings = SimSettings

    def __init__(self, machine: SimulatedMachine) -> None:
        self._machine = machine
        self._open = True
        self._last: Inputs | None = None

    def drive(self, side: Side | None) -> None:
        with self._machine.lock:
            if not self._open:
                raise DriverError("the driver was closed")
            self._machine.blades.drive(side, self._machine.now())

    def read(self) -> Inputs:
        with self._machine.lock:
            self._last = self._machine.blades.inputs(self._machine.now())
            return self._last

    def next_read(self) -> float | None:
        with self._machine.lock:
            now, blades = self._machine.now(), self._machine.blades
            change = blades.next_change(now) if blades.inputs(now) == self._last else now
        return None if change is None else (change - now) / clock.SECOND

    def close(self) -> None:
        with self._machine.lock:
            self._open = False
