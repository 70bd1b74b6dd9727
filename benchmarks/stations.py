"""Stations to measure, each run by `pointsman run`, and what the system says of their processes."""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pointsman.operation.processes import ChildProcess
from pointsman.operation.remote import Remote
from supervisor.config.loading import load
from transport.sockets import free_address

SIM = 'driver = "sim"\ntravel = {travel}\n'


def station_text(
    points: int,
    machine: Callable[[int], str],
    *,
    link: str = "tcp",
    nodes: int = 1,
    spread: bool = False,
    maintenance: bool = False,
    im: str = "DB",
    lease: float = 0.2,
) -> str:
    """Return a station file whose points have two machines and take the nodes in turn.

    With `spread`, machine i is on node i.
    """
    text = f'im = "{im}"\ninterlocking = "IXL1"\nsupervision.max_restarts = 1000\n'
    text += f"supervision.lease = {lease}\n"
    text += f"maintenance.journal = {str(maintenance).lower()}\n"
    channels = []
    for node in range(nodes):
        text += f'nodes.n{node}.address = "{free_address()}"\n'
        pairs = (f'{{ listen = "{free_address()}", peer = "{free_address()}" }}' for _ in "12")
        channels.append(", ".join(pairs))
    for number in range(points):
        node = number % nodes
        text += f'[points.W{number}]\nnode = "n{node}"\n'
        if link == "tcp":
            text += f'sci.listen = "{free_address()}"\n'
        else:
            text += f'sci.link = "rasta"\nsci.id = {number + 2}\nsci.peer_id = 1\n'
            text += f"sci.channels = [{channels[node]}]\n"
        for i in (1, 2):
            text += f"[points.W{number}.machines.PM{i}]\n{machine(i)}"
            if spread:
                text += f'node = "n{i}"\n'
    return text


class ProcessUsage(NamedTuple):
    cpu: float
    """Processor time in seconds."""
    megabytes: float
    threads: int
    descriptors: int


def usage(pids: Sequence[int]) -> ProcessUsage:
    cpu = 0
    pages = 0
    threads = 0
    descriptors = 0
    for pid in pids:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()
        cpu += int(fields[11]) + int(fields[12])
        threads += int(fields[17])
        pages += int(fields[21])
        descriptors += len(list(Path(f"/proc/{pid}/fd").iterdir()))
    megabytes = pages * os.sysconf("SC_PAGE_SIZE") / 1e6
    return ProcessUsage(cpu / os.sysconf("SC_CLK_TCK"), megabytes, threads, descriptors)


class Running:
    def __init__(self, folder: Path, text: str, *options: str) -> None:
        self.path = folder / "station.toml"
        self.state = folder / "state"
        self._log = folder / "log"
        self.path.write_text(text)
        self.config = load(self.path)
        self.remote = Remote(self.config, self.state)
        self.started_at = time.perf_counter()
        with self._log.open("ab") as log:
            self.child = ChildProcess(["run", str(self.path), *options], self.state, log)

    def pids(self, command: str = "run") -> list[int]:
        """Return the process ids of the nodes, or with `maintain` that of the maintenance
        process.
        """
        children = (
            Path(f"/proc/{self.child.pid}/task/{self.child.pid}/children").read_text().split()
        )
        words = {pid: Path(f"/proc/{pid}/cmdline").read_text().split("\0") for pid in children}
        return [int(pid) for pid in children if command in words[pid]]

    def fallbacks(self) -> list[str]:
        return [line for line in self._log.read_text().splitlines() if "FALLBACK_MODE" in line]

    def times_logged(self, words: str) -> int:
        return self._log.read_text().count(words)


@contextlib.contextmanager
def running(text: str, *options: str) -> Iterator[Running]:
    with tempfile.TemporaryDirectory(prefix="pointsman-") as folder:
        station = Running(Path(folder), text, *options)
        try:
            yield station
        except Exception as error:
            error.add_note(f"The last fallback was: {station.fallbacks()[-1:]}")
            raise
        finally:
            station.child.stop()


def spread_of(seconds: Sequence[float]) -> str:
    ordered = sorted(seconds)
    p50, p99 = (ordered[int(share * (len(ordered) - 1))] * 1000 for share in (0.5, 0.99))
    return f"p50 {p50:.2f} ms, p99 {p99:.2f} ms, worst {ordered[-1] * 1000:.1f} ms"
