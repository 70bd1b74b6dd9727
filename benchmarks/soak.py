"""Long runs, which look for leaks and needless fallbacks."""

import contextlib
import itertools
import random
import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks.crowd import Crowd
from benchmarks.field import Field
from benchmarks.stations import SIM, running, station_text, usage
from pointsman.errors import OperationError
from transport.sci.telegrams import Position, Side

MINUTES = 20
STEADY_MINUTES = 60


def measure() -> Iterator[str]:
    """Throw points and kill actors for a long time.

    Memory, threads and descriptors should stay flat.
    """
    text = station_text(
        10, lambda _: SIM.format(travel=0.2), link="rasta", nodes=2, maintenance=True
    )
    chance = random.Random(1)
    throws = 0
    kills = 0
    with running(text, "--chaos") as station, Crowd(station.config.points.values()) as crowd:
        crowd.connect()
        start = time.perf_counter()
        for minute in range(2, MINUTES + 1, 2):
            while time.perf_counter() < start + 60 * minute:
                for side in Side:
                    throws += sum(shell.move(side) for shell in crowd.shells.values())
                    crowd.run(0.3)
                point = chance.choice(list(station.config.points.values()))
                with contextlib.suppress(OperationError):
                    station.remote.kill(
                        chance.choice(list(point.placement)), hang=chance.random() < 0.3
                    )
                    kills += 1
                crowd.run(0.3)
                station.remote.reset(point.name)
            crowd.connect()
            parts = (usage(station.pids(command)) for command in ("run", "maintain"))
            nodes, maintenance = (
                f"{u.megabytes:.1f} MB, {u.threads} threads, {u.descriptors} descriptors"
                for u in parts
            )
            done = f"minute {minute}, {throws} throws, {kills} kills"
            yield f"{done}: nodes {nodes}; maintenance {maintenance}"


def measure_steady() -> Iterator[str]:
    """Throw a point on three nodes, which nothing disturbs but a busy core.

    It should not fall back.
    """
    field = Field("rasta", 3)
    throws = 0
    with (
        field.serving(),
        running(field.text) as station,
        Crowd(station.config.points.values()) as crowd,
        subprocess.Popen([sys.executable, "-c", "while True: pass"]) as hog,
    ):
        try:
            crowd.connect()
            end = time.perf_counter() + 60 * STEADY_MINUTES
            sides = itertools.cycle([Side.RIGHT, Side.LEFT])
            while time.perf_counter() < end and not station.fallbacks():
                field.start()
                crowd.expect(Position(side := next(sides)))
                crowd.command(side)
                if crowd.wait():
                    throws += 1
                crowd.run(0.5)
        finally:
            hog.kill()
        fallbacks = station.fallbacks()
        yield f"{throws} throws; {len(fallbacks)} fallbacks {''.join(fallbacks[:1])}"
