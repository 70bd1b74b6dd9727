"""A module that obeys and does not answer, and samples taken while a watchdog is armed."""

import pytest
import tomli_w

from actors.drivers.sim.blades import FieldFault
from pointsman.lab.field.watchdogs import WagoPfc
from supervisor.config.loading import parse
from supervisor.config.text import parse_tables
from tests.bed import Bed, station
from transport.durations import SECOND

SIDES = ("left", "right")


def on_one_module(config, **keys):
    tables = parse_tables(config.text)
    for i, name in enumerate(tables["points"]["W1"]["machines"]):
        signals = {"left": 2 * i, "right": 2 * i + 1}
        wiring = {"driver": "modbus", "address": "127.0.0.2", "coils": signals, "inputs": signals}
        tables["points"]["W1"]["machines"][name] = wiring | keys
    return parse(tomli_w.dumps(tables))


@pytest.mark.meets("S3", "S4")
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(
    ("protocol", "motors"), [("rtu-over-tcp", 1), ("rtu-over-tcp", 3), ("tcp", 8)]
)
def test_every_motor_is_switched_off_on_a_module_that_obeys_and_does_not_answer(
    protocol, motors, side
):
    config = station(motors, start="right" if side == "left" else "left")
    bed = Bed(config, wired=on_one_module(config, protocol=protocol))
    bed.command(side, then=0.1)
    assert bed.motors == [side] * motors
    bed.module().faults.lost_replies = 10**9
    bed.world.timeline.run(2 * SECOND)  # the test beds' own tests judge how soon
    assert bed.still


@pytest.mark.meets("S1")
@pytest.mark.parametrize("phase", range(0, 40, 5))
def test_a_contact_that_opens_while_a_new_watchdog_is_armed_is_reported(phase):
    """W2 gets the watchdog. W1 only has its contacts on that module."""
    config = station(1, points=("W1", "W2"))
    tables = parse_tables(on_one_module(config).text)
    first = tables["points"]["W1"]["machines"]["PM1"]
    second = first | {"inputs": {"left": 1000, "right": 1001}}
    tables["points"]["W2"]["machines"]["PM1"] = second
    first["poll"] = 0.04
    first["coils"] = {side: {"coil": i, "address": "127.0.0.3"} for i, side in enumerate(SIDES)}
    bed = Bed(config, wired=parse(tomli_w.dumps(tables)))
    bed.module("W2/PM1").watchdog = WagoPfc()  # it refuses the first steps, and is read meanwhile
    second["profile"] = "wago-pfc"
    bed.run(phase / 1000)
    assert bed.world.apply(parse(tomli_w.dumps(tables)), ["main"], 0)
    bed.world.inject("W1/PM1", FieldFault.LOSE_DETECTION)
    bed.run(1)
    assert bed.heard() == ["no_end_position"]


def test_the_reason_of_a_fallback_names_a_silent_module_once():
    config = station(1)
    bed = Bed(config, wired=on_one_module(config))
    bed.world.silence("W1/PM1", silent=True)
    bed.run(0.5)
    assert bed.status().reason.count("gave no valid answer") == 1
