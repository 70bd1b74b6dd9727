"""Puts simulated I/O modules behind pymodbus's TCP server, on the running asyncio loop."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from pointsman.errors import OperationError
from pointsman.field.module import IoModule
from transport.clock import SECOND
from transport.settings import Address

logging.getLogger("pymodbus").addHandler(logging.NullHandler())

_COILS, _DISCRETE_INPUTS, _INPUT_REGISTERS = (1, 5, 15), 2, 4


async def serve(
    address: Address, units: dict[int, IoModule], now: Callable[[], int]
) -> ModbusTcpServer:
    devices = [_Device(module, now).describe(unit) for unit, module in units.items()]
    server = ModbusTcpServer(devices, address=address, ignore_missing_devices=True)
    try:
        await server.serve_forever(background=True)
    except RuntimeError:
        problem = "the port is in use, or the address is not this host's"
        raise OperationError(f"cannot listen on {address}: {problem}") from None
    return server


class _Device:
    def __init__(self, module: IoModule, now: Callable[[], int]) -> None:
        self._module, self._now = module, now
        self._timer: asyncio.TimerHandle | None = None

    def describe(self, unit: int) -> SimDevice:
        wirings = [machine.settings for machine in self._module.machines]
        dogs = [each.watchdog for each in wirings if each.watchdog]
        holding = [write.register for dog in dogs for write in (*dog.arm, *dog.verify, *dog.feed)]

        metered = [
            [n for n, _ in each.registers.wired().values()] for each in wirings if each.registers
        ]

        def bits(numbers: list[int]) -> list[SimData]:
            return [
                SimData(0, values=[False] * (max(numbers) // 16 + 1) * 16, datatype=DataType.BITS)
            ]

        def words(numbers: list[int]) -> list[SimData]:
            return [
                SimData(n, values=0, datatype=DataType.REGISTERS) for n in sorted({*numbers} or {0})
            ]

        blocks = (
            bits([number for each in wirings for number in each.coils.wired().values()]),
            bits([number for each in wirings for number in each.inputs.wired().values()]),
            words(holding),
            words([n for span in metered for n in range(min(span), max(span) + 1)]),
        )
        return SimDevice(unit, blocks, action=self._act)

    async def _act(
        self, code: int, start: int, address: int, count: int, memory: list[int], values: Any
    ) -> ExcCodes | None:
        module, now = self._module, self._now()
        if module.silent:
            raise NoSuchIdException("silent")  # the server then sends nothing
        module.tick(now)
        for number, value in enumerate(values or (), address):
            if code not in _COILS:
                module.write_register(number, value, now)
                self._watch()
            elif not module.write_coil(number, value, now):
                return ExcCodes.DEVICE_FAILURE
        if code in _COILS or code == _DISCRETE_INPUTS:
            memory[:] = [0] * len(memory)
            for number in module.coils if code in _COILS else module.inputs(now):
                memory[number // 16] |= 1 << number % 16
        else:
            words = module.input_registers(now) if code == _INPUT_REGISTERS else module.registers
            for number in range(address, address + count):
                memory[number - start] = words.get(number, 0)
        return None

    def _watch(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._module.tick(self._now())
        if (expires_at := self._module.expires_at) is not None:
            wait = (expires_at - self._now()) / SECOND
            self._timer = asyncio.get_running_loop().call_later(wait, self._watch)
