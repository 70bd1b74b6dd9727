"""The fixture `pointsman_station`. Every run of pytest loads this, so it imports little."""

import contextlib
import os
from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any

import pytest

import pointsman

if TYPE_CHECKING:
    from pointsman.station import Station

_LOG_LINES = 200


class _Stations:
    def __init__(self, cleanup: contextlib.ExitStack) -> None:
        self._cleanup = cleanup
        self.started: list[Station] = []
        self.has_failed = False

    def __call__(
        self, text_or_path: str | os.PathLike[str], *, simulate: bool = False
    ) -> "Station":
        station = pointsman.Station(text_or_path, free_ports=True, simulate=simulate)
        self.started.append(station)
        return self._cleanup.enter_context(station)


@pytest.fixture
def pointsman_station() -> Iterator[_Stations]:
    """Call it with a station file's text or path. It gives a running `pointsman.Station`.

    Every address that the station or its interlocking listens on is moved to a free loopback port.
    With `simulate=True` every machine is simulated, whatever its driver.
    """
    with contextlib.ExitStack() as cleanup:
        stations = _Stations(cleanup)
        yield stations


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    """A node writes its log a little late, so it is whole only once the station has stopped."""
    report = (yield).get_result()
    stations = (getattr(item, "funcargs", None) or {}).get("pointsman_station")
    if not isinstance(stations, _Stations):
        return
    if report.when == "call":
        stations.has_failed = report.failed
    elif report.failed or stations.has_failed:
        for station in stations.started:
            lines = station.log.splitlines()[-_LOG_LINES:]
            # Of a teardown that has passed, pytest shows the sections with that word in their name.
            report.sections.append(("Pointsman station log, up to teardown", "\n".join(lines)))
