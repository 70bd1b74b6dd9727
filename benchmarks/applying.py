"""What an `apply` that changes every point costs, beside a start of the same station."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks.modules import Modules
from benchmarks.scale import TRAVEL, load_of
from benchmarks.stations import Running, running, station_text, usage


def run_apply(station: Running) -> float:
    """Apply the station's file, and return the processor time that the command took."""
    command = [sys.executable, "-P", "-m", "pointsman", "apply", str(station.path)]
    environment = os.environ | {"POINTSMAN_STATE_DIR": str(station.state)}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, env=environment, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def await_boots(station: Running, count: int) -> None:
    """Wait for that many boots in all, or a fallback. Asking the node would add to its time."""
    give_up = time.perf_counter() + 60
    while station.times_logged("INITIALISING: booted") < count and not station.fallbacks():
        if station.child.exit_code() is not None or time.perf_counter() > give_up:
            raise TimeoutError("the points have not booted")
        time.sleep(0.02)


def measure_apply(points: int) -> str:
    modules = Modules(points, TRAVEL)
    text = station_text(points, modules.next_machine)
    with modules.serving(), running(text) as station:
        await_boots(station, points)
        start = usage(station.pids()).cpu
        idle = load_of(station.pids(), time.sleep)
        station.path.write_text(text.replace('interlocking = "IXL1"', 'interlocking = "IXL2"'))
        before = usage(station.pids()).cpu
        began = time.perf_counter()
        command = run_apply(station)
        await_boots(station, 2 * points)
        seconds = time.perf_counter() - began
        node = usage(station.pids()).cpu - before
        warnings = station.times_logged("does not answer")
        fallbacks = station.fallbacks()
    return (
        f"{points} points: a node's start takes {start:.2f} s of processor time; "
        f"apply takes {command:.2f} s in the command ({command / start:.1f} starts) "
        f"and {node:.2f} s in the node ({node / start:.1f} starts), "
        f"which takes {idle * seconds:.2f} s to idle for those {seconds:.1f} s; "
        f"{warnings} false warnings; {len(fallbacks)} fallbacks {''.join(fallbacks[:1])}"
    )


def measure() -> Iterator[str]:
    return (measure_apply(points) for points in (100, 200))
