"""The `gpio` driver, on gpiod v2."""

import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Annotated, Any, Literal

from actors.drivers.interface import Driver, DriverError, Inputs
from actors.drivers.wiring import Contacts, InputName, Number, Outputs, check_wiring, sample
from transport.settings import Seconds, SettingError
from transport.telegrams import Side


@dataclass(frozen=True, kw_only=True)
class GpioSettings:
    chip: str = "/dev/gpiochip0"
    outputs: Outputs
    inputs: Contacts
    inverted: tuple[InputName, ...] = ()
    active_low: bool = False
    """Of the two motor outputs."""
    bias: Literal["pull-down", "pull-up", "none"] = "pull-down"
    debounce: Annotated[float, Seconds(0, 0.02)] = 0.0
    poll: Annotated[float, Seconds(0.001, 0.04)] = 0.01
    pulse: Number | None = None
    """Changes level at every poll, to hold a watchdog relay."""

    def __post_init__(self) -> None:
        check_wiring(self, "outputs", self.outputs, self.inputs, self.inverted)
        lines = [line for _, line in self._lines()]
        for key, line in self._lines():
            if lines.count(line) > 1 and key != "outputs":
                raise SettingError(key, f"line {line} is used twice. Give each its own line")

    def claims(self) -> Iterator[tuple[str, str]]:
        for key, line in self._lines():
            yield key, f"line {line} of {self.chip} on node {{node}}"

    def _lines(self) -> list[tuple[str, int]]:
        return [
            *(("outputs", line) for line in self.outputs.wired().values()),
            *([] if self.pulse is None else [("pulse", self.pulse)]),
            *(("inputs", line) for line in self.inputs.wired().values()),
        ]


class GpioDriver(Driver):
    Settings = GpioSettings

    def __init__(self, settings: GpioSettings) -> None:
        # Not needed to check a station on a host that has no such lines.
        try:
            import gpiod
            from gpiod.line import Bias, Direction, Value
        except ImportError:
            raise RuntimeError("gpiod is missing. Run: pip install 'pointsman[gpio]'") from None

        self._settings, self._inputs = settings, settings.inputs.wired()
        self._outputs = settings.outputs.wired()
        self._levels = (Value.INACTIVE, Value.ACTIVE)
        self._lock = threading.Lock()
        self._open = True
        self._pulse = False
        biases = {"pull-down": Bias.PULL_DOWN, "pull-up": Bias.PULL_UP, "none": Bias.DISABLED}
        lines: dict[Any, Any] = {
            tuple(self._outputs.values()): gpiod.LineSettings(
                Direction.OUTPUT, active_low=settings.active_low, output_value=Value.INACTIVE
            ),
            tuple(self._inputs.values()): gpiod.LineSettings(
                Direction.INPUT,
                bias=biases[settings.bias],
                debounce_period=timedelta(seconds=settings.debounce),
            ),
        }
        if settings.pulse is not None:
            lines[settings.pulse,] = gpiod.LineSettings(Direction.OUTPUT)
        try:
            self._request = gpiod.request_lines(settings.chip, lines, consumer="pointsman")
        except OSError as error:
            raise DriverError(f"{settings.chip}: {(error.strerror or '').lower()}") from error

    def drive(self, side: Side | None) -> None:
        with self._lock:
            self._require_open()
            self._request.set_values(
                {line: self._levels[False] for name, line in self._outputs.items() if name != side}
            )
            if side is not None:
                self._request.set_values({self._outputs[side]: self._levels[True]})

    def read(self) -> Inputs:
        with self._lock:
            self._require_open()
            lines = list(self._inputs.values())
            levels = dict(zip(lines, self._request.get_values(lines), strict=True))
            if self._settings.pulse is not None:
                self._pulse = not self._pulse
                self._request.set_values({self._settings.pulse: self._levels[self._pulse]})
        inverted = self._settings.inverted
        return sample(self._inputs, inverted, lambda line: levels[line] is self._levels[True])

    def next_read(self) -> float:
        return self._settings.poll - time.monotonic() % self._settings.poll

    def close(self) -> None:
        with self._lock:
            if self._open:
                self._open = False
                try:  # a line that is released may keep its level
                    self._request.set_values(dict.fromkeys(self._outputs.values(), self._levels[0]))
                finally:
                    self._request.release()

    def _require_open(self) -> None:
        if not self._open:
            raise DriverError("the driver was closed")
