"""The warnings of a point that is in service, and in its end position."""

import json
import urllib.request

from pointsman import Station
from pointsman.maintenance.wear.store import Store
from tests.live import (
    LEFT,
    MOVE_LEFT,
    MOVE_RIGHT,
    NO_END_POSITION,
    RIGHT,
    TIMEOUT,
    free_port,
    station,
    until,
)

TIMED_OUT = "a throw timed out: W1/PM1 did not reach right in 1 s"


def time_out_in_the_end_position(live):
    wire = live.connect()
    live.fault_all("stuck")
    wire.send(MOVE_RIGHT)
    wire.expect(TIMEOUT)
    live.fault_all("clear")
    live.wait(position="left", warnings=[TIMED_OUT])
    return wire


def test_a_timeout_needs_attention_until_a_throw_to_that_side_arrives(cli, start):
    live = start(station(machines=1, tmax=1))
    wire = time_out_in_the_end_position(live)
    shown = cli("status", live.path, "--problems").out
    assert TIMED_OUT in shown
    assert "need attention: 1 of 1" in shown

    live.fault_all("obstruct")
    wire.send(MOVE_RIGHT)
    wire.expect(NO_END_POSITION, TIMEOUT)
    wire.send(MOVE_LEFT)
    wire.expect(LEFT)
    assert live.wait(position="left", moving=None)["warnings"] == [TIMED_OUT]

    live.throw(wire, MOVE_RIGHT, RIGHT)
    live.wait(position="right", warnings=[])
    assert "need attention: none of 1" in cli("status", live.path, "--problems").out


def test_a_reset_ends_the_warning_of_a_timeout(start):
    live = start(station(machines=1, tmax=1))
    time_out_in_the_end_position(live)
    live.remote.reset("W1")
    assert live.wait(state="INITIALISING", position="left")["warnings"] == []


def test_a_machine_without_drive_voltage_is_warned_of_while_that_lasts(start):
    live = start(station())
    live.remote.fault("W1/PM2", "no-voltage")
    live.wait(warnings=["PM2 has no drive voltage"])
    live.remote.fault("W1/PM2", "clear")
    live.wait(warnings=[])


def test_status_and_the_panel_give_the_same_warning_of_wear(cli, config, state):
    def problems():
        return json.loads(cli("status", path, "--problems", "--json").out)["points"]

    web = f"127.0.0.1:{free_port()}"
    text = station(["W1", "W2"], machines=1).replace("0.02", "0.4")
    path = config(f'{text}[maintenance]\nweb = "{web}"\nwear = {{ learn = 2, time = 1 }}\n')
    with Station(path, state=state) as live:
        interlocking = live.interlocking("W1")
        for side in "right", "left", "right", "left":
            interlocking.move(side)
        assert problems() == {}
        live.fault("W1/PM1", "stiffen", 0.4)
        interlocking.move("right")
        assert list(found := until(problems)) == ["W1"]
        assert found["W1"]["warnings"][0].startswith("PM1 to the right: ")
        with urllib.request.urlopen(f"http://{web}/status.json") as response:
            assert json.load(response)["points"]["W1"]["warnings"] == found["W1"]["warnings"]
        cli("wear", path, "--mute", "1h")
        assert problems() == {}


def test_a_damaged_record_of_wear_does_not_keep_the_status_from_showing(cli, start, state):
    live = start(station())
    Store(state).path.parent.mkdir()
    Store(state).path.write_text("not a database" * 100)
    shown = cli("status", live.path)
    assert (shown.code, "W1  INITIALISING  left" in shown.out) == (0, True)
    assert "wear is not shown" in shown.err
