"""The floor for a rush of commands: the station's links, with only an echo behind each.

Run as a program, it is the points' ends of the station file that is its argument.
"""

import contextlib
import statistics
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.link_poller import LinkPoller
from benchmarks.modules import program
from pointsman.interlocking.core import terms_for
from supervisor.config.loading import load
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

    def __init__(self, links: Iterable[Link]) -> None:
        allow_descriptors(0, "")
        self.all = list(links)
        self._poller: LinkPoller[Link] = LinkPoller()
        for link in self.all:
            link.open()
            self._poller.watch(link, link)

    def events(self, patience: float | None) -> Iterator[Heard]:
        while ready := self._poller.ready(patience):
            for link in ready:
                while (event := link.receive()) is not None:
                    yield Heard(link, event)
                self._poller.watch(link, link)
        raise TimeoutError("the links are silent")

    def await_from_each(self, kind: type[LinkEvent]) -> None:
        waiting = set(self.all)
        for link, event in self.events(_PATIENCE):
            if isinstance(event, kind):
                waiting.discard(link)
                self._poller.watch(link, link)
            if not waiting:
                return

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
            contextlib.closing(Links(interlocking_end(each.sci) for each in points)) as links,
        ):
            links.await_from_each(LinkUp)
            return statistics.median(_rush(links, command) for _ in range(_ROUNDS))


def _rush(links: Links, command: bytes) -> float:
    time.sleep(0.5)
    start = time.perf_counter()
    for link in links.all:
        link.send(command)
    links.await_from_each(LinkData)
    return time.perf_counter() - start


def _echo(path: Path) -> None:
    links = Links(point_end(each.sci) for each in load(path).points.values())
    sys.stdout.write("ready\n")
    sys.stdout.flush()
    for link, event in links.events(None):
        if isinstance(event, LinkData):
            link.send(event.data)


if __name__ == "__main__":
    _echo(Path(sys.argv[1]))
