"""Simulated machines that are slow, or grow stiff."""

import pytest

from actors.drivers.sim.blades import FieldFault
from actors.drivers.sim.driver import SimulatedMachine
from actors.drivers.sim.settings import SimSettings
from transport.durations import MS, SECOND
from transport.sci.telegrams import Side


class Bench:
    def __init__(self):
        self.now = 0
        self.machine = SimulatedMachine(SimSettings(travel=2), lambda: self.now)

    def finish(self, side):
        """Return the seconds until the machine has arrived."""
        began = self.now
        while not getattr(self.machine.blades.inputs(self.now), side):
            self.now += MS
        self.machine.drive(None)
        return (self.now - began) / SECOND

    def throw(self, side):
        self.machine.drive(side)
        return self.finish(side)

    def current_in_mid_stroke(self):
        return self.machine.curve[len(self.machine.curve) // 2][0]


def test_a_machine_that_is_slowed_in_mid_stroke_goes_on_from_where_it_is():
    bench = Bench()
    bench.machine.drive(Side.RIGHT)
    bench.now = SECOND
    bench.machine.slow(6 * SECOND)
    assert bench.finish(Side.RIGHT) == 3
    assert bench.throw(Side.LEFT) == 6
    assert bench.machine.faults() == {"slow": 6}


def test_travel_time_and_load_grow_with_each_throw_until_it_is_cleared():
    bench = Bench()
    bench.throw(Side.RIGHT)
    sound = bench.current_in_mid_stroke()
    bench.machine.stiffen(0.5)
    assert [bench.throw(side) for side in (Side.LEFT, Side.LEFT, Side.RIGHT)] == [3, 0, 4.5]
    assert bench.current_in_mid_stroke() == pytest.approx(2.25 * sound, rel=0.05)
    bench.machine.inject(FieldFault.CLEAR)
    assert bench.throw(Side.LEFT) == 2
    assert bench.current_in_mid_stroke() == sound
    assert bench.machine.faults() == {}
