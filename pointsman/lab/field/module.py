"""A remote I/O module with simulated machines wired to it, and a watchdog."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from actors.drivers.modbus.keys import Watchdog
from actors.drivers.modbus.pdu import (
    BITS,
    MAX_BITS,
    MAX_WORDS,
    Answer,
    AnyRequest,
    ExceptionCode,
    Function,
    Request,
    WriteCoils,
    decode_request,
    encode_answer,
)
from actors.drivers.modbus.settings import ModbusSettings, Part
from actors.drivers.modbus.signals import Bit, Line, Readable, Unit
from actors.drivers.sim.blades import Blades
from actors.drivers.sim.currents import load_of
from pointsman.lab.field.watchdogs import OF_PROFILE, Described, StandIn
from transport.durations import micros
from transport.sci.telegrams import Side

_READ_BY = {
    Function.WRITE_COIL: Function.READ_COILS,
    Function.WRITE_REGISTER: Function.READ_REGISTERS,
    Function.WRITE_REGISTERS: Function.READ_REGISTERS,
}


@dataclass(eq=False)
class Wired:
    """One machine, which may be wired to several modules."""

    settings: ModbusSettings
    blades: Blades
    switched: Callable[[bool, bool], None]
    """Called with the left and the right output after each change."""
    spares: dict[Side, Bit] = field(default_factory=dict)
    """A second output for each side, which drives the motor too."""
    on: set[Side] = field(default_factory=set)
    switched_at: int = 0

    def switch(self, levels: dict[Side, bool], now: int) -> None:
        on = {side for side in Side if levels.get(side, side in self.on)}
        if on != self.on:
            self.on = on
            self.switched_at = now
            self.blades.drive(next(iter(on)) if len(on) == 1 else None, now)
            self.switched(Side.LEFT in on, Side.RIGHT in on)


class WiredPart(NamedTuple):
    """The signals that one machine has on one module."""

    machine: Wired
    part: Part


@dataclass(slots=True)
class IoFaults:
    """The ways in which a module differs from a sound and quick one."""

    silent: bool = False
    """It answers nothing."""
    is_down: bool = False
    """It answers nothing, and takes no connection."""
    delay: int = 0
    """How long it takes to answer."""
    lag: int = 0
    """How long it takes until its outputs read as they were written."""
    busy_for: int = 0
    """How many of the next requests it refuses as busy."""
    lost_replies: int = 0
    """How many of the next requests it carries out without a reply."""
    lost_requests: int = 0
    """How many of the next requests it never gets."""
    loses_replies: bool = False
    """It carries out every request, and none of its replies arrives."""
    refuses_writes: ExceptionCode | None = None
    takes_runs: bool = True
    """It can write several coils at once (function 15)."""
    is_frozen: bool = False
    """Its life sign stands still."""
    is_blank: bool = False
    """Every input reads 0, as for a moment after some modules have restarted."""


class IoModule:
    """Answers Modbus requests, and drives the machines that are wired to it.

    Every call is given the time.
    """

    def __init__(self, parts: list[WiredPart], watchdog: StandIn) -> None:
        self._parts = parts
        self.watchdog = watchdog
        self.faults = IoFaults()
        self.has_lost: Callable[[bool], None] = lambda is_refused: None
        """Called for each request that `busy_for`, `lost_replies` or `lost_requests` spoils."""
        self.hang_up: Callable[[], object] = lambda: None
        self.powered = True
        """What the inputs for the operating voltage see."""
        self.coils: set[int] = set()
        self.registers: dict[int, int] = {}
        self._earlier: deque[tuple[int, set[int], dict[int, int]]] = deque(maxlen=64)
        """The coils and registers, each with the time until which they were so."""
        used: dict[Function, list[int]] = defaultdict(list)
        for _, part in parts:
            reads: list[Readable] = [*part.outputs.values(), *part.blocks, *part.tracks]
            reads += [part.life_sign] if part.life_sign else []
            for function, first, count in (each.read for each in reads):
                used[function] += [first, first + count - 1]
        self._addresses = {
            function: range(max(numbers) // 16 * 16 + 16)
            if function in BITS
            else range(min(numbers), max(numbers) + 1)
            for function, numbers in used.items()
        }

    def reply(self, pdu: bytes, now: int) -> bytes | None:
        if self.faults.lost_requests:
            self.faults.lost_requests -= 1
            self.has_lost(False)
            return None
        if self.faults.silent or self.faults.is_down or not pdu:
            return None
        if (request := decode_request(pdu)) is None:
            return bytes([pdu[0] | 0x80, ExceptionCode.FUNCTION])
        reply = encode_answer(request, self.answer(request, now))
        if self.faults.lost_replies:
            self.faults.lost_replies -= 1
            self.has_lost(False)
            return None
        return None if self.faults.loses_replies else reply

    def answer(self, request: AnyRequest, now: int) -> Answer:
        self.tick(now)
        if self.faults.busy_for:
            self.faults.busy_for -= 1
            self.has_lost(True)
            return ExceptionCode.BUSY
        if request.is_write and self.faults.refuses_writes is not None:
            self.watchdog.refused(now)
            return self.faults.refuses_writes
        if isinstance(request, WriteCoils):
            return self._write_coils(request, now)
        return self._answer_plain(request, now)

    def _write_coils(self, request: WriteCoils, now: int) -> Answer:
        """Write several coils.

        Those that go off come first, so that no machine passes through a state that was not asked
        for.
        """
        if not self.faults.takes_runs:
            return ExceptionCode.FUNCTION
        for number, on in sorted(enumerate(request.value, request.address), key=lambda c: c[1]):
            if isinstance(
                code := self._answer_plain(Request(Function.WRITE_COIL, number, on), now), int
            ):
                return code
        return ()

    def _answer_plain(self, request: Request, now: int) -> Answer:
        if (own := self.watchdog.intercept(request, now)) is not None:
            return own
        function, address, value = request = self.watchdog.alias(request)
        numbers = range(address, address + (1 if request.is_write else value))
        if not 0 < len(numbers) <= (MAX_BITS if function in BITS else MAX_WORDS):
            return ExceptionCode.VALUE
        known = self._addresses.get(_READ_BY.get(function, function), ())
        if numbers[0] not in known or numbers[-1] not in known:
            return ExceptionCode.ADDRESS
        if function is Function.WRITE_COIL:
            return () if self.write_coil(address, bool(value), now) else ExceptionCode.FAILURE
        if request.is_write:
            return () if self.write_register(address, value, now) else ExceptionCode.FAILURE
        table = self.table(function, now)
        return [table.get(number, 0) for number in numbers]

    def begin_to_lag(self, lag: int) -> None:
        """Show each later change of the outputs `lag` late.

        Changes that were shown already stay shown.
        """
        self._earlier.clear()
        self.faults.lag = lag

    def go_down(self, now: int, *, hangs_up: bool = True) -> None:
        """Switch the module off, so that it loses its outputs and its watchdog's settings.

        A gateway keeps its connections.
        """
        self.faults.is_down = True
        self.watchdog.power_up()
        self._switch(set(), {}, now)
        self._earlier.clear()
        if hangs_up:
            self.hang_up()

    def write_coil(self, number: int, on: bool, now: int) -> bool:
        self.tick(now)
        if on and self.watchdog.is_expired:
            return False
        self._switch(self.coils | {number} if on else self.coils - {number}, self.registers, now)
        return True

    def write_register(self, number: int, value: int, now: int) -> bool:
        self.tick(now)
        if value and self.watchdog.is_expired:
            return False
        self._switch(self.coils, self.registers | {number: value}, now)
        return True

    def switch_on(self, output: Bit, now: int) -> None:
        if output.bit is None:
            self.write_coil(output.number, True, now)
        else:
            word = self.registers.get(output.number, 0) | 1 << output.bit
            self.write_register(output.number, word, now)

    def table(self, function: Function, now: int) -> dict[int, int]:
        """Return the values that `function` reads. An address that is left out reads 0."""
        earlier = (each[1:] for each in self._earlier if each[0] > now - self.faults.lag)
        coils, registers = next(
            earlier if self.faults.lag else iter(()), (self.coils, self.registers)
        )
        values = {
            Function.READ_COILS: dict.fromkeys(coils, 1),
            Function.READ_REGISTERS: dict(registers),
        }.get(function, {})
        for machine, part in self._parts:
            for block in (each for each in part.blocks if each.read.function is function):
                seen = machine.blades.inputs(now)
                for name, (_, number, bit), is_inverted in block.contacts:
                    closed = self.powered if name == "operating_voltage" else getattr(seen, name)
                    if closed != is_inverted and not self.faults.is_blank:
                        values[number] = values.get(number, 0) | 1 << (bit or 0)
            if (
                (sign := part.life_sign)
                and sign.read.function is function
                and not self.faults.is_frozen
            ):
                count = now // micros(sign.within / 4)
                values[sign.read.address] = count % (2 if function in BITS else 0x10000)
            for track in (each for each in part.tracks if each.read.function is function):
                began = machine.switched_at
                load = load_of(machine.blades.course(began, now), now - began)
                for meter in track.meters:
                    values |= enumerate(meter.words(getattr(load, meter.name)), meter.number)
        return values

    def tick(self, now: int) -> None:
        if self.watchdog.expires_at is not None and now >= self.watchdog.expires_at:
            self.watchdog.expire()
            self._switch(set(), {}, now)

    def _switch(self, coils: set[int], registers: dict[int, int], now: int) -> None:
        if (coils, registers) != (self.coils, self.registers):
            self._earlier.append((now, self.coils, self.registers))
        self.coils = coils
        self.registers = registers
        for machine, part in self._parts:
            levels = {
                side: self._is_on(output) or self._is_on(machine.spares.get(side, output))
                for side, output in part.outputs.items()
            }
            machine.switch(levels, now)

    def _is_on(self, output: Bit) -> bool:
        if output.bit is None:
            return output.number in self.coils
        return bool(self.registers.get(output.number, 0) >> output.bit & 1)


def modules_for(machines: Iterable[Wired], watchdog_time: int) -> dict[Unit, IoModule]:
    parts: dict[Unit, list[WiredPart]] = defaultdict(list)
    for machine in machines:
        for part in machine.settings.parts:
            parts[part.unit].append(WiredPart(machine, part))
    return {unit: IoModule(own, _stand_in(own, watchdog_time)) for unit, own in parts.items()}


def by_line(modules: dict[Unit, IoModule]) -> dict[Line, dict[int, IoModule]]:
    lines: dict[Line, dict[int, IoModule]] = defaultdict(dict)
    for (line, number), module in modules.items():
        lines[line][number] = module
    return lines


def _stand_in(parts: Sequence[WiredPart], time: int) -> StandIn:
    driving = [part.settings for _, part in parts if part.outputs]
    for settings in driving:
        if settings.profile in OF_PROFILE:
            return OF_PROFILE[settings.profile]()
    return Described(next((each.watchdog for each in driving if each.watchdog), Watchdog()), time)
