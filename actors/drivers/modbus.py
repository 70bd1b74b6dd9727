"""The `modbus` driver: coils for the motor, discrete inputs for the contacts."""

import contextlib
import itertools
import time

from actors.drivers.interface import Driver, DriverError, Inputs
from actors.drivers.modbus_module import Module, Refused
from actors.drivers.modbus_settings import ModbusSettings, Watchdog
from actors.drivers.wiring import sample
from transport.telegrams import Side

_READ_BACK_SECONDS = 0.1


class ModbusDriver(Driver):
    Settings = ModbusSettings

    def __init__(self, settings: ModbusSettings) -> None:
        self._settings = settings
        self._coils, self._inputs = settings.coils.wired(), settings.inputs.wired()
        self._module = Module.join(settings.address, settings.unit, settings.timeout)
        self._open = True
        self._known = False
        self._side: Side | None = None
        self._feeds = itertools.cycle(settings.watchdog.feed if settings.watchdog else ())
        self._feed_at = self._read_back_at = 0.0

    def drive(self, side: Side | None) -> None:
        if not self._known:
            self._take_over()
        if self._side is not None and side is not self._side:
            self._write(self._side, on=False)
        if side is not None and side is not self._side:
            self._read_back_if_due()  # the other direction is seen to be off first
            self._write(side, on=True)

    def read(self) -> Inputs:
        self._read_back_if_due()
        self._tend_watchdog()
        first = min(self._inputs.values())
        bits = self._module.inputs(first, max(self._inputs.values()) - first + 1)
        return sample(self._inputs, self._settings.inverted, lambda number: bits[number - first])

    def next_read(self) -> float:
        # On a fixed beat, so that the time a request takes does not add to the interval.
        return self._settings.poll - time.monotonic() % self._settings.poll

    def close(self) -> None:
        was_open, self._open = self._open, False
        if was_open:
            self._module.leave()

    def _take_over(self) -> None:
        """The outputs go off before the watchdog is touched, as clearing it may release them."""
        self._module.armed = None
        if self._settings.watchdog is not None:
            with contextlib.suppress(Refused):  # some refuse everything once it has expired
                self._switch_both_off()
                self._known = True
                return
            self._arm(self._settings.watchdog)
        self._switch_both_off()
        self._known = True

    def _switch_both_off(self) -> None:
        refusal = None
        for side in Side:
            try:
                self._write(side, on=False)
            except Refused as error:  # the other must still be tried
                refusal = error
        if refusal is not None:
            raise refusal
        self._read_back_if_due()

    def _write(self, side: Side, *, on: bool) -> None:
        known, self._known, self._read_back_at = self._known, False, 0.0
        self._module.write_coil(self._coils[side], on, lambda: self._open)
        self._known, self._side = known, side if on else None

    def _read_back_if_due(self) -> None:
        """Finds a module that has restarted, an expired watchdog, and another client's writes."""
        if (now := time.monotonic()) < self._read_back_at:
            return
        first = min(self._coils.values())
        bits = self._module.coils(first, max(self._coils.values()) - first + 1)
        for side, number in self._coils.items():
            if (on := bits[number - first]) != (side == self._side):
                self._known, state = False, "on" if on else "off"
                raise DriverError(f"coil {number} of {self._module.name} is {state} unbidden")
        self._read_back_at = now + _READ_BACK_SECONDS

    def _tend_watchdog(self) -> None:
        watchdog = self._settings.watchdog
        if watchdog is None:
            return
        if self._module.armed is None:
            self._arm(watchdog)
        if watchdog.feed and (now := time.monotonic()) >= self._feed_at:
            write = next(self._feeds)
            self._module.write_register(write.register, write.value)
            self._feed_at = now + watchdog.interval

    def _arm(self, watchdog: Watchdog) -> None:
        for write in watchdog.arm:
            self._module.write_register(write.register, write.value)
        for wanted in watchdog.verify:
            if (found := self._module.holding_register(wanted.register)) != wanted.value:
                raise DriverError(
                    f"the watchdog of {self._module.name} is not armed: "
                    f"register {wanted.register} reads {found}, not {wanted.value}"
                )
        self._module.armed = watchdog
