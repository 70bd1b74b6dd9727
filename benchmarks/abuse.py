"""An interlocking that floods commands, or stops reading, beside a point that is used properly."""

import contextlib
import socket
import threading
import time
from collections.abc import Iterator

from benchmarks.answer import establish, round_trip
from benchmarks.stations import SIM, running, spread_of, station_text, usage
from supervisor.config.model import PointConfig
from transport.sci.telegrams import Side

_SECONDS = 10


def flood(point: PointConfig, sides: list[Side], reads: bool, stop: threading.Event) -> None:
    while not stop.is_set():
        connection, commands = establish(point)
        burst = b"".join(commands[side] for side in sides) * 50
        connection.settimeout(0.05)
        with connection, contextlib.suppress(ConnectionError):
            rest = burst
            while not stop.is_set():
                with contextlib.suppress(TimeoutError, BlockingIOError):
                    rest = rest[connection.send(rest) :] or burst
                with contextlib.suppress(TimeoutError, BlockingIOError):
                    if reads and not connection.recv(1 << 16, socket.MSG_DONTWAIT):
                        break


def measure() -> Iterator[str]:
    for title, sides, reads in (
        ("floods reversals", [Side.RIGHT, Side.LEFT], True),
        ("floods and reads the answers", [Side.LEFT], True),
        ("floods and never reads", [Side.LEFT], False),
    ):
        with running(station_text(2, lambda _: SIM.format(travel=1), maintenance=True)) as station:
            neighbour, commands = establish(station.config.points["W0"])
            stop = threading.Event()
            times = []
            sizes = []
            thread = threading.Thread(
                target=flood, args=(station.config.points["W1"], sides, reads, stop)
            )
            thread.start()
            for _ in range(2):
                end = time.perf_counter() + _SECONDS / 2
                while time.perf_counter() < end:
                    times.append(round_trip(neighbour, commands[Side.LEFT]))
                    time.sleep(0.005)
                sizes.append(usage(station.pids()).megabytes)
            stop.set()
            thread.join()
            neighbour.close()
            memory = f"{sizes[0]:.0f} MB half-way, {sizes[1]:.0f} MB at the end"
            fallbacks = f"{len(station.fallbacks())} fallbacks"
            yield f"{title}: neighbour {spread_of(times)}; {memory}; {fallbacks}"
