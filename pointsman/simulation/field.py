"""A point machine in the simulated field, which shows the monitor what it really does."""

from actors.drivers.blades import FieldFault
from actors.drivers.interface import Driver, DriverError, Inputs
from actors.drivers.sim import SimDriver, SimSettings, SimulatedMachine
from actors.machine import detection_of
from actors.messages import Detection
from pointsman.monitor import Monitor
from pointsman.simulation.timeline import Alarm, Timeline
from transport.telegrams import Side


class FieldMachine(SimulatedMachine):
    monitor: Monitor

    def __init__(self, name: str, settings: SimSettings, timeline: Timeline) -> None:
        super().__init__(settings, lambda: timeline.now)
        self.name = name
        self.silent = False
        """Its I/O module does not answer."""
        self.switchings: list[tuple[int, Side | None]] = []
        self._timeline = timeline
        self._alarm = Alarm(timeline, self.observe)
        self._hindrances = 0
        self._unfed_since = 0

    @property
    def detection(self) -> Detection:
        return detection_of(self.blades.inputs(self.now()))

    def open(self) -> Driver:
        return _Wiring(self)

    def inject(self, fault: FieldFault) -> None:
        super().inject(fault)
        self.observe()

    def starve(self) -> None:
        """One more reason for the module's watchdog not to be fed."""
        self._hindrances += 1
        if self._hindrances == 1:
            self._unfed_since = self.now()
            self.monitor.cut_off([self.name], self.now())
            self._timeline.at(self.now() + self.monitor.watchdog, self._bite)

    def feed(self) -> None:
        self._hindrances -= 1
        if not self._hindrances:
            self.monitor.restored([self.name], self.now())

    def observe(self) -> None:
        now, motor = self.now(), self.blades.motor
        self.monitor.detects(self.name, self.detection, now)
        if motor is not (self.switchings[-1][1] if self.switchings else None):
            self.switchings = [*self.switchings[-99:], (now, motor)]
            self.monitor.outputs(self.name, motor is Side.LEFT, motor is Side.RIGHT, now)
        if (change := self.blades.next_change(now)) is not None:
            self._alarm.set(change)

    def _bite(self) -> None:
        if self._hindrances and self.now() >= self._unfed_since + self.monitor.watchdog:
            self.blades.drive(None, self.now())
            self.observe()


class _Wiring(SimDriver):
    _machine: FieldMachine

    def drive(self, side: Side | None) -> None:
        self._reach()
        super().drive(side)
        self._machine.observe()

    def read(self) -> Inputs:
        self._reach()
        return super().read()

    def _reach(self) -> None:
        if self._machine.silent:
            raise DriverError("the I/O module does not answer")
