"""The floor for a rush of commands: the station's links, with only an echo behind each.

Run as a program, it is the points' ends of the station file that is its argument.
"""

import contextlib
import math
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.link_poller import LinkPoller
from benchmarks.modules import program
from pointsman.interlocking.core import terms_for
from supervisor.config.loading import load
from supervisor.config.model import PointConfig
from supervisor.node.capacity import allow_descriptors
from transport.link import Link, LinkData, LinkEvent, LinkUp
from transport.links.kinds import interlocking_end, point_end
from transport.sci.telegrams import CdMovePoint, Side

_ROUNDS = 5
_PATIENCE = 30


class Heard(NamedTuple):
    link: Link
    event: LinkEvent


class Links:
    """Any number of links, on one thread."""

    def __init__(self, points: Iterable[PointConfig], make_end: Callable[..., Link]) -> None:
        allow_descriptors(0, "")
        self._poller: LinkPoller[Link] = LinkPoller()
        self.all = [make_end(each.sci, hub=self._poller.hub) for each in points]
        for link in self.all:
            link.open()
            self._poller.watch(link, link)

    def events(self, seconds: float) -> Iterator[Heard]:
        """Yield what the links bring for so long."""
        end = time.perf_counter() + seconds
        while (left := end - time.perf_counter()) > 0:
            for link in self._poller.ready(min(left, 1)):
                while (event := link.receive()) is not None:
                    yield Heard(link, event)
                self._poller.watch(link, link)

    def await_from_each(self, kind: type[LinkEvent]) -> None:
        waiting = set(self.all)
        for link, event in self.events(_PATIENCE):
            if isinstance(event, kind):
                waiting.discard(link)
                self._poller.watch(link, link)
            if not waiting:
                return
        raise TimeoutError(f"{len(waiting)} links are silent")

    def close(self) -> None:
        for link in self.all:
            link.close()
        self._poller.close()


def seconds_for_a_rush(station_text: str) -> float:
    """Return the median time from the first of one command on every link to the last echo."""
    with tempfile.TemporaryDirectory(prefix="pointsman-") as folder:
        path = Path(folder, "station.toml")
        path.write_text(station_text)
        points = list(load(path).points.values())
        command = terms_for(points[0]).codec.encode(CdMovePoint(Side.LEFT))
        with (
            program("bare_links", path),
            contextlib.closing(Links(points, interlocking_end)) as links,
        ):
            links.await_from_each(LinkUp)
            return statistics.median(_rush(links, command) for _ in range(_ROUNDS))


def _rush(links: Links, command: bytes) -> float:
    list(links.events(0.5))
    start = time.perf_counter()
    for link in links.all:
        link.send(command)
    links.await_from_each(LinkData)
    return time.perf_counter() - start


def _echo(path: Path) -> None:
    links = Links(load(path).points.values(), point_end)
    sys.stdout.write("ready\n")
    sys.stdout.flush()
    for link, event in links.events(math.inf):
        if isinstance(event, LinkData):
            link.send(event.data)


if __name__ == "__main__":
    _echo(Path(sys.argv[1]))
