"""A dip of the operating voltage is no cycle, and hides no failure. In virtual time."""

import pytest

from actors.samples import Inputs
from tests.bed import Bed, on_modbus, station

pytestmark = pytest.mark.meets("S5")


def voltage(bed, index, *, on):
    blades = bed.machines[index - 1].blades
    if on:
        del blades.inputs
    else:
        bed.world.monitors["W1"].reset("power off", bed.world.timeline.now)
        blades.inputs = lambda now: Inputs(True, False, operating_voltage=False)
    bed.world.notify_inputs(f"W1/PM{index}")


def latched(config):
    bed = Bed(config)
    bed.world.kill("W1/sci")
    bed.run(1)
    assert bed.state == "FALLBACK_MODE"
    return bed


def test_a_short_dip_keeps_the_latch():
    bed = latched(station())
    voltage(bed, 1, on=False)
    bed.run(0.1)
    voltage(bed, 1, on=True)
    bed.run(2)
    assert bed.state == "FALLBACK_MODE"


def test_a_short_dip_whose_end_the_actor_takes_late_is_no_cycle():
    bed = latched(station())
    voltage(bed, 1, on=False)
    bed.run(0.1)
    assert bed.state == "NO_OPERATING_VOLTAGE"
    with bed.starving("W1/PM1"):
        voltage(bed, 1, on=True)
        bed.run(1)
    bed.run(1)
    assert bed.state == "FALLBACK_MODE"


@pytest.mark.parametrize("dies", ["actor", "node"])
def test_a_failure_during_a_short_dip_is_latched(dies):
    bed = Bed(station(spread=True))
    voltage(bed, 2, on=False)
    bed.run(0.05)
    bed.world.kill("W1/PM1") if dies == "actor" else bed.world.kill_node("io1")
    bed.run(0.3)
    voltage(bed, 2, on=True)
    bed.run(0.5)
    if dies == "node":
        bed.world.start("io1")
    bed.run(2)
    assert bed.state == "FALLBACK_MODE"


def test_a_hold_up_of_less_than_a_lease_makes_no_cycle():
    bed = latched(station())
    voltage(bed, 1, on=False)
    bed.run(0.85)
    with bed.starving("W1/PM1"):
        voltage(bed, 1, on=True)
        bed.run(0.17)
    bed.run(1)
    assert bed.state == "FALLBACK_MODE"


@pytest.mark.parametrize("is_starved", [False, True])
def test_a_short_dip_on_a_module_is_no_cycle(is_starved):
    """The module is sampled throughout, and shows the voltage back."""
    bed = Bed(station(), wired=on_modbus(station(), wiring="coils + operating voltage"))
    bed.world.kill("W1/sci")
    bed.run(1)
    assert bed.world.modules.cut_voltage("W1/PM1", 100_000)
    bed.run(0.08)
    assert bed.state == "NO_OPERATING_VOLTAGE"
    if is_starved:
        with bed.starving("W1/PM1"):
            bed.run(1.05)
    bed.run(1)
    assert bed.state == "FALLBACK_MODE"


def test_a_dip_of_900_ms_on_a_module_is_no_cycle():
    bed = Bed(station(), wired=on_modbus(station(), wiring="coils + operating voltage"))
    bed.world.kill("W1/sci")
    bed.run(1)
    assert bed.world.modules.cut_voltage("W1/PM1", 900_000)
    bed.run(0.88)
    with bed.starving("W1/PM1"):
        bed.run(0.17)
    bed.run(1)
    assert bed.state == "FALLBACK_MODE"
