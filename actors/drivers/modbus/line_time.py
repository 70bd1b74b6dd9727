"""How long an RTU line takes to serve its machines, worked out from its baud rate and wiring.

The units take turns, with one request each in a *round*. So a throw takes as many rounds as the
busiest unit has requests to make.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from actors.drivers.modbus.pdu import Function, Request
from actors.drivers.modbus.rtu_line import transfer_time
from actors.drivers.modbus.settings import Part
from actors.drivers.modbus.signals import Line, grouped
from transport.durations import MS, SECOND, micros

TURNAROUND = 3 * MS
"""What a unit is taken to need before it answers."""
ADAPTER_LATENCY = 16 * MS
"""How long a USB adapter may hold a reply if it has no low-latency mode."""


class LineTime(NamedTuple):
    cycle: float
    """Seconds in which every routine request is made once, while all motors run."""
    lease: float
    """With which all machines can be thrown at once, and one request lost meanwhile."""
    slow_adapter_lease: float | None
    """The same if an adapter holds each reply. None if the line is not on a serial port."""


class _Load(NamedTuple):
    """What one unit asks of the line."""

    routine: list[Request]
    writes: list[Request]
    rounds: int
    """From a command until the unit's motors are seen to run."""


def line_time(line: Line, parts: Sequence[Part]) -> LineTime:
    units = defaultdict(list)
    for part in parts:
        units[part.unit.number].append(part)
    loads = [_load_of(own) for own in units.values()]
    timeout = max(micros(part.settings.timeout) for part in parts)
    # A lost request costs its timeout, and all but the first round are made again.
    rounds = 2 * max(load.rounds for load in loads) - 1

    def cost(request: Request) -> int:
        return transfer_time(line, request) + TURNAROUND

    def lease(latency: int) -> float:
        turns = (max(map(cost, load.routine + load.writes)) + latency for load in loads)
        return math.ceil((timeout + rounds * sum(turns)) / (50 * MS)) / 20

    cycle = sum(cost(request) for load in loads for request in load.routine)
    is_port = isinstance(line.place, str)
    return LineTime(cycle / SECOND, lease(0), lease(ADAPTER_LATENCY) if is_port else None)


def _load_of(parts: Sequence[Part]) -> _Load:
    samples = [read for read, _ in grouped(block for part in parts for block in part.blocks)]
    outputs = (bit for part in parts for bit in part.outputs.values())
    read_backs = [read for read, _ in grouped(outputs)]
    watchdog = next((part.watchdog for part in parts if part.watchdog), None)
    chores = [step.read for step in watchdog.steps[-1:]] if watchdog else []
    chores += [part.life_sign.read for part in parts if part.life_sign]
    chores += [track.read for part in parts for track in part.tracks]
    rounds = 1 + 2 * len(samples) + len(read_backs)  # the first is the wait for the unit's turn
    if chores:
        rounds += 1
    writes = []
    for part in parts:
        if (bit := next(iter(part.outputs.values()), None)) is None:
            continue
        if bit.bit is None:
            writes.append(Request(Function.WRITE_COIL, 0, 0))
            rounds += 1
        else:  # the register is read first, and the contacts once more
            writes.append(Request(Function.WRITE_REGISTERS, 0, 0))
            rounds += 3
    return _Load([*samples, *read_backs, *chores], writes, rounds)
