"""Whole stations: the start, idling, and every point thrown in the same instant."""

import contextlib
import time
from collections.abc import Iterator

from benchmarks.crowd import Crowd
from benchmarks.stations import SIM, Running, running, station_text, usage
from pointsman.errors import OperationError
from transport.telegrams import Position, Side

TRAVEL = 2.0
_IDLE_SECONDS = 5


def seconds_to_ready(station: Running) -> float:
    """Until the last point takes a connection. Points start in the order of the file."""
    last = list(station.config.points.values())[-len(station.config.nodes) :]
    while True:
        with contextlib.suppress(OperationError):  # not there yet
            if all(
                station.remote.status(p.name)["points"][p.name]["connection"] == "READY"
                for p in last
            ):
                return time.perf_counter() - station.started_at
        if time.perf_counter() > station.started_at + 90:
            raise TimeoutError(f"not ready: {station.fallbacks()[:1]}")
        time.sleep(0.03)


def one(points: int, nodes: int, link: str, *, maintenance: bool) -> str:
    title = f"{points} points, {nodes} nodes, {link}, {'with' if maintenance else 'no'} maintenance"
    text = station_text(
        points, lambda _: SIM.format(travel=TRAVEL), link=link, nodes=nodes, maintenance=maintenance
    )
    with running(text) as station:
        ready = seconds_to_ready(station)
        with Crowd(station.config.points.values()) as crowd:
            crowd.connect(20)
            crowd.run(2)
            before = usage(station.pids())
            crowd.run(_IDLE_SECONDS)
            after, lateness = usage(station.pids()), []
            for side in (Side.RIGHT, Side.LEFT) * 2:
                crowd.expect(Position(side))
                start = time.perf_counter()
                crowd.command(side)
                reached = crowd.wait(TRAVEL + 5)
                lateness.append(
                    max(crowd.heard_at.values()) - start - TRAVEL if reached else float("inf")
                )
                crowd.run(0.7)
            fallbacks = station.fallbacks()
    idle = (after.cpu - before.cpu) / _IDLE_SECONDS
    return (
        f"{title}: ready in {ready:.2f} s; idle {idle:.1%} of a core, {after.megabytes:.0f} MB; "
        f"last report {min(lateness) * 1000:.0f} to {max(lateness) * 1000:.0f} ms after the travel "
        f"time; {len(fallbacks)} fallbacks {''.join(fallbacks[:1])}"
    )


def measure() -> Iterator[str]:
    yield one(1, 1, "tcp", maintenance=True)
    for points in (20, 200):
        yield one(points, 1, "tcp", maintenance=True)
    yield one(200, 1, "rasta", maintenance=True)
    yield one(2000, 8, "tcp", maintenance=False)


def measure_capacity() -> Iterator[str]:
    for link, sizes in (("tcp", (300, 400, 500)), ("rasta", (100, 200, 300))):
        for points in sizes:
            for maintenance in (False, True):
                yield one(points, 1, link, maintenance=maintenance)
