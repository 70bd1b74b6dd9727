"""The `sim` driver: simulated blades that belong to the node, and so outlive their actor."""

import threading
from collections.abc import Callable, Sequence

from actors.drivers.interface import Driver, DriverError
from actors.drivers.sim.blades import LONGEST_TRAVEL, Blades, Course, FieldFault
from actors.drivers.sim.currents import loads_of
from actors.drivers.sim.settings import SimSettings
from actors.samples import SAMPLING_INTERVAL, Inputs, Load
from transport import clock
from transport.durations import SECOND, micros
from transport.sci.telegrams import Side

_INTERVAL = micros(SAMPLING_INTERVAL)
_STIFFEST = 10.0


class SimulatedMachine:
    def __init__(
        self,
        settings: SimSettings,
        now: Callable[[], int] = clock.now,
        succeeding: "SimulatedMachine | None" = None,
    ) -> None:
        start = None if settings.start == "none" else Side(settings.start)
        if succeeding is not None:  # new settings do not move the blades
            start = succeeding.blades.locked
        self.now = now
        self.blades: Blades = Blades(micros(settings.travel), start, now())
        self.settings = settings
        self.lock = threading.Lock()
        self.curve: list[Load] = []
        self._switched_on_at: int | None = None
        self._course: Course | None = None
        self._slow_travel: int | None = None
        self._growth: float | None = None
        self._stiffness = 1.0

    def inject(self, fault: FieldFault) -> None:
        with self.lock:
            self.blades.inject(fault, now := self.now())
            if fault is FieldFault.CLEAR and (self._slow_travel or self._growth):
                self._slow_travel = None
                self._growth = None
                self._stiffness = 1.0
                self._set_travel(now)
            self._meter(now)

    def slow(self, travel: int) -> None:
        """Give the machine a new travel time, also for a stroke that is under way."""
        with self.lock:
            self._slow_travel = travel
            self._set_travel(now := self.now())
            self._meter(now)

    def stiffen(self, growth: float) -> None:
        """Let the travel time and the load grow by this share with each throw from now on."""
        with self.lock:
            self._growth = growth

    def faults(self) -> dict[str, float | None]:
        """Return the faults that stand, each with its value."""
        found: dict[str, float | None] = dict.fromkeys(sorted(map(str, self.blades.faults)))
        if (travel := self._slow_travel) is not None:
            found["slow"] = travel / SECOND
        if (growth := self._growth) is not None:
            found["stiffen"] = growth
        return found

    def _set_travel(self, now: int) -> None:
        travel = (self._slow_travel or micros(self.settings.travel)) * self._stiffness
        self.blades.set_travel(min(round(travel), LONGEST_TRAVEL), now)

    def drive(self, side: Side | None) -> None:
        was_driven = self.blades.motor
        self.blades.drive(side, now := self.now())
        if self._growth is not None and side not in (None, was_driven, self.blades.locked):
            self._stiffness = min(self._stiffness * (1 + self._growth), _STIFFEST)
            self._set_travel(now)
        if side is not None:
            self.curve = []
            self._switched_on_at = now
            self._course = None
        self._meter(now)
        if side is None:
            self._switched_on_at = None

    def _meter(self, now: int) -> None:
        """Take the samples that fell due on the old course, so that no thread wakes for them."""
        if (since := self._switched_on_at) is not None:
            ages = range(len(self.curve) * _INTERVAL, now - since, _INTERVAL)
            self.curve += loads_of(self._course, ages)
            course = self.blades.course(since, now)
            self._course = course and course._replace(stiffness=self._stiffness)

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
            self._machine.drive(side)

    def curve(self) -> Sequence[Load]:
        return self._machine.curve

    def read(self) -> Inputs:
        with self._machine.lock:
            self._last = self._machine.blades.inputs(self._machine.now())
            return self._last

    def next_read(self) -> float | None:
        with self._machine.lock:
            now = self._machine.now()
            blades = self._machine.blades
            change = blades.next_change(now) if blades.inputs(now) == self._last else now
        return None if change is None else (change - now) / SECOND

    def close(self) -> None:
        with self._machine.lock:
            self._open = False
