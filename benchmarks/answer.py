"""Command to answering telegram (SD 2.1.6), beside the bare program."""

import contextlib
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from benchmarks.link_events import next_data, next_event
from benchmarks.scale import seconds_to_ready
from benchmarks.stations import SIM, running, spread_of, station_text
from pointsman.interlocking.core import terms_for
from supervisor.config.loading import parse
from supervisor.config.model import PointConfig
from transport.link import Link, LinkDown, LinkUp
from transport.links.kinds import interlocking_end
from transport.sci.telegrams import CdInitialisationRequest, CdMovePoint, CdVersionCheck, Side
from transport.settings import Address
from transport.sockets import free_address

Trip = Callable[[], float]


class Trips(NamedTuple):
    ours: Trip
    floor: Trip


class Established(NamedTuple):
    connection: socket.socket
    commands: dict[Side, bytes]


def dial(address: Address) -> socket.socket:
    for _ in range(500):
        try:
            connection = socket.create_connection(address, 5)
        except ConnectionRefusedError:
            time.sleep(0.01)
        else:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.settimeout(None)
            return connection
    raise TimeoutError(f"nothing listens on {address}")


def framed(data: bytes) -> bytes:
    return bytes([len(data), 0]) + data


def establish(point: PointConfig) -> Established:
    """Establish a PDI connection, and return it with the bytes of each command."""
    encode = terms_for(point).codec.encode
    connection = dial(point.sci.listen)
    for telegram, size in ((CdVersionCheck(1), 48), (CdInitialisationRequest(), 136)):
        connection.send(framed(encode(telegram)))
        connection.recv(size, socket.MSG_WAITALL)
    return Established(connection, {side: framed(encode(CdMovePoint(side))) for side in Side})


def round_trip(connection: socket.socket, command: bytes) -> float:
    start = time.perf_counter()
    connection.send(command)
    if len(connection.recv(46, socket.MSG_WAITALL)) != 46:
        raise ConnectionError("the link was ended")
    return time.perf_counter() - start


@contextlib.contextmanager
def bare(where: str) -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-m", "benchmarks.bare", where]) as process:
        try:
            yield
        finally:
            process.kill()


@contextlib.contextmanager
def over_tcp(point: PointConfig) -> Iterator[Trips]:
    """Yield timed round trips over TCP, to the point and to the bare program."""
    address = free_address()
    ours, commands = establish(point)
    with ours, bare(str(address.port)), dial(address) as floor:
        command = commands[Side.LEFT]
        yield Trips(lambda: round_trip(ours, command), lambda: round_trip(floor, command))


@contextlib.contextmanager
def over_rasta(point: PointConfig) -> Iterator[Trips]:
    encode = terms_for(point).codec.encode
    text = one_point("rasta")
    command = encode(CdMovePoint(Side.LEFT))

    def trip(link: Link) -> float:
        start = time.perf_counter()
        link.send(command)
        next_data(link)
        return time.perf_counter() - start

    with (
        bare(text),
        contextlib.closing(interlocking_end(point.sci)) as ours,
        contextlib.closing(interlocking_end(parse(text).points["W0"].sci)) as floor,
    ):
        for link in (ours, floor):
            link.open()
            while not isinstance(event := next_event(link), LinkUp):
                if isinstance(event, LinkDown):
                    link.open()
            if link is ours:
                for telegram, answers in ((CdVersionCheck(1), 1), (CdInitialisationRequest(), 3)):
                    ours.send(encode(telegram))
                    for _ in range(answers):
                        next_data(ours)
        yield Trips(lambda: trip(ours), lambda: trip(floor))


def one_point(link: str) -> str:
    return station_text(1, lambda _: SIM.format(travel=1), link=link)


def measure() -> Iterator[str]:
    for link, connected in (("tcp", over_tcp), ("rasta", over_rasta)):
        with running(one_point(link)) as station:
            seconds_to_ready(station)
            with connected(station.config.points["W0"]) as trips:
                yield from (f"{link}, {line}" for line in compare(*trips))


def compare(ours: Trip, floor: Trip) -> Iterator[str]:
    for title, pause, count in (("back to back", 0, 500), ("1 ms apart", 0.001, 100)):
        times: dict[Trip, list[float]] = {ours: [], floor: []}
        for trip in list(times) * 20:  # in turns, so that both meet the same noise
            for _ in range(count):
                times[trip].append(trip())
                if pause:
                    time.sleep(pause)
        median, bare_median = (statistics.median(each) * 1e6 for each in times.values())
        yield (
            f"{title}: {spread_of(times[ours])}; "
            f"{median:.0f} µs against {bare_median:.0f} µs bare: {median / bare_median:.2f} times"
        )
