"""The `gpio` driver, on gpiod v2."""

import threading
import time
from collections.abc import Iterable
from datetime import timedelta
from typing import Any

from actors.drivers.gpio.settings import GpioSettings
from actors.drivers.interface import Driver, DriverError
from actors.drivers.wiring import sample
from actors.samples import Inputs
from transport.extras import missing_extra
from transport.sci.telegrams import Side


class _Lines(Driver):
    """One line request. Its outputs are read back, since another program can reconfigure a chip."""

    def __init__(self, chip: str, outputs: tuple[int, ...], *, active_low: bool) -> None:
        gpiod = _gpiod()
        from gpiod.line import Direction, Value

        self._chip = chip
        self._outputs = outputs
        self._on: int | None = None
        self._levels = {False: Value.INACTIVE, True: Value.ACTIVE}
        self._lock = threading.Lock()
        self._open = True
        lines = self._other_lines()
        if outputs:
            lines[outputs] = gpiod.LineSettings(
                Direction.OUTPUT, active_low=active_low, output_value=Value.INACTIVE
            )
        self._request = _request(chip, lines)

    def close(self) -> None:
        with self._lock:
            if self._open:
                self._open = False
                try:  # a line that is released may keep its level
                    if self._outputs:
                        self._request.set_values(dict.fromkeys(self._outputs, self._levels[False]))
                finally:
                    self._request.release()

    def _other_lines(self) -> dict[Any, Any]:
        return {}

    def _switch(self, on: int | None = None) -> None:
        """Switch this output on, after every other is off, and read them all back."""
        self._set({line: False for line in self._outputs if line != on})
        if on is not None:
            self._set({on: True})
        self._on = on
        self._get(())

    def _set(self, levels: dict[int, bool]) -> None:
        with self._lock:
            self._require_open()
            if levels:
                self._request.set_values({line: self._levels[on] for line, on in levels.items()})

    def _get(self, inputs: Iterable[int]) -> dict[int, bool]:
        lines = [*self._outputs, *inputs]
        with self._lock:
            self._require_open()
            values = self._request.get_values(lines)
        levels = {n: value == self._levels[True] for n, value in zip(lines, values, strict=True)}
        for line in self._outputs:
            if levels[line] != (line == self._on):
                state = "on" if levels[line] else "off"
                raise DriverError(f"line {line} of {self._chip} is {state} unbidden")
        return levels

    def _require_open(self) -> None:
        if not self._open:
            raise DriverError("the driver was closed")


class GpioDriver(_Lines):
    Settings = GpioSettings

    def __init__(self, settings: GpioSettings) -> None:
        self._settings = settings
        self._inputs = settings.inputs.wired()
        self._motor = settings.motor
        self._pulse = False
        super().__init__(settings.chip, tuple(self._motor.values()), active_low=settings.active_low)

    def drive(self, side: Side | None) -> None:
        self._switch(None if side is None else self._motor[side])

    def read(self) -> Inputs:
        levels = self._get(self._inputs.values())
        if self._settings.pulse is not None:
            self._pulse = not self._pulse
            self._set({self._settings.pulse: self._pulse})
        return sample(self._inputs, self._settings.inverted, levels)

    def next_read(self) -> float:
        return self._settings.poll - time.monotonic() % self._settings.poll

    def _other_lines(self) -> dict[Any, Any]:
        from gpiod.line import Direction

        lines = _input_lines(self._settings)
        if self._settings.pulse is not None:
            lines[self._settings.pulse,] = _gpiod().LineSettings(Direction.OUTPUT)
        return lines


class OffLineDriver(_Lines):
    """Switches off one line that no machine uses any more."""

    def drive(self, side: Side | None) -> None:
        self._switch()

    def read(self) -> Inputs:
        self._get(())
        return Inputs(left=False, right=False)


def request_inputs(settings: GpioSettings) -> Any:
    return _request(settings.chip, _input_lines(settings))


def _input_lines(settings: GpioSettings) -> dict[Any, Any]:
    gpiod = _gpiod()
    from gpiod.line import Bias, Direction

    biases = {"pull-down": Bias.PULL_DOWN, "pull-up": Bias.PULL_UP, "none": Bias.DISABLED}
    period = timedelta(seconds=min(settings.debounce, 0.02))
    line = gpiod.LineSettings(Direction.INPUT, bias=biases[settings.bias], debounce_period=period)
    return {tuple(settings.inputs.wired().values()): line}


def _request(chip: str, lines: dict[Any, Any]) -> Any:
    try:
        return _gpiod().request_lines(chip, lines, consumer="pointsman")
    except OSError as error:
        raise DriverError(f"{chip}: {(error.strerror or '').lower()}") from error


def _gpiod() -> Any:
    """Import gpiod. A host that only checks such a station need not have it."""
    try:
        import gpiod
    except ImportError:
        raise RuntimeError(missing_extra("the gpio driver", "gpio")) from None
    return gpiod
