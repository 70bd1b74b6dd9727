"""The field's machines, on a clock that runs on while they are looked at."""

import itertools
from types import SimpleNamespace

import pytest

from actors.drivers.sim.settings import SimSettings
from actors.messages import Detection
from pointsman.lab.testbed.machine import FieldMachine
from transport.durations import MS
from transport.sci.telegrams import Side


class RunningClock:
    def __init__(self):
        self.readings = itertools.repeat(0)

    @property
    def now(self):
        return next(self.readings)

    def at(self, when, task):
        pass


@pytest.mark.parametrize("early", range(1, 6))
def test_a_machine_and_its_detector_are_seen_to_arrive_together(early):
    clock = RunningClock()
    seen = {}
    driving = FieldMachine("PM1", SimSettings(travel=0.1), clock)
    FieldMachine("D1", SimSettings(), clock).detect_for(driving)
    driving.monitor = SimpleNamespace(
        detects=lambda name, detection, _: seen.update({name: detection}),
        supplied=lambda *_: None,
    )
    driving.blades.drive(Side.RIGHT, 0)
    clock.readings = itertools.count(100 * MS - early)
    driving.observe()
    assert seen == dict.fromkeys(("PM1", "D1"), Detection("no_end_position"))
