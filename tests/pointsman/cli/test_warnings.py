"""The warnings of a point that is in service, and in its end position."""

from tests.live import LEFT, MOVE_LEFT, MOVE_RIGHT, NO_END_POSITION, RIGHT, TIMEOUT, station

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
