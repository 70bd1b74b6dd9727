"""Joins the supervisor's and the machines' notes into one event for each movement. Pure."""

import math
from array import array
from collections import defaultdict, deque
from dataclasses import dataclass
from typing import NamedTuple

from msgspec import Struct

from actors.messages import point_of
from actors.samples import SAMPLING_INTERVAL
from actors.turns import MotorOn, Outcome, Stroke, Turned, Turning
from supervisor.config.model import PointConfig, StationConfig
from supervisor.node.log_writer import MAX_DELAY
from supervisor.node.requests import Event
from transport.durations import SECOND
from transport.sci.telegrams import Side

GRACE = MAX_DELAY + 0.25
"""Seconds for the last strokes to come in from other nodes."""

_MAX_OPEN = 100
_CLOCKS_DIFFER = 1.0
"""A motor that seems to start this many seconds outside its movement has a clock that is wrong."""


class PendingEvent(NamedTuple):
    """An event of a turn that has not been closed. It is stored in the journal, as an array."""

    event: Event
    number: int | None


Pending = list[PendingEvent]


class MotorTurn(Struct, frozen=True):
    machine: str
    delay: float | None
    """Seconds after the first motor started. None if it did not run, or its record is lost."""
    duration: float | None
    curves: dict[str, list[float | None]]
    """Of `current_l1`, `current_l2`, `current_l3` (A) and `power` (W), those that are measured."""
    runs: int | None = None
    """More than 1 if the machine was driven again. Earlier releases stored none."""


class Turn(Struct, frozen=True):
    point: str
    number: int | None
    """The TurnCounter, with this movement."""
    started: float
    """Unix time. All data of the movement carry it (Eu.P.2126)."""
    side: Side
    redrive: bool
    outcome: Outcome
    turn_time: float | None
    """Seconds from the first motor on to the last one off (Eu.P.1412)."""
    motors: tuple[MotorTurn, ...]
    """One for each machine, in the order of the configuration."""
    sampling_interval: float = SAMPLING_INTERVAL
    from_end_position: bool | None = None
    """True if it began at rest in the other end position. Earlier releases stored none."""
    lost_drive_voltage: bool = False
    """True if it was stopped because the point became unable to move."""


@dataclass
class _Open:
    event: Event
    mark: Turning
    number: int | None
    closes_at: float
    outcome: Outcome | None = None
    ending: Event | None = None


class _Run(NamedTuple):
    start: float
    """Unix time, as the clock stood when the movement began."""
    stroke: Stroke

    @property
    def end(self) -> float:
        return self.start + self.stroke.duration / SECOND


class Assembler:
    """Collects the events of each movement, and makes a `Turn` of them once it has ended.

    Strokes are matched by boot and order, since clocks differ and events come in any order.
    """

    def __init__(self, station: StationConfig) -> None:
        self._station = station
        self._open: dict[str, deque[_Open]] = defaultdict(deque)
        self._strokes: dict[str, deque[Event]] = defaultdict(lambda: deque(maxlen=32 * _MAX_OPEN))

    def take(self, event: Event, number: int | None, now: float) -> None:
        """Add an event. If it begins a movement, `number` is that movement's count."""
        point = self._station.points.get(point_of(event.source))
        if point is None:
            return
        if isinstance(event.mark, MotorOn | Stroke):
            self._strokes[point.name].append(event)
            return
        turns = self._open[point.name]
        if turns and turns[-1].outcome is None:
            turns[-1].outcome = Outcome.STOPPED
            turns[-1].closes_at = now + GRACE
            if isinstance(event.mark, Turned):
                turns[-1].outcome = event.mark.outcome
                turns[-1].ending = event
            elif event.boot == turns[-1].event.boot:
                turns[-1].outcome = Outcome.REVERSED
        if isinstance(event.mark, Turning):  # a supervisor that dies tells of no end
            turns.append(_Open(event, event.mark, number, now + point.tmax + 1))

    def pending(self) -> Pending:
        """Return the events that the next process must `take` to go on from here."""
        found: Pending = []
        for point, turns in self._open.items():
            for turn in turns:
                events = filter(None, (turn.event, turn.ending))
                found += [PendingEvent(event, turn.number) for event in events]
            found += [PendingEvent(stroke, None) for stroke in self._strokes[point]]
        return found

    def finished(self, now: float) -> list[Turn]:
        """Remove and return the turns whose last strokes have had time to come in."""
        done = []
        for point, turns in list(self._open.items()):
            while turns and (now >= turns[0].closes_at or len(turns) > _MAX_OPEN):
                done.append(self._close(point, turns.popleft(), turns[0] if turns else None))
            if not turns:
                del self._open[point]
        return done

    def _close(self, point: str, turn: _Open, following: _Open | None) -> Turn:
        config = self._station.points[point]
        runs = _runs(config, turn.event.time, self._take_strokes(config, turn, following))
        spans = [each for run in runs.values() for each in run]
        started = min((each.start for each in spans), default=turn.event.time)
        ending = turn.ending and turn.ending.mark
        return Turn(
            point,
            turn.number,
            started,
            turn.mark.side,
            turn.mark.redrive,
            turn.outcome or Outcome.STOPPED,
            round(max(each.end for each in spans) - started, 4) if spans else None,
            tuple(_motor(name, run, started) for name, run in runs.items()),
            from_end_position=turn.mark.from_end_position,
            lost_drive_voltage=isinstance(ending, Turned) and ending.lost_drive_voltage,
        )

    def _take_strokes(
        self, point: PointConfig, turn: _Open, following: _Open | None
    ) -> dict[str, list[Event]]:
        """Remove and return each machine's starts and strokes that belong to the movement."""
        boot = turn.event.boot
        strokes = self._strokes[point.name]
        ends = following.mark.orders if following and following.event.boot == boot else ()
        found: dict[str, list[Event]] = {}
        for i, machine in enumerate(point.machines[: len(turn.mark.orders)]):
            orders = range(turn.mark.orders[i], ends[i] if ends else 1 << 62)
            found[machine.name] = []
            for event in [each for each in strokes if each.source == machine.actor]:
                assert isinstance(event.mark, MotorOn | Stroke)
                if event.mark.boot == boot and event.mark.order in orders:
                    found[machine.name].append(event)
                    strokes.remove(event)
        return found


def _runs(
    point: PointConfig, began: float, events: dict[str, list[Event]]
) -> dict[str, list[_Run]]:
    """Time each stroke by its node's own clock, so that setting the time of day changes nothing."""
    offsets = _clock_offsets(point, began, events)
    runs: dict[str, list[_Run]] = {}
    for machine in point.machines[: len(events)]:
        runs[machine.name] = []
        for event in events[machine.name]:
            if not isinstance(stroke := event.mark, Stroke):
                continue
            if stroke.began is not None and machine.node in offsets:
                start = stroke.began / SECOND + offsets[machine.node]
            else:
                start = event.time - stroke.duration / SECOND
            runs[machine.name].append(_Run(start, stroke))
    return runs


def _clock_offsets(
    point: PointConfig, began: float, events: dict[str, list[Event]]
) -> dict[str, float]:
    """Return each node's offset from its own clock to Unix time, at its first motor's start."""
    starts = [
        (event.mark.at / SECOND, event.time, machine)
        for machine in point.machines
        for event in events.get(machine.name, ())
        if isinstance(event.mark, MotorOn)
    ]
    offsets: dict[str, float] = {}
    for own_time, unix_time, machine in sorted(starts, key=lambda start: start[0]):
        is_credible = -_CLOCKS_DIFFER < unix_time - began < point.tmax + _CLOCKS_DIFFER
        start = unix_time if is_credible else began + machine.motion.start_delay
        offsets.setdefault(machine.node, start - own_time)
    return offsets


def _motor(name: str, run: list[_Run], started: float) -> MotorTurn:
    """Join a machine's strokes into one record, with no samples for the time between them."""
    if not run:
        return MotorTurn(name, None, None, {})
    curves: dict[str, list[float | None]] = defaultdict(list)
    for at, stroke in run:
        for quantity, data in stroke.curves.items():
            curve = curves[quantity]
            curve += [None] * (
                min(round((at - run[0].start) / SAMPLING_INTERVAL), 10_000) - len(curve)
            )
            curve += [round(each, 3) if math.isfinite(each) else None for each in array("f", data)]
    duration = run[-1].end - run[0].start
    return MotorTurn(
        name, round(run[0].start - started, 4), round(duration, 4), dict(curves), len(run)
    )
