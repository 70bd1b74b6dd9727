"""A point machine in the simulated field, which shows the monitor what it really does."""

from actors.drivers.sim.blades import FieldFault
from actors.drivers.sim.driver import SimulatedMachine
from actors.drivers.sim.settings import SimSettings
from actors.machine import detection_of
from actors.messages import Detection
from pointsman.lab.field.detector import DetectorBlades
from pointsman.lab.testbed.monitor import Monitor
from pointsman.lab.testbed.timeline import Alarm, Timeline
from transport.sci.telegrams import Side


class FieldMachine(SimulatedMachine):
    monitor: Monitor

    def __init__(self, name: str, settings: SimSettings, timeline: Timeline) -> None:
        super().__init__(settings, lambda: timeline.now)
        self.name = name
        self.coupled = [self]
        """A machine and the detectors on its blades."""
        self.switchings: list[tuple[int, Side | None]] = []
        self._alarm = Alarm(timeline, self.observe)
        self._changes_at: int | None = None

    @property
    def detection(self) -> Detection:
        return detection_of(self.blades.inputs(self.now()))

    def inject(self, fault: FieldFault) -> None:
        super().inject(fault)
        self.observe()

    def switched(self, left: bool, right: bool) -> None:
        self.observe()
        self.switchings = [*self.switchings[-99:], (self.now(), self.blades.motor)]
        self.monitor.outputs(self.name, left, right, self.now())

    def detect_for(self, driving: "FieldMachine") -> None:
        self.blades = DetectorBlades(driving.blades, self.now())
        self.coupled = driving.coupled
        self.coupled.append(self)

    def observe(self) -> None:
        """Tell the monitor what the contacts and the drive voltage are now.

        A change is dated when it was due, because in real time the alarm rings late and a node may
        have seen the change by then.
        """
        now = self.now()
        changed_at = now if self._changes_at is None else min(now, self._changes_at)
        for each in self.coupled:  # all at one instant, or a change between two would go unseen
            self.monitor.detects(each.name, detection_of(each.blades.inputs(now)), changed_at)
        has_voltage = FieldFault.NO_VOLTAGE not in self.coupled[0].blades.faults
        self.monitor.supplied(self.coupled[0].name, has_voltage, now)
        self._changes_at = self.blades.next_change(now)
        if self._changes_at is not None:
            self._alarm.set(self._changes_at)
