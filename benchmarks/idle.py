"""An idle station against the bare poller. They take turns, since a host's speed may change."""

import statistics
import time
from collections.abc import Iterator

from benchmarks.crowd import Crowd
from benchmarks.modules import Modules, program
from benchmarks.scale import TRAVEL, load_of, seconds_to_ready
from benchmarks.stations import running, station_text

_POINTS = 200
_PAIRS = 7


def _station_load(text: str) -> float:
    with running(text) as station:
        seconds_to_ready(station)
        with Crowd(station.config.points.values()) as crowd:
            crowd.connect(20)
            crowd.run(2)
            return load_of(station.pids(), crowd.run)


def _bare_load(modules: Modules) -> float:
    with program("bare_poller", *modules.ports) as pid:
        return load_of([pid], time.sleep)


def measure() -> Iterator[str]:
    modules = Modules(_POINTS, TRAVEL)
    text = station_text(_POINTS, modules.next_machine, maintenance=True)
    with modules.serving():
        pairs = [(_station_load(text), _bare_load(modules)) for _ in range(_PAIRS)]
    station, bare = map(statistics.median, zip(*pairs, strict=True))
    ratios = [load / floor for load, floor in pairs]
    yield (
        f"{_POINTS} points, tcp, {_PAIRS} pairs: p50 {station:.1%} of a core against {bare:.1%} "
        f"bare: p50 {statistics.median(ratios):.1f} times, {min(ratios):.1f} to {max(ratios):.1f}"
    )
