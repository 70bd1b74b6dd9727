"""A remote I/O module with simulated machines wired to it, and a watchdog."""

from collections.abc import Callable
from dataclasses import dataclass

from actors.drivers.ammeter import load_of
from actors.drivers.blades import Blades
from actors.drivers.modbus_settings import ModbusSettings
from transport.telegrams import Side


@dataclass(frozen=True)
class Wired:
    settings: ModbusSettings
    blades: Blades
    switched: Callable[[bool, bool], None]
    """Told the left and the right output after each change."""


class IoModule:
    """Pure: every call is given the time.

    Writing any register of the machines' `watchdog.arm` arms it. If it is then not fed in time, it
    switches every coil off, and refuses to switch one on until it is armed again.
    """

    def __init__(self, machines: list[Wired], watchdog: int) -> None:
        self.machines = machines
        self.silent = False
        self.powered = True
        """What the inputs for the operating voltage see."""
        self.coils: set[int] = set()
        self.registers: dict[int, int] = {}
        self.expires_at: int | None = None
        self._watchdog = watchdog
        self._expired = False
        self._switched_at: dict[int, int] = {}
        dogs = [each.settings.watchdog for each in machines if each.settings.watchdog]
        self._arming = {write.register for dog in dogs for write in dog.arm}
        self._feeding = {write.register for dog in dogs for write in dog.feed}
        self._armed_state = {each.register: each.value for dog in dogs for each in dog.verify}

    def write_coil(self, number: int, on: bool, now: int) -> bool:
        self.tick(now)
        if on and self._expired:
            return False
        self._switch(self.coils | {number} if on else self.coils - {number}, now)
        return True

    def write_register(self, number: int, value: int, now: int) -> None:
        self.tick(now)
        self.registers[number] = value
        if number in self._arming:
            self._expired = False
            self.registers |= self._armed_state
        if not self._expired and (number in self._arming or number in self._feeding):
            self.expires_at = now + self._watchdog if self._feeding else None

    def inputs(self, now: int) -> set[int]:
        high = set()
        for machine in self.machines:
            seen = machine.blades.inputs(now)
            for name, number in machine.settings.inputs.wired().items():
                closed = self.powered if name == "operating_voltage" else getattr(seen, name)
                if closed != (name in machine.settings.inverted):
                    high.add(number)
        return high

    def input_registers(self, now: int) -> dict[int, int]:
        words = {}
        for machine in self.machines:
            if (registers := machine.settings.registers) is not None:
                began = self._switched_at.get(id(machine), now)
                load = load_of(machine.blades.course(began, now), now - began)
                for name, (number, scale) in registers.wired().items():
                    words[number] = round(getattr(load, name) / scale) & 0xFFFF
        return words

    def tick(self, now: int) -> None:
        if self.expires_at is not None and now >= self.expires_at:
            self.expires_at, self._expired = None, bool(self._arming)
            self._switch(set(), now)

    def _switch(self, coils: set[int], now: int) -> None:
        changed, self.coils = coils ^ self.coils, coils
        for machine in self.machines:
            wired = machine.settings.coils
            if {wired.left, wired.right} & changed:
                left, right = wired.left in coils, wired.right in coils
                machine.blades.drive(
                    None if left == right else Side.LEFT if left else Side.RIGHT, now
                )
                self._switched_at[id(machine)] = now
                machine.switched(left, right)
