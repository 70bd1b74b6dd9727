"""Twenty minutes of throws and actor kills. Memory, threads and descriptors should stay flat."""

import contextlib
import random
import time
from collections.abc import Iterator

from benchmarks.crowd import Crowd
from benchmarks.stations import SIM, running, station_text, usage
from pointsman.errors import OperationError
from transport.telegrams import Side

MINUTES = 20


def measure() -> Iterator[str]:
    text = station_text(
        10, lambda _: SIM.format(travel=0.2), link="rasta", nodes=2, maintenance=True
    )
    chance, throws, kills = random.Random(1), 0, 0
    with running(text) as station, Crowd(station.config.points.values()) as crowd:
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
            nodes, keeper = (
                f"{u.megabytes:.1f} MB, {u.threads} threads, {u.descriptors} descriptors"
                for u in parts
            )
            done = f"minute {minute}, {throws} throws, {kills} kills"
            yield f"{done}: nodes {nodes}; maintenance {keeper}"
