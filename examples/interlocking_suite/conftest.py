"""To test another interlocking, rewrite `InterlockingUnderTest`. Nothing else knows of it."""

from pathlib import Path

import pytest


class InterlockingUnderTest:
    """Pointsman's test interlocking, with just enough logic for one route."""

    def __init__(self, station, points):
        """Start the interlocking, and let it connect to these points.

        For each channel, it listens on `station.peer_address(point, channel)`, and sends to
        `station.address(point, channel)`.
        """
        self._links = {point: station.interlocking(point) for point in points}
        self._route = None

    def request_route(self, route):
        """Ask for a route such as `{"W1": "right", "W2": "right"}`, and return at once."""
        self._route = route
        for point, side in route.items():
            self._links[point].command(side)

    def is_route_set(self):
        """Return whether a train would be let onto the route now."""
        route = self._route
        return route is not None and all(self.end_position(p) == route[p] for p in route)

    def end_position(self, point):
        """Return "left" or "right" as the interlocking believes it, or else None."""
        position = self._links[point].position
        return position if position in ("left", "right") else None

    def stop(self):
        for link in self._links.values():
            link.close()


@pytest.fixture
def station(pointsman_station):
    return pointsman_station(Path(__file__).with_name("station.toml"))


@pytest.fixture
def interlocking(station):
    points = list(station.status()["points"])
    interlocking = InterlockingUnderTest(station, points)
    try:
        for point in points:
            station.wait(point, state="OPERATIONAL", timeout=30)
        yield interlocking
    finally:
        interlocking.stop()
