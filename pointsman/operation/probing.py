"""`pointsman probe`: reads what machines are wired to, over and over. It writes nothing."""

import contextlib
import select
import statistics
import threading
from collections import defaultdict, deque
from collections.abc import Generator, Sequence
from typing import Any

from actors.drivers.gpio.settings import GpioSettings
from actors.drivers.interface import DriverError
from actors.drivers.modbus.connections import connection_for
from actors.drivers.modbus.keys import table_of
from actors.drivers.modbus.owner import Awaited, Connection
from actors.drivers.modbus.pdu import Frame, Request, decode_answer, encode_request
from actors.drivers.modbus.rtu_line import silence, transfer_time
from actors.drivers.modbus.settings import Part
from actors.drivers.modbus.signals import Bit, Framing, Line, grouped
from actors.drivers.modbus.watchdog import refusal_text
from supervisor.config.model import MachineConfig
from transport import clock
from transport.durations import MS, SECOND
from transport.settings import Resolve, as_written
from transport.sockets import cause_of

_PATIENCE = 1 * SECOND
_PAUSE = 0.05

Reading = dict[str, Any]


class _Refused(DriverError):
    """The module has answered with a Modbus exception."""


class _LineReader:
    """A blocking Modbus client for one line. It only reads, and times each reply."""

    def __init__(self, line: Line, resolve: Resolve) -> None:
        self._line = line
        self._resolved = line.resolved(resolve)
        self._connection: Connection | None = None
        self._number = 0
        self.times: dict[int, deque[int]] = defaultdict(lambda: deque(maxlen=1000))

    def read(self, unit: int, request: Request) -> Sequence[int]:
        assert not request.is_write
        try:
            connection = self._open()
            asked_at = clock.now()
            self._number = self._number % 0xFFFF + 1
            connection.send(Frame(self._number, unit, encode_request(request)))
            give_up = asked_at + _PATIENCE + transfer_time(self._line, request)
            while not (frames := connection.receive()):
                _wait(connection, give_up, "gives no answer")
            self.times[unit].append(clock.now() - asked_at)
            answer = decode_answer(request, self._checked(frames[-1], unit))
        except OSError as error:
            self.close()
            raise DriverError(f"cannot be reached: {cause_of(error)}") from None
        except DriverError:
            self.close()
            raise
        select.select([], [], [], silence(self._line) / SECOND)
        if isinstance(answer, int):
            raise _Refused(refusal_text("", request, answer).strip())
        return answer

    def close(self) -> None:
        if (connection := self._connection) is not None:
            self._connection = None
            connection.close()

    def _checked(self, frame: Frame, unit: int) -> bytes:
        if not frame.pdu:
            raise DriverError("gave a reply whose checksum does not match")
        if self._line.framing is Framing.TCP and frame.number != self._number:
            raise DriverError(f"gave transaction id {frame.number}, expected {self._number}")
        if frame.unit != unit:
            raise DriverError(f"answered as unit {frame.unit}")
        return frame.pdu

    def _open(self) -> Connection:
        if self._resolved is None:
            raise DriverError("cannot be looked up")
        if self._connection is None:
            self._connection = connection_for(self._resolved)
            give_up = clock.now() + _PATIENCE
            self._connection.dial()
            while not self._connection.is_open():
                _wait(self._connection, give_up, "cannot be reached: timed out")
        return self._connection


def _wait(connection: Connection, give_up: int, problem: str) -> None:
    awaited = connection.descriptor() or Awaited(-1, is_writing=False)
    number = awaited.descriptor
    is_writing = awaited.is_writing
    poll = select.poll()
    poll.register(number, select.POLLOUT if is_writing else select.POLLIN)
    if (left := give_up - clock.now()) <= 0 or not poll.poll(left / MS):
        raise DriverError(problem)


class WiringProbe:
    """Reads the inputs, outputs and watchdogs of machines on Modbus and GPIO."""

    def __init__(self, machines: Sequence[MachineConfig], resolve: Resolve) -> None:
        self._machines = machines
        self._resolve = resolve
        self._readers: dict[object, _LineReader] = {}
        self._lines: dict[str, Any] = {}

    def rounds(self, stop: threading.Event) -> Generator[Reading, None, None]:
        """Yield a reading of every machine, again and again, until `stop` is set."""
        try:
            while True:
                yield {"machines": {each.actor: self._machine(each) for each in self._machines}}
                if stop.wait(_PAUSE):
                    return
        finally:
            for reader in self._readers.values():
                reader.close()
            for request in self._lines.values():
                request.release()

    def _machine(self, machine: MachineConfig) -> Reading:
        found: Reading = {"inputs": {}, "outputs": {}, "analogue": {}, "modules": {}}
        for part in machine.modbus_parts:
            found["modules"][part.unit.name(as_written)] = self._module(part, found)
        if isinstance(settings := machine.settings, GpioSettings):
            found["modules"][settings.chip] = self._chip(machine.actor, settings, found)
        return found

    def _module(self, part: Part, found: Reading) -> Reading:
        """Add a machine's signals on one module to `found`, and return the module's state."""
        line, unit = part.unit
        place = (line.resolved(self._resolve) or line).place
        reader = self._readers.setdefault(place, _LineReader(line, self._resolve))
        module: Reading = {"error": None, "watchdog": None, "reply_ms": None}

        def read(request: Request) -> Sequence[int] | None:
            try:
                return reader.read(unit, request)
            except _Refused as refusal:  # its other signals, and its watchdog, may yet be read
                module["error"] = module["error"] or str(refusal)
                return None

        try:
            for block in part.blocks:
                values = read(block.read) if block.contacts else None
                for name, bit, is_inverted in block.contacts:
                    found["inputs"][name] = _signal(bit, values, block.read, is_inverted)
            for request, bits in grouped(part.outputs.values()):
                values = read(request)
                for side, bit in part.outputs.items():
                    if bit in bits:
                        found["outputs"][str(side)] = _signal(bit, values, request, False)
            for _, request, meters in part.tracks:
                words = read(request)
                for meter in meters:
                    value = words and meter.value(words, request.address)
                    found["analogue"][meter.name] = {"wire": str(meter), "value": value}
            if sign := part.life_sign:
                values = read(sign.read)
                wire = str(Bit(*table_of(sign)))
                found["life_sign"] = {"wire": wire, "value": values[0] if values else None}
            if part.outputs:
                steps = part.watchdog.verify if part.watchdog else ()
                module["watchdog"] = _watchdog(part, [read(step.read) for step in steps])
        except DriverError as error:
            module["error"] = str(error)
        if times := reader.times[unit]:
            figures = {"median": statistics.median(times), "worst": max(times)}
            module["reply_ms"] = {name: round(time / MS, 1) for name, time in figures.items()}
        return module

    def _chip(self, actor: str, settings: GpioSettings, found: Reading) -> Reading:
        """Add a machine's GPIO inputs to `found`, and return the chip's state.

        The outputs are left out, because requesting an output line would drive it.
        """
        from actors.drivers.gpio.driver import request_inputs

        module: Reading = {"error": None, "watchdog": None, "reply_ms": None}
        try:
            if actor not in self._lines:
                self._lines[actor] = request_inputs(settings)
            for name, line in settings.inputs.wired().items():
                level = int(self._lines[actor].get_values([line])[0].value)
                is_on = bool(level) != (name in settings.inverted)
                found["inputs"][name] = {"wire": f"line {line}", "level": level, "on": is_on}
        except (DriverError, OSError, RuntimeError) as error:
            module["error"] = str(error)
            with contextlib.suppress(KeyError, OSError):
                self._lines.pop(actor).release()
        return module


def _signal(bit: Bit, values: Sequence[int] | None, request: Request, is_inverted: bool) -> Reading:
    if values is None:
        return {"wire": str(bit), "level": None, "on": None}
    level = bit.level(values, request.address)
    return {"wire": str(bit), "level": int(level), "on": level != is_inverted}


def _watchdog(part: Part, readings: list[Sequence[int] | None]) -> str:
    if part.watchdog is None or not part.watchdog.steps:
        return "not set up by this file"
    for step, values in zip(part.watchdog.verify, readings, strict=True):
        if values is None or values[0] != step.value:
            seen = "cannot be read" if values is None else f"reads {values[0]}, not {step.value}"
            return f"not armed: {step.place} {seen}"
    return "armed" if readings else "unknown: it has no `verify`"
