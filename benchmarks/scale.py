"""Whole stations on one node: the start, idling, and every point thrown in the same instant."""

import contextlib
import math
import random
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from benchmarks import bare_links, bare_poller
from benchmarks.crowd import Crowd
from benchmarks.modules import Modules, program
from benchmarks.stations import SIM, Running, running, station_text, usage
from pointsman.errors import OperationError
from transport.sci.telegrams import Position, Side

TRAVEL = 2.0
_IDLE_SECONDS = 5
_SLOW_REPLY = 0.005
_LINKS = ("tcp", "rasta")


def seconds_to_ready(station: Running) -> float:
    """Wait until the last point takes a connection, and return the seconds since the start.

    Points start in the order of the file.
    """
    last = list(station.config.points)[-1]
    while True:
        with contextlib.suppress(OperationError):  # not there yet
            if station.remote.status(last)["points"][last]["connection"] == "READY":
                return time.perf_counter() - station.started_at
        if time.perf_counter() > station.started_at + 30:
            raise TimeoutError(f"not ready: {station.fallbacks()[:1]}")
        time.sleep(0.03)


def throw(station: Running, crowd: Crowd, side: Side, order: Sequence[str] = ()) -> float:
    """Return the time from the first command to the last report, less the travel time."""
    crowd.expect(Position(side))
    start = time.perf_counter()
    crowd.command(side, order)
    while not crowd.wait(TRAVEL + 8):
        if station.fallbacks() or time.perf_counter() > start + 120:
            return math.inf
    crowd.run(0.7)
    return max(crowd.heard_at.values()) - start - TRAVEL


def load_of(pids: Sequence[int], wait: Callable[[float], object]) -> float:
    before = usage(pids).cpu
    wait(_IDLE_SECONDS)
    return (usage(pids).cpu - before) / _IDLE_SECONDS


class Floor(NamedTuple):
    """What the bare poller needs for the same modules."""

    load: float
    lateness: float


def measure_station(
    points: int,
    link: str,
    machine: Callable[[int], str],
    floor: Floor | None = None,
    *,
    shuffled: bool = False,
) -> str:
    text = station_text(points, machine, link=link, maintenance=True)
    bare = f"bare links {bare_links.seconds_for_a_rush(text) * 1000:.0f} ms"
    with running(text) as station:
        try:
            ready = seconds_to_ready(station)
        except TimeoutError as error:
            return f"{points} points, {link}: {error}"
        with Crowd(station.config.points.values()) as crowd:
            crowd.connect(20)
            crowd.run(2)
            idle = load_of(station.pids(), crowd.run)
            lateness = _ten_throws(station, crowd, shuffled=shuffled)
            memory = usage(station.pids()).megabytes
            fallbacks = station.fallbacks()
    against = ""
    if floor is not None:
        against = f" against {floor.load:.1%} bare: {idle / floor.load:.1f} times"
        bare += f", bare modules {floor.lateness * 1000:.0f} ms"
    return (
        f"{points} points, {link}: ready in {ready:.1f} s; {memory:.0f} MB; "
        f"idle {idle:.1%} of a core{against}; last report {statistics.median(lateness):.0f} ms "
        f"after the travel time, worst {max(lateness):.0f} ms ({bare}); "
        f"{len(fallbacks)} fallbacks {''.join(fallbacks[:1])}"
    )


def _ten_throws(station: Running, crowd: Crowd, *, shuffled: bool) -> list[float]:
    """Throw the station ten times, and return how many milliseconds late each throw was."""
    order = list(station.config.points)
    chance = random.Random(1)
    lateness = []
    for side in (Side.RIGHT, Side.LEFT) * 5:
        if shuffled:
            chance.shuffle(order)
        lateness.append(throw(station, crowd, side, order) * 1000)
        if math.isinf(lateness[-1]):
            break
    return lateness


def on_modbus(points: int, link: str, delay: float = 0, *, shuffled: bool = False) -> str:
    modules = Modules(points, TRAVEL, delay)
    with modules.serving():
        with program("bare_poller", *modules.ports) as pid:
            load = load_of([pid], time.sleep)
        floor = Floor(load, bare_poller.seconds_for_a_throw(modules.ports) - TRAVEL)
        return measure_station(points, link, modules.next_machine, floor, shuffled=shuffled)


def simulated(points: int, link: str) -> str:
    return measure_station(points, link, lambda _: SIM.format(travel=TRAVEL))


def measure_modbus() -> Iterator[str]:
    for points in (48, 100, 200):
        for link in _LINKS:
            yield on_modbus(points, link)
    for link in _LINKS:
        row = on_modbus(200, link, _SLOW_REPLY, shuffled=True)
        yield f"replies after 5 ms, commands in random order, {row}"
    yield on_modbus(500, "tcp")


def measure_simulated() -> Iterator[str]:
    return (simulated(points, link) for points in (1, 200, 1000) for link in _LINKS)
