"""The `modbus` driver: coils for the motor, discrete inputs for the contacts."""

import contextlib
import itertools
import time

from actors.drivers.interface import Driver, DriverError, Inputs, Load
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
        self._registers = settings.registers.wired() if settings.registers else {}
        self.measures = bool(self._registers)
        self._open = True
        self._known = self._starved = False
        self._side: Side | None = None
        self._feeds = itertools.cycle(settings.watchdog.feed if settings.watchdog else ())
        self._feed_at = self._read_back_at = self._written_at = self._used_at = 0.0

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
        # The first read of a beat may share another machine's sample. Any further one is fresh.
        now = time.monotonic()
        beat = now - now % self._settings.poll
        since, self._used_at = beat if self._used_at < beat else now, now
        levels = self._module.inputs(_span(self._inputs), since)
        return sample(self._inputs, self._settings.inverted, levels)

    def measure(self) -> Load | None:
        span = _span({name: number for name, (number, _) in self._registers.items()})
        try:
            words = self._module.input_registers(span)
        except Refused:  # a wrong register for diagnostics is no reason to fall back
            return None
        signed = [word - 0x10000 * (word >= 0x8000) for word in words]
        return Load(
            **{
                name: signed[at - span.start] * scale
                for name, (at, scale) in self._registers.items()
            }
        )

    def next_read(self) -> float:
        # Every machine wakes on the same beat, so one request serves all on a module.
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

        def wanted() -> bool:
            if not self._open:
                raise DriverError("the driver was closed")
            return not on or self.permitted()

        written = self._module.write_coil(self._coils[side], on, wanted)
        self._written_at = self._used_at = time.monotonic()
        self._known, self._side = known, side if on and written else None

    def _read_back_if_due(self) -> None:
        """Finds a module that has restarted, an expired watchdog, and another client's writes."""
        if (now := time.monotonic()) < self._read_back_at:
            return
        since = max(self._written_at, now - self._settings.poll)
        levels = self._module.coils(_span(self._coils), since)
        for side, number in self._coils.items():
            if (on := levels(number)) != (side == self._side):
                self._known, state = False, "on" if on else "off"
                raise DriverError(f"coil {number} of {self._module.name} is {state} unbidden")
        self._read_back_at = now - now % _READ_BACK_SECONDS + _READ_BACK_SECONDS

    def _tend_watchdog(self) -> None:
        watchdog = self._settings.watchdog
        if watchdog is None:
            return
        # After a pause it may have expired, and would refuse the next command.
        now = time.monotonic()
        self._starved |= 0 < self._feed_at < now - watchdog.interval
        if self._module.armed is None or (self._starved and self._side is None):
            self._arm(watchdog)
            self._starved = False
        if watchdog.feed and now >= self._feed_at:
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


def _span(wired: dict[str, int]) -> range:
    return range(min(wired.values()), max(wired.values()) + 1)
