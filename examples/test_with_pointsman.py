"""Testing interlocking software against a real point: `pytest examples`."""

import socket

import pytest

import pointsman

STATION = """
im = "DB"
interlocking = "IXL1"
supervision.lease = 2  # wide, so that a busy test machine causes no fallback

[points.W1]
tmax = 1
sci = { link = "tcp", listen = "127.0.0.1:7410" }  # the fixture moves it to a free port
machines.PM1 = { driver = "sim", travel = 0.1 }
machines.PM2 = { driver = "sim", travel = 0.2 }
"""


@pytest.fixture
def station(pointsman_station):
    return pointsman_station(STATION)


def test_your_own_software_finds_the_point_at_its_address(station):
    names = b"IXL1".ljust(20, b"_") + b"W1".ljust(20, b"_")
    version_check = bytes([0x40, 0x24, 0x00]) + names + bytes([1])
    with socket.create_connection(station.address("W1"), timeout=5) as link:
        link.sendall(len(version_check).to_bytes(2, "little") + version_check)
        answer = link.makefile("rb").read(5)
    assert answer[2:] == bytes([0x40, 0x25, 0x00])  # Msg_PDI_Version_Check


def test_an_obstructed_point_times_out(station):
    interlocking = station.interlocking("W1")
    station.fault("W1/PM2", "obstruct")
    with pytest.raises(pointsman.OperationError, match="Msg_Timeout"):
        interlocking.move("right")
    assert interlocking.telegrams[-2:] == ["Msg_Point_Position no_end_position", "Msg_Timeout"]


def test_a_killed_actor_takes_the_position_away_until_a_reset(station):
    interlocking = station.interlocking("W1")
    station.kill("W1/supervisor")
    interlocking.wait_position("unknown")
    assert "W1/supervisor crashed" in station.wait("W1", state="FALLBACK_MODE")["reason"]
    station.reset("W1")
    interlocking.wait_connected()
    interlocking.move("right")
    assert station.status()["points"]["W1"]["position"] == "right"
