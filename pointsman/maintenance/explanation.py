"""Tells of one fallback on one screen, as `pointsman why` does. Pure."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import Any

from actors.core import Topic
from actors.messages import State
from actors.turns import CONFIRMED_OFF, MOTOR_OFF
from pointsman.maintenance.exports import printable
from pointsman.maintenance.fallbacks import COMMANDED, Account, Motor
from pointsman.maintenance.journal import JournalRow
from pointsman.maintenance.reading import as_record
from pointsman.maintenance.selection import GAP, STOPPED_ANSWERING
from pointsman.maintenance.times import iso, local
from supervisor.node.links import LINK_ENDED
from supervisor.node.log_writer import CLOCK_SET
from supervisor.node.request_handler import RESET_ASKED

_HEIGHT = 23
"""A terminal's 24 lines, less the prompt."""
_FEWEST_EVENTS = 8
_HOUR = 3600
_TOGETHER = 0.05
"""The same words from several machines within this many seconds share a line."""

_ESSENTIAL = (
    RESET_ASKED,
    CLOCK_SET,
    STOPPED_ANSWERING,
    LINK_ENDED.text,
    "sent Msg_PDI_Not_Available",
    "simulating:",
    State.OPERATIONAL,
    State.NO_OPERATING_VOLTAGE,
    f"{State.BOOTING}: automatic",
    f"{State.BOOTING}: power on",
)
_ROUTINE = (
    "Version_Check",
    "Initialisation",
    "link from",
    "moving to",
    f"{State.BOOTING}: reset",
    State.INITIALISING,
)


class _Weight(IntEnum):
    FOREMOST = auto()
    ESSENTIAL = auto()
    ORDINARY = auto()
    ROUTINE = auto()


@dataclass
class _Line:
    row: JournalRow
    sources: list[str]
    weight: _Weight
    times: int = 1


def as_json(account: Account) -> dict[str, Any]:
    fallback = account.fallback
    motors = [
        {"machine": actor, "confirmed_off": off and iso(off)} for actor, off in account.motors or ()
    ]
    rows = [*account.before, fallback.start.row, *account.after]
    return {
        "time": iso(fallback.time),
        "cause": fallback.cause,
        "ended": fallback.end and iso(fallback.end.row.time),
        "reset_by": _reset_by(account),
        "running_motors": None if account.motors is None else motors,
        "events": [as_record(row) for row in rows],
    }


def explain(
    point: str, account: Account, remarks: Sequence[str], command: str, width: int
) -> list[str]:
    """Return the lines. The least telling events are left out until they fit a screen.

    `command` is the one that shows them all. It is not broken, so that it can be copied.
    """
    fallback = account.fallback
    summary = [
        f"{point} fell back at {local(fallback.time)}.",
        f"Cause:  {fallback.cause}",
        f"Motors: {_motors(point, account)}",
        f"End:    {_end(account)}",
    ]
    head = [line for text in summary for line in _wrapped(text, width, 8)]
    foot = [line for text in remarks for line in _wrapped(text, width, 2)]
    off: set[str] = set()
    before = _lines(point, _without_repeats(account.before, off), fallback.cause)
    after = _lines(point, _without_repeats(account.after, off), fallback.cause)
    _weigh_by_last_command(before)
    centre = _Line(
        fallback.start.row._replace(text=State.FALLBACK_MODE), [point], _Weight.ESSENTIAL
    )
    last = printable(f"All events: {command}")
    room = max(_HEIGHT - len(head) - len(foot) - math.ceil(len(last) / width) - 2, _FEWEST_EVENTS)
    events = [*before, centre, *after]
    shown = [len(before)]
    timeline = _timeline([centre], centre, width)
    for index in _by_importance(events, len(before))[: 2 * room]:
        longer = _timeline([events[i] for i in sorted([*shown, index])], centre, width)
        if len(longer) <= room:
            shown.append(index)
            timeline = longer
    return [*head, "", *timeline, "", *foot, last]


def _wrapped(text: str, width: int, indent: int) -> list[str]:
    return textwrap.wrap(
        printable(text),
        width,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def lasting(seconds: float) -> str:
    if seconds < 1:
        return f"{seconds * 1000:.0f} ms"
    if seconds < 120:
        return f"{seconds:.1f} s"
    if seconds < 2 * _HOUR:
        return f"{seconds / 60:.0f} min"
    if seconds < 48 * _HOUR:
        return f"{seconds / _HOUR:.0f} h"
    return f"{seconds / (24 * _HOUR):.0f} days"


def _later(time: float, account: Account) -> str:
    seconds = time - account.fallback.time
    return f"{lasting(seconds)} later" if seconds >= 0 else f"{lasting(-seconds)} earlier"


def _motors(point: str, account: Account) -> str:
    def names(motors: Sequence[Motor]) -> str:
        return ", ".join(_short(point, motor.actor) for motor in motors)

    if account.motors is None:
        return "not recorded."
    if not account.motors:
        has_gap = any(row.kind == GAP for row in [*account.before, *account.after])
        return (
            "none is recorded as running, but the journal has a gap."
            if has_gap
            else "none was running."
        )
    sentences = []
    if off := [motor for motor in account.motors if motor.confirmed_off is not None]:
        last = max(motor.confirmed_off or 0 for motor in off)
        sentences.append(f"{names(off)} ran. Confirmed off {_later(last, account)}.")
    if unconfirmed := [motor for motor in account.motors if motor not in off]:
        sentences.append(f"{names(unconfirmed)} ran, and NO confirmed off is recorded.")
    sentences += [
        f"Node {row.node} had stopped answering {_later(row.time, account)}."
        for row in _silences(account)
    ]
    return " ".join(sentences)


def _silences(account: Account) -> list[JournalRow]:
    """Return the rows of nodes that fell silent after their last word of a motor."""
    last = {
        row.node: row
        for row in account.before
        if row.kind == Topic.MOTOR or row.text == STOPPED_ANSWERING
    }
    with_motors = {row.node for row in account.before if row.kind == Topic.MOTOR}
    return [row for row in last.values() if row.kind != Topic.MOTOR and row.node in with_motors]


def _reset_by(account: Account) -> str | None:
    end = account.fallback.end
    if end is None or end.row.text != f"{State.BOOTING}: reset" or end.row not in account.after:
        return None
    earlier = reversed(account.after[: account.after.index(end.row)])
    asked = next((row.text for row in earlier if row.text.startswith(RESET_ASKED)), None)
    return asked and asked.removeprefix(RESET_ASKED)


def _end(account: Account) -> str:
    if (end := account.fallback.end) is None:
        return "none is recorded. The point stays in fallback until it is reset."
    when = _later(end.row.time, account)
    if by := _reset_by(account):
        return f"reset {when}, by {by}."
    if end.row.text.startswith(State.BOOTING):
        return f"{end.row.text.partition(': ')[2]} {when}."
    return f"it booted {when} without a reset, as it does after a restart or a cycle of its supply."


def _lines(point: str, rows: Sequence[JournalRow], cause: str) -> list[_Line]:
    """Give one line to what several machines did together, and to a fault that repeats."""
    lines: list[_Line] = []
    latest: dict[str, _Line] = {}
    for row in rows:
        source = _short(point, row.source)
        like = latest.get(row.text)
        if like and source not in like.sources and abs(row.time - like.row.time) < _TOGETHER:
            like.sources.append(source)
        elif like and source in like.sources and row.kind in (Topic.FAULT, Topic.RESTART):
            like.times += 1
        else:
            latest[row.text] = _Line(row, [source], _weight(row, cause))
            lines.append(latest[row.text])
    return lines


def _without_repeats(rows: Sequence[JournalRow], off: set[str]) -> list[JournalRow]:
    """Return the rows without those that only repeat that a motor is off.

    `off` holds the machines that are known to be off, and is kept up to date.
    """
    found = []
    for index, row in enumerate(rows):
        is_repeat = row.text == CONFIRMED_OFF and row.source in off
        if not is_repeat and not _is_confirmed_at_once(row, rows[index + 1 :]):
            found.append(row)
        if row.text == CONFIRMED_OFF:
            off.add(row.source)
        elif row.kind == Topic.MOTOR or row.text.startswith("cannot confirm"):
            off.discard(row.source)
    return found


def _is_confirmed_at_once(row: JournalRow, later: Sequence[JournalRow]) -> bool:
    """True if the row tells of a motor going off, and its confirmation follows at once."""
    return row.text == MOTOR_OFF and any(
        (each.source, each.text) == (row.source, CONFIRMED_OFF) and each.time - row.time < _TOGETHER
        for each in later
    )


def _weight(row: JournalRow, cause: str) -> _Weight:
    if row.kind in (GAP, Topic.CHANGE, Topic.MOTOR) or row.text.startswith(_ESSENTIAL):
        return _Weight.ESSENTIAL
    if row.point is None:  # a node warns of much that does not concern this point
        is_news = row.text in cause or row.text.startswith(("running", "stopped", "node "))
        return _Weight.ORDINARY if is_news else _Weight.ROUTINE
    if row.text == f"machines halted: {cause}":
        return _Weight.ROUTINE
    if row.kind == Topic.FAULT:
        return _Weight.ORDINARY if row.text.endswith(cause) else _Weight.ESSENTIAL
    return _Weight.ROUTINE if any(words in row.text for words in _ROUTINE) else _Weight.ORDINARY


def _weigh_by_last_command(before: list[_Line]) -> None:
    """Give the last command the most weight, and the movements before it the least."""
    commands = [i for i, line in enumerate(before) if line.row.text.startswith(COMMANDED)]
    if commands:
        before[commands[-1]].weight = _Weight.FOREMOST
        for line in before[: commands[-1]]:
            is_telling = line.row.kind in (Topic.FAULT, Topic.CHANGE, GAP)
            if not is_telling and not line.row.text.startswith(("simulating:", CLOCK_SET)):
                line.weight = _Weight.ROUTINE


def _by_importance(events: list[_Line], centre: int) -> list[int]:
    """Return the indexes of the lines that are worth their place, by weight and then nearness."""
    worthy = [i for i, line in enumerate(events) if line.weight is not _Weight.ROUTINE]
    worthy.remove(centre)
    return sorted(worthy, key=lambda i: (events[i].weight, abs(i - centre)))


def _timeline(lines: list[_Line], centre: _Line, width: int) -> list[str]:
    day = local(centre.row.time)[:10]
    has_days = any(not local(line.row.time).startswith(day) for line in lines)
    times = [local(line.row.time)[5 if has_days else 11 :] for line in lines]
    names = [_names(line.sources) for line in lines]
    found = []
    for line, time, name in zip(lines, times, names, strict=True):
        marker = ">" if line is centre else " "
        start = f"{marker} {time:<{max(map(len, times))}}  {name:<{max(map(len, names))}}  "
        text = line.row.text.removeprefix(f"{line.row.source} ")
        if line.times > 1:
            text += f" ({line.times} times)"
        found += _wrapped(start + text, width, min(len(start), width // 2))
    return found


def _names(sources: list[str]) -> str:
    return " ".join(sorted(sources)) if len(sources) <= 4 else f"{len(sources)} machines"


def _short(point: str, source: str) -> str:
    return source.removeprefix(f"{point}/")
