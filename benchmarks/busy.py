"""A station beside ordinary programs that use all the processor, with and without `--realtime`."""

import contextlib
import os
import re
import subprocess
import sys
from collections.abc import Iterator

from benchmarks.crowd import Crowd
from benchmarks.modules import Modules
from benchmarks.scale import TRAVEL, seconds_to_ready, throw
from benchmarks.stations import Running, running, station_text
from transport.sci.telegrams import Side

_POINTS = 100
_PROGRAMS = 4
_THROWS = 10
_LOOP = "import os, sys\nwhile os.getppid() == int(sys.argv[1]): sum(range(100_000))"
"""A busy program. It ends with the benchmark, since Ctrl-C does not reach another session."""


@contextlib.contextmanager
def busy_programs() -> Iterator[None]:
    """Run programs that use all the processor.

    Each has a session of its own, which Linux's autogroups make a scheduling group.
    """
    command = [sys.executable, "-c", _LOOP, str(os.getpid())]
    with contextlib.ExitStack() as stack:
        for _ in range(_PROGRAMS):
            process = stack.enter_context(subprocess.Popen(command, start_new_session=True))
            stack.callback(process.kill)
        yield


@contextlib.contextmanager
def realtime_modules(modules: Modules) -> Iterator[None]:
    """Serve the modules at real-time priority.

    Real modules have processors of their own, so the busy programs must not delay these.
    """
    with modules.serving() as pid:
        os.sched_setscheduler(pid, os.SCHED_RR, os.sched_param(2))
        yield


def throw_beside_busy_programs(station: Running, throws: int) -> list[float]:
    """Return how late each throw was, up to the first fallback."""
    lateness = []
    with Crowd(station.config.points.values()) as crowd:
        if not crowd.connect(20):
            raise TimeoutError(f"not connected: {station.fallbacks()[:1]}")
        with busy_programs():
            for side in ([Side.RIGHT, Side.LEFT] * throws)[:throws]:
                late = throw(station, crowd, side)
                if station.fallbacks():
                    break
                lateness.append(late)
    return lateness


def measure_run(*options: str, throws: int = _THROWS) -> str:
    command = " ".join(["run", *options])
    modules = Modules(_POINTS, TRAVEL)
    text = station_text(_POINTS, modules.next_machine, maintenance=True)
    with realtime_modules(modules), running(text, *options) as station:
        try:
            seconds_to_ready(station)
            lateness = throw_beside_busy_programs(station, throws)
        except TimeoutError as error:
            return f"{command}: the host is busy already: {error}"
        fallbacks = station.fallbacks()
    points = set(re.findall(r"\bW\d+", " ".join(fallbacks)))
    worst = f", at worst {max(lateness) * 1000:.0f} ms late" if lateness else ""
    return (
        f"{command}, {_PROGRAMS} busy programs: "
        f"{len(points)} of {_POINTS} Modbus points fell back; "
        f"{len(lateness)} of {throws} throws were completed{worst} {''.join(fallbacks[:1])}"
    )


def measure() -> Iterator[str]:
    try:
        yield measure_run()
        yield measure_run("--realtime")
    except PermissionError:
        yield "not measured, since it needs the right to real-time scheduling (ulimit -r 2)"
