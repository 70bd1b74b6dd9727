"""How long the small commands take, from the shell's point of view."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks.scale import seconds_to_ready
from benchmarks.stations import SIM, running, station_text


def measure() -> Iterator[str]:
    for points in (1, 200):
        with running(station_text(points, lambda _: SIM.format(travel=1))) as station:
            seconds_to_ready(station)
            environment = os.environ | {"POINTSMAN_STATE_DIR": str(station.state)}
            status = ["status", str(station.path)]
            for arguments in [status] if points > 1 else [["--help"], status]:
                times = []
                for _ in range(11):
                    start = time.perf_counter()
                    command = [sys.executable, "-P", "-m", "pointsman", *arguments]
                    subprocess.run(command, env=environment, check=True, capture_output=True)
                    times.append(time.perf_counter() - start)
                yield f"{arguments[0]}, {points} points: p50 {statistics.median(times):.2f} s"
