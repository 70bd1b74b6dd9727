"""Checks a fault that a user asks for with `pointsman fault`: its kind, target and value."""

import math
from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple

from actors.drivers.sim.blades import LONGEST_TRAVEL, FieldFault
from pointsman.errors import UsageError
from supervisor.config.errors import show
from supervisor.config.model import MachineConfig, PointConfig
from supervisor.config.reading import seconds_in, suggest
from transport.durations import SECOND
from transport.rasta.settings import RastaSettings

MAX_BYTES = 1055
"""The longest message that RaSTA carries. Both baselines' telegrams are shorter."""
_MAX_SECONDS = 3600
_MAX_TIMES = 1_000_000


class LinkFault(StrEnum):
    """The faults of a point's telegrams and of its link."""

    DELAY = "delay"
    DROP = "drop"
    DUPLICATE = "duplicate"
    WRONG_POSITION = "wrong-position"
    WRONG_SENDER = "wrong-sender"
    TRUNCATE = "truncate"
    STALL = "stall-initialisation"
    SEND = "send"
    LINK_SILENT = "link-silent"
    CHANNEL_DEAD = "channel-dead"
    LOSS = "loss"
    CLEAR = "clear"


SLOW = "slow"
STIFFEN = "stiffen"
SUPPLY_FAULTS = {"power-off": False, "power-on": True}
MACHINE_FAULTS = (*FieldFault, SLOW, STIFFEN)
POINT_FAULTS = (*LinkFault, *SUPPLY_FAULTS)

_OF_TELEGRAMS = (
    LinkFault.DELAY,
    LinkFault.DROP,
    LinkFault.DUPLICATE,
    LinkFault.WRONG_POSITION,
    LinkFault.WRONG_SENDER,
    LinkFault.TRUNCATE,
)
_POSITION = "Msg_Point_Position"
_SENT_IN_BOTH = (
    "Msg_PDI_Version_Check",
    "Msg_Start_Initialisation",
    "Msg_Initialisation_Completed",
    _POSITION,
)
_SENT = {
    3: (*_SENT_IN_BOTH, "Msg_Timeout"),
    4: (
        *_SENT_IN_BOTH,
        "Msg_Movement_Failed",
        "Msg_Ability_To_Move_Point",
        "Msg_PDI_Available",
        "Msg_PDI_Not_Available",
        "Msg_Reset_PDI",
    ),
}


class Wording(NamedTuple):
    """A fault as its user has written it."""

    target: str
    kind: str
    value: str | None = None
    telegram: str | None = None
    times: int | None = None


class CheckedFault(NamedTuple):
    """A fault that has been checked against its target."""

    target: PointConfig | MachineConfig
    kind: str
    number: float | None = None
    """The fault's value: seconds, a share from 0 to 1, or a channel's number."""
    data: bytes = b""
    telegram: str | None = None
    times: int | None = None


def read_fault(wording: Wording, points: Mapping[str, PointConfig]) -> CheckedFault:
    """Return the fault that the words mean, or raise a `UsageError` that says what is wrong."""
    kind = wording.kind.lower()
    if kind not in (kinds := dict.fromkeys((*MACHINE_FAULTS, *POINT_FAULTS))):
        raise UsageError(f"unknown fault {show(kind)}. {_suggest_kind(kind, list(kinds))}")
    target = _target(wording.target, kind, points)
    fault = _with_value(CheckedFault(target, kind), wording.value)
    if wording.telegram is not None:
        fault = fault._replace(telegram=_telegram(fault, wording.telegram))
    if wording.times is not None:
        fault = fault._replace(times=_times(kind, wording.times))
    return fault


def _suggest_kind(word: str, kinds: list[str]) -> str:
    remedy = suggest(word, kinds)
    return f"Choose from: {', '.join(kinds)}" if remedy.endswith("...") else remedy


def _target(name: str, kind: str, points: Mapping[str, PointConfig]) -> PointConfig | MachineConfig:
    machines = {each.actor: each for point in points.values() for each in point.machines}
    if kind in MACHINE_FAULTS and name in machines:
        return machines[name]
    if kind in POINT_FAULTS and name in points:
        return points[name]
    if kind not in POINT_FAULTS:
        raise UsageError(f"{show(name)} is not a machine. {suggest(name, machines)}")
    if name in machines:
        raise UsageError(f"unknown point {show(name)}. {kind} is for a point, and not a machine")
    if kind in MACHINE_FAULTS:
        remedy = suggest(name, [*points, *machines])
        raise UsageError(f"{show(name)} is not a machine or a point. {remedy}")
    raise UsageError(f"unknown point {show(name)}. {suggest(name, points)}")


def _with_value(fault: CheckedFault, value: str | None) -> CheckedFault:
    kind = fault.kind
    if kind in (LinkFault.DELAY, LinkFault.LINK_SILENT):
        return fault._replace(number=_seconds(kind, value, _MAX_SECONDS))
    if kind == SLOW:
        return fault._replace(number=_seconds(kind, value, LONGEST_TRAVEL // SECOND))
    if kind == STIFFEN:
        return fault._replace(number=_share(kind, value))
    if kind == LinkFault.LOSS:
        _channel_count(fault, "loses no packets. Use drop to lose telegrams")
        return fault._replace(number=_share(kind, value))
    if kind == LinkFault.CHANNEL_DEAD:
        return fault._replace(number=_channel(fault, value))
    if kind == LinkFault.SEND:
        return fault._replace(data=_bytes(value))
    if value is not None:
        raise UsageError(f"{kind} takes no value, so {show(value)} is not understood")
    return fault


def _wrong_value(kind: str, wanted: str, value: str | None) -> UsageError:
    if value is None:
        return UsageError(f"{kind} needs {wanted}")
    remedy = ". Write decimals with a point" if "," in value and kind != LinkFault.SEND else ""
    return UsageError(f"{kind} takes {wanted}, not {show(value)}{remedy}")


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _seconds(kind: str, value: str | None, longest: int) -> float:
    text = value or ""
    seconds = seconds_in(text) or _float(text)
    if not 0.001 <= seconds <= longest:
        raise _wrong_value(kind, f"a time from 1 ms to {longest} s, as in 2 or 500ms", value)
    return round(seconds, 6)


def _share(kind: str, value: str | None) -> float:
    text = (value or "").strip()
    share = _float(text[:-1]) / 100 if text.endswith("%") else _float(text)
    if not 0 < share <= 1:
        raise _wrong_value(kind, "a share above 0 and up to 1, as in 0.2 or 20%", value)
    return share


def _channel_count(fault: CheckedFault, lack: str) -> int:
    """Return how many RaSTA channels the point has. `lack` ends the error for another link."""
    point = fault.target
    assert isinstance(point, PointConfig)
    if not isinstance(point.sci, RastaSettings):
        raise UsageError(
            f"{fault.kind} is for RaSTA, and {point.name} has a {point.link} link, which {lack}"
        )
    return len(point.sci.channels)


def _channel(fault: CheckedFault, value: str | None) -> int:
    count = _channel_count(fault, "has no channels. Use link-silent to cut it off")
    numbers = [str(number + 1) for number in range(count)]
    if value not in numbers:
        raise _wrong_value(
            fault.kind, f"a channel of {fault.target.name}: {' or '.join(numbers)}", value
        )
    return int(value)


def _bytes(value: str | None) -> bytes:
    try:
        data = bytes.fromhex(value or "")
    except ValueError:
        data = b""
    if not data:
        raise _wrong_value(
            LinkFault.SEND, "bytes as pairs of hexadecimal digits, as in 400b00", value
        )
    if len(data) > MAX_BYTES:
        raise UsageError(f"send takes up to {MAX_BYTES} bytes, not {len(data)}")
    return data


def _telegram(fault: CheckedFault, name: str) -> str:
    if fault.kind not in _OF_TELEGRAMS:
        raise UsageError(f"{fault.kind} takes no --telegram. These do: {', '.join(_OF_TELEGRAMS)}")
    point = fault.target
    assert isinstance(point, PointConfig)
    baseline = point.baseline.number
    found = next((each for each in _SENT[baseline] if each.casefold() == name.casefold()), None)
    if found is None:
        raise UsageError(
            f"a point of Baseline {baseline} sends no {show(name)}. "
            f"Choose from: {', '.join(_SENT[baseline])}"
        )
    if fault.kind == LinkFault.WRONG_POSITION and found != _POSITION:
        raise UsageError(f"wrong-position changes only {_POSITION}, and {found} has no position")
    return found


def _times(kind: str, times: int) -> int:
    if kind not in (counted := (*_OF_TELEGRAMS, LinkFault.STALL)):
        raise UsageError(f"{kind} takes no --times. These do: {', '.join(counted)}")
    if type(times) is not int or not 1 <= times <= _MAX_TIMES:
        raise UsageError(f"--times takes a whole number from 1 to {_MAX_TIMES}, not {show(times)}")
    return times
