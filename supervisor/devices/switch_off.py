"""Switches recorded outputs off, with no dispatcher, actor, key or station file (S3).

It runs first at every start of a node, and on every way out.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from actors.core import Note
from actors.drivers import owner_thread
from actors.drivers.interface import Driver
from actors.drivers.modbus.owner import Connection, ModbusOwner
from actors.drivers.modbus.signals import Line
from actors.drivers.owner import NodeView, Owner
from actors.timing import Timing
from supervisor.config.model import RATED_LEASE, MachineConfig
from supervisor.devices.lines import LineResolver
from supervisor.devices.output_table import OutputTable
from supervisor.devices.places import Entry, ModbusPlace
from supervisor.devices.wiring import Wiring
from transport.durations import MS, micros
from transport.threads import Threads

_LOOK_EVERY = 1 * MS
_QUICK_BLOCK_SECONDS = 0.02
"""For a block that is over so soon, it is not worth opening the devices."""


@dataclass
class Reach:
    """The means of reaching devices. It steps Modbus owners itself, and gives others a thread."""

    threads: Threads
    connection: Callable[[Line], Connection]
    driver: Callable[[MachineConfig], Callable[[], Driver]]
    note: Callable[[str, Note, int], None]
    stepped: list[Owner] = field(default_factory=list)

    def start_owner(self, owner: Owner) -> None:
        if isinstance(owner, ModbusOwner):
            self.stepped.append(owner)
        else:
            owner_thread.start(owner, self.threads)

    def close_owner(self, owner: Owner) -> None:
        if owner in self.stepped:
            self.stepped.remove(owner)
            owner.close()
            owner.has_ended = True
        else:
            owner_thread.close(owner, self.threads)


def switch_off(
    entries: Sequence[Entry], names: Mapping[str, str], reach: Reach, patience: int
) -> list[Entry]:
    """Block until these outputs are confirmed off, or for `patience`. Return those that are not."""
    give_up = reach.threads.now() + patience
    return _switch_off(entries, names, reach, lambda: reach.threads.now() >= give_up)


@contextlib.contextmanager
def switching_off(
    entries: Sequence[Entry], names: Mapping[str, str], reach: Reach
) -> Iterator[None]:
    """Keep trying to switch these outputs off, on a thread, for as long as the caller's block runs.

    The devices are free again once the block is left.
    """
    is_over = reach.threads.flag()
    has_ended = reach.threads.flag()

    def work() -> None:
        try:
            if not is_over.wait(_QUICK_BLOCK_SECONDS):
                _switch_off(entries, names, reach, is_over.is_set)
        finally:
            has_ended.set()

    if entries:
        reach.threads.start("switch-off", work)
    try:
        yield
    finally:
        is_over.set()
        if entries:
            has_ended.wait()


def _switch_off(
    entries: Sequence[Entry], names: Mapping[str, str], reach: Reach, is_over: Callable[[], bool]
) -> list[Entry]:
    threads = reach.threads
    resolver = LineResolver(names)
    table = OutputTable(entries, resolver)
    timeouts = (each.place.timeout for each in entries if isinstance(each.place, ModbusPlace))
    timing = Timing(micros(max([RATED_LEASE, *timeouts])))
    wiring = Wiring(NodeView(threads.now, timing, threads.now, lambda: None), reach, resolver)
    began = threads.now()
    try:
        wiring.rewire((), table.unused)
        while table.unused and not is_over():
            now = threads.now()
            for device in wiring.devices.values():
                device.supervisor.update(now, began)
            for owner in reach.stepped:
                owner.step()
            table.drop_confirmed()
            threads.sleep(_LOOK_EVERY)
    finally:
        owners = wiring.close()
    give_up = threads.now() + timing.lease  # a driver may hold what the next one needs
    while not all(owner.has_ended for owner in owners) and threads.now() < give_up:
        threads.sleep(_LOOK_EVERY)
    return [row.entry for row in table.unused]
