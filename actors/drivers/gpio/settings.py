"""The keys of the `gpio` driver."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

from actors.drivers.wiring import Claim, Contacts, InputName, Number, Outputs, check_wiring
from transport.settings import Seconds, SettingError


class _UsedLine(NamedTuple):
    key: str
    line: int


@dataclass(frozen=True, kw_only=True)
class GpioSettings:
    chip: str = "/dev/gpiochip0"
    outputs: Outputs | None = None
    inputs: Contacts
    inverted: tuple[InputName, ...] = ()
    active_low: bool = False
    """Whether the two motor outputs are on at the low level."""
    bias: Literal["pull-down", "pull-up", "none"] = "pull-down"
    debounce: Annotated[float, Seconds(0, 2)] = 0.0
    """The kernel's filter gets 20 ms of it at most, since it delays a position's loss too."""
    poll: Annotated[float, Seconds(0.001, 0.04)] = 0.01
    pulse: Number | None = None
    """Changes level at every poll, to hold a watchdog relay."""

    def __post_init__(self) -> None:
        check_wiring(self, "outputs", self.motor, self.inputs.wired(), self.inverted)
        lines = [line for _, line in self.lines()]
        for key, line in self.lines():
            if lines.count(line) > 1 and key != "outputs":
                raise SettingError(key, f"line {line} is used twice. Give each its own line")

    @property
    def motor(self) -> dict[str, int]:
        return self.outputs.wired() if self.outputs else {}

    def claims(self) -> Iterator[Claim]:
        for key, line in self.lines():
            yield Claim(key, f"line {line} of {self.chip} on node {{node}}")

    def warnings(self) -> Iterator[str]:
        if self.outputs and self.pulse is None:
            yield (
                "has no `pulse` line: if its node dies or freezes in mid-throw, the motor runs on. "
                "Put the motor's supply behind a watchdog relay, and name the relay's line"
            )
        for end in ("left", "right"):
            if self.bias != "none" and (self.bias == "pull-up") != (end in self.inverted):
                cause = "without" if self.bias == "pull-up" else "with"
                remedy = (
                    "Add it to `inverted`" if self.bias == "pull-up" else 'Set bias = "pull-up"'
                )
                yield (
                    f'has bias = "{self.bias}" {cause} "{end}" in `inverted`: a broken wire reads '
                    f"as that end position. {remedy}, and wire the contact to ground"
                )

    def lines(self) -> list[_UsedLine]:
        lines = [_UsedLine("outputs", line) for line in self.motor.values()]
        if self.pulse is not None:
            lines.append(_UsedLine("pulse", self.pulse))
        return lines + [_UsedLine("inputs", line) for line in self.inputs.wired().values()]
