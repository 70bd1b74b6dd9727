"""Which numbered outputs and inputs a machine is wired to."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, TypeVar

from actors.samples import Inputs
from transport.settings import Range, SettingError

T = TypeVar("T")
Number = Annotated[int, Range(0, 0xFFFF)]
InputName = Literal["left", "right", "trailed", "drive_voltage", "operating_voltage"]


class Claim(NamedTuple):
    """A wire that no other machine may use."""

    key: str
    """The key of the station file that names it."""
    wire: str


@dataclass(frozen=True, kw_only=True)
class Outputs:
    left: Number
    right: Number

    def wired(self) -> dict[str, int]:
        return {name: number for name, number in vars(self).items() if number is not None}


@dataclass(frozen=True, kw_only=True)
class Contacts(Outputs):
    trailed: Number | None = None
    drive_voltage: Number | None = None
    operating_voltage: Number | None = None


def check_wiring(
    settings: object,
    key: str,
    outputs: Mapping[str, T],
    inputs: Mapping[str, T],
    inverted: tuple[str, ...],
    spell: Callable[[T], str] = str,
) -> None:
    """Refuse a signal that is used twice or inverted and not wired, and sort `inverted`."""
    for table, wired in ((key, outputs), ("inputs", inputs)):
        signals = list(wired.values())
        if twice := [signal for signal in signals if signals.count(signal) > 1]:
            raise SettingError(table, f"{spell(twice[0])} is used twice. Give each its own number")
    if unwired := set(inverted) - set(inputs):
        raise SettingError("inverted", f"{min(unwired)} is not among the inputs. Add it there")
    # The order in which they are listed means nothing, so it must not change the CSS.
    object.__setattr__(settings, "inverted", tuple(sorted(set(inverted))))


def sample(wired: dict[str, int], inverted: tuple[str, ...], levels: Mapping[int, int]) -> Inputs:
    """Return what the levels of these numbered inputs mean."""
    return Inputs(**{name: levels[number] != (name in inverted) for name, number in wired.items()})
