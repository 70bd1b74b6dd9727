"""How long an RTU line takes to serve its machines, worked out from its baud rate and wiring."""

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


class LineTime(NamedTuple):
    cycle: float
    """Seconds in which every routine request is made once, while all motors run."""
    lease: float
    """With which all machines can be thrown at once, and one reply lost meanwhile."""


def line_time(line: Line, parts: Sequence[Part]) -> LineTime:
    def cost(*requests: Request) -> int:
        return sum(transfer_time(line, each) + TURNAROUND for each in requests)

    units = defaultdict(list)
    for part in parts:
        units[part.unit.number].append(part)
    cycle = switching = recovery = 0
    for own in units.values():
        samples = [read for read, _ in grouped(block for part in own for block in part.blocks)]
        outputs = (bit for part in own for bit in part.outputs.values())
        read_backs = [read for read, _ in grouped(outputs)]
        watchdog = next((part.watchdog for part in own if part.watchdog), None)
        tending = [step.read for step in watchdog.steps[-1:]] if watchdog else []
        tracks = [track.read for part in own for track in part.tracks]
        cycle += cost(*samples, *read_backs, *tending, *tracks)
        recovery = max(recovery, cost(*samples, *read_backs, Request(Function.READ_COILS, 0, 1)))
        for part in own:
            if bit := next(iter(part.outputs.values()), None):
                write = Request(Function.WRITE_REGISTERS, 0, 0)
                switching += cost(write, *[bit.read] * (1 if bit.bit is None else 2))
        switching += cost(*samples)
    timeout = max(micros(part.settings.timeout) for part in parts)
    needed = timeout + recovery + cycle + max(cycle, switching * 5 // 4)
    return LineTime(cycle / SECOND, math.ceil(needed / (50 * MS)) / 20)
