"""One connection to an I/O module, shared by its machines. The only user of pymodbus's client.

Modules take few connections. pymodbus lets wrong replies pass, so each one is checked here.
"""

import contextlib
import logging
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, NamedTuple

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from actors.drivers.interface import DriverError
from actors.drivers.modbus_settings import MAX_BITS
from transport.settings import Address

logging.getLogger("pymodbus").addHandler(logging.NullHandler())  # we word its errors ourselves


class Refused(DriverError):
    """An exception reply. The connection is still good."""


class _Client(ModbusTcpClient):
    """It never reconnects unnoticed, and does without `select`, which fails past 1,023 sockets."""

    deadline = 0.0
    """For the whole reply. pymodbus would wait a whole timeout for each part of it."""

    def connect(self) -> bool:
        return self.socket is not None

    def recv(self, size: int | None) -> bytes:
        data = b""
        if self.socket is not None:
            self.socket.settimeout(max(0.001, self.deadline - time.monotonic()))
            data = self.socket.recv(size or 4096)
        if not data:
            raise ConnectionResetError(0, "closed the connection")
        return data


class _Turns:
    """One request at a time, and writes to coils before everything that waits."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._taken, self._urgent = False, 0

    @contextlib.contextmanager
    def take(self, *, urgent: bool = False) -> Iterator[None]:
        with self._changed:  # its holder is out within the timeout
            self._urgent += urgent
            self._changed.wait_for(lambda: not self._taken and (urgent or not self._urgent))
            self._taken = True
            self._urgent -= urgent
        try:
            yield
        finally:
            with self._changed:
                self._taken = False
                self._changed.notify_all()


class _Sample(NamedTuple):
    asked_at: float
    span: range
    bits: Sequence[bool]


class Module:
    """After any doubt it is broken for good: the module may have restarted, or acted late."""

    _shared: ClassVar[dict[tuple[Address, int], "Module"]] = {}
    _sharing = threading.Lock()

    def __init__(self, address: Address, unit: int, timeout: float) -> None:
        self.name = f"unit {unit} at {address}"
        self._address, self._unit, self._timeout = address, unit, timeout
        self._client = _Client(address.host, port=address.port, timeout=timeout, retries=0)
        self._turns = _Turns()
        self._samples: dict[int, _Sample] = {}
        self._has_holes = False
        self._users = 0
        self._broken: str | None = None
        self.armed: object = None
        """The watchdog settings that are in force."""

    @classmethod
    def join(cls, address: Address, unit: int, timeout: float) -> "Module":
        with cls._sharing:
            module = cls._shared.get((address, unit))
            if module is None or module._broken:
                module = cls._shared[address, unit] = cls(address, unit, timeout)
            module._users += 1
            return module

    def leave(self) -> None:
        # A request that is under way keeps its place, so that a later "off" comes after it.
        with self._turns.take(urgent=True), self._sharing:
            self._users -= 1
            if not self._users:
                self._break("was closed")

    def coils(self, span: range, since: float) -> Callable[[int], bool]:
        return self._bits(1, self._client.read_coils, span, since)

    def inputs(self, span: range, since: float) -> Callable[[int], bool]:
        """Their levels, from a request made after `since`, perhaps for another machine."""
        return self._bits(2, self._client.read_discrete_inputs, span, since)

    def holding_register(self, number: int) -> int:
        return self._words(3, self._client.read_holding_registers, range(number, number + 1))[0]

    def input_registers(self, span: range) -> Sequence[int]:
        return self._words(4, self._client.read_input_registers, span)

    def write_coil(self, number: int, on: bool, wanted: Callable[[], bool]) -> bool:
        """`wanted` is asked once it is this request's turn. Returns its answer."""
        with self._turns.take(urgent=True):
            if is_wanted := wanted():
                self._ask(
                    5,
                    number,
                    lambda: self._client.write_coil(number, on, device_id=self._unit),
                    lambda reply: (reply.address, reply.bits[:1]) == (number, [on]),
                )
            return is_wanted

    def write_register(self, number: int, value: int) -> None:
        with self._turns.take():
            self._ask(
                6,
                number,
                lambda: self._client.write_register(number, value, device_id=self._unit),
                lambda reply: (reply.address, reply.registers) == (number, [value]),
            )

    def _bits(
        self, code: int, read: Callable[..., ModbusPDU], span: range, since: float
    ) -> Callable[[int], bool]:
        def ask(span: range) -> _Sample:
            asked_at = time.monotonic()
            reply = self._ask(
                code,
                span.start,
                lambda: read(span.start, count=len(span), device_id=self._unit),
                lambda reply: len(span) <= len(reply.bits) < len(span) + 8,
            )
            return _Sample(asked_at, span, reply.bits)

        with self._turns.take():
            sample = self._samples.get(code) or _Sample(-1, span, ())
            both = range(min(span.start, sample.span.start), max(span.stop, sample.span.stop))
            if self._broken or both != sample.span or sample.asked_at < since:
                try:
                    sample = ask(span if self._has_holes or len(both) > MAX_BITS else both)
                except Refused:  # perhaps only for what lies between the machines
                    self._has_holes = True
                    sample = ask(span)
                self._samples[code] = sample
        return lambda number: sample.bits[number - sample.span.start]

    def _words(self, code: int, read: Callable[..., ModbusPDU], span: range) -> Sequence[int]:
        with self._turns.take():
            return self._ask(
                code,
                span.start,
                lambda: read(span.start, count=len(span), device_id=self._unit),
                lambda reply: len(reply.registers) == len(span),
            ).registers

    def _ask(
        self,
        code: int,
        number: int,
        request: Callable[[], ModbusPDU],
        fits: Callable[[ModbusPDU], bool],
    ) -> ModbusPDU:
        try:
            if not self._broken:
                self._client.deadline = time.monotonic() + self._timeout
                self._connect()
                reply = request()
                if reply.function_code == code | 0x80:
                    problem = f"refuses function {code} at {number}"
                    raise Refused(f"{self.name} {problem} (exception {reply.exception_code})")
                if reply.function_code == code and fits(reply):
                    return reply
                self._break(f"gave a wrong reply to function {code}")
        except (ModbusException, TimeoutError):
            self._break(f"gave no valid answer within {self._timeout:g} s")
        except OSError as error:
            self._break(f"cannot be reached: {(error.strerror or str(error)).lower()}")
        raise DriverError(f"{self.name} {self._broken}")

    def _connect(self) -> None:
        if self._client.socket is None:
            connection = self._client.socket = socket.create_connection(
                self._address, self._timeout
            )
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # A close discards what is unsent: an "on" must not arrive after a partition has healed.
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def _break(self, problem: str) -> None:
        self._broken = self._broken or problem
        self._client.close()  # type: ignore[no-untyped-call]
