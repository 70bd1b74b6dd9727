"""What an interlocking must do when its points fail. Both points begin on the left."""

import time

ROUTE = {"W1": "right", "W2": "right"}
PATIENCE = 15
"""Seconds for the interlocking to react. Only a failing test uses them up."""
WATCH = 1
"""Seconds for which a test watches that something does not happen."""


def eventually(condition):
    give_up = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > give_up:
            return False
        time.sleep(0.01)
    return True


def never(condition):
    end = time.monotonic() + WATCH
    while time.monotonic() < end:
        if condition():
            return False
        time.sleep(0.01)
    return True


def set_route(interlocking):
    interlocking.request_route(ROUTE)
    assert eventually(interlocking.is_route_set)


def test_a_route_throws_its_points(station, interlocking):
    set_route(interlocking)
    points = station.status()["points"]
    assert {name: points[name]["position"] for name in ROUTE} == ROUTE


def test_no_route_is_set_over_an_obstructed_point(station, interlocking):
    station.fault("W2/PM1", "obstruct")
    interlocking.request_route(ROUTE)
    station.wait("W1", position="right")
    station.wait("W2", position="no_end_position", moving=None, timeout=PATIENCE)
    assert never(interlocking.is_route_set)
    assert interlocking.end_position("W2") is None


def test_a_trailed_point_takes_the_route_away(station, interlocking):
    set_route(interlocking)
    station.fault("W1/PM1", "trail")
    assert eventually(lambda: not interlocking.is_route_set())
    assert interlocking.end_position("W1") is None


def test_a_route_waits_for_a_late_position(station, interlocking):
    station.fault("W1", "delay", "1 min", telegram="Msg_Point_Position")
    interlocking.request_route(ROUTE)
    station.wait("W1", position="right")
    assert never(interlocking.is_route_set)
    station.fault("W1", "clear")  # which sends what has been waiting
    assert eventually(interlocking.is_route_set)


def test_no_route_is_set_over_a_point_that_reports_the_other_side(station, interlocking):
    station.fault("W1", "wrong-position")
    interlocking.request_route(ROUTE)
    station.wait("W1", position="right")
    assert never(interlocking.is_route_set)


def test_a_position_from_the_wrong_sender_is_not_believed(station, interlocking):
    station.fault("W1", "wrong-sender", telegram="Msg_Point_Position")
    interlocking.request_route(ROUTE)
    assert eventually(lambda: interlocking.end_position("W1") is None)
    assert never(lambda: interlocking.end_position("W1"))


def test_one_channel_is_enough_for_a_route(station, interlocking):
    station.fault("W1", "channel-dead", 1)
    set_route(interlocking)
    station.wait("W1", link_trouble="RaSTA channel 1 is silent", timeout=PATIENCE)
    assert interlocking.is_route_set()


def test_a_silent_link_takes_the_route_away(station, interlocking):
    set_route(interlocking)
    station.fault("W1", "link-silent", "1 min")
    assert eventually(lambda: not interlocking.is_route_set())
    station.fault("W1", "clear")
    assert eventually(lambda: interlocking.end_position("W1") == "right")
