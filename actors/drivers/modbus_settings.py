"""The keys of the `modbus` driver. Every address is zero-based, as on the wire."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from actors.drivers.wiring import Contacts, InputName, Outputs, check_wiring
from transport.settings import Address, Range, Seconds, SettingError

Word = Annotated[int, Range(0, 0xFFFF)]

MAX_BITS = 2000
"""In one request."""


@dataclass(frozen=True, kw_only=True)
class Write:
    register: Word
    value: Word


@dataclass(frozen=True, kw_only=True)
class Watchdog:
    arm: tuple[Write, ...] = ()
    verify: tuple[Write, ...] = ()
    """What these holding registers must read once it is armed."""
    feed: tuple[Write, ...] = ()
    """One of these is written at each interval, in turn."""
    interval: Annotated[float, Seconds(0.01, 60)] = 0.1


@dataclass(frozen=True, kw_only=True)
class ModbusSettings:
    address: Address
    unit: Annotated[int, Range(0, 255)] = 1
    coils: Outputs
    inputs: Contacts
    inverted: tuple[InputName, ...] = ()
    poll: Annotated[float, Seconds(0.001, 0.04)] = 0.01
    timeout: Annotated[float, Seconds(0.01, 60)] = 0.1
    watchdog: Watchdog | None = None

    def __post_init__(self) -> None:
        check_wiring(self, "coils", self.coils, self.inputs, self.inverted)
        for key, wired in (("coils", self.coils.wired()), ("inputs", self.inputs.wired())):
            if max(wired.values()) - min(wired.values()) >= MAX_BITS:
                raise SettingError(key, f"one request reads {MAX_BITS} at most. Wire them closer")

    @property
    def module(self) -> str:
        return f"unit {self.unit} at {self.address}".replace("localhost", "127.0.0.1")

    def claims(self) -> Iterator[tuple[str, str]]:
        for number in self.coils.wired().values():
            yield "coils", f"coil {number} of {self.module}"
        for number in (self.inputs.left, self.inputs.right):
            yield "inputs", f"input {number} of {self.module}"
