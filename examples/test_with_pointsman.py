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
sci = {{ link = "tcp", listen = "127.0.0.1:{port}" }}
machines.PM1 = {{ driver = "sim", travel = 0.1 }}
machines.PM2 = {{ driver = "sim", travel = 0.2 }}
"""


@pytest.fixture
def station(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    config = tmp_path / "station.toml"
    config.write_text(STATION.format(port=port))
    with pointsman.Station(config) as running:
        yield running


def test_an_obstructed_point_times_out(station):
    interlocking = station.interlocking("W1")  # or connect your own software to the port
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
