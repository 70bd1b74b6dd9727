"""Joins the supervisor's and the machines' notes into one event for each movement. Pure."""

import math
from array import array
from collections import defaultdict, deque
from dataclasses import dataclass

from msgspec import Struct

from actors.messages import point_of
from actors.samples import SAMPLING_INTERVAL
from actors.turns import Outcome, Stroke, Turned, Turning
from supervisor.config.model import StationConfig
from supervisor.node.log_writer import MAX_DELAY
from supervisor.node.requests import Event
from transport.durations import SECOND
from transport.sci.telegrams import Side

GRACE = MAX_DELAY + 0.25
"""Seconds for the last strokes to come in from other nodes."""

_MAX_OPEN = 100

Pending = list[tuple[Event, int | None]]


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
    """The point stood still in the other end position. Earlier releases stored none."""


@dataclass
class _Open:
    event: Event
    mark: Turning
    number: int | None
    closes_at: float
    outcome: Outcome | None = None
    ending: Event | None = None


class Assembler:
    """Strokes are matched by boot and order, as clocks differ and news comes in any order."""

    def __init__(self, station: StationConfig) -> None:
        self._station = station
        self._open: dict[str, deque[_Open]] = defaultdict(deque)
        self._strokes: dict[str, deque[Event]] = defaultdict(lambda: deque(maxlen=16 * _MAX_OPEN))

    def take(self, event: Event, number: int | None, now: float) -> None:
        """`number` is the count of a movement that begins."""
        point = self._station.points.get(point_of(event.source))
        if point is None:
            return
        if isinstance(event.mark, Stroke):
            self._strokes[point.name].append(event)
            return
        turns = self._open[point.name]
        if turns and turns[-1].outcome is None:
            turns[-1].outcome, turns[-1].closes_at = Outcome.STOPPED, now + GRACE
            if isinstance(event.mark, Turned):
                turns[-1].outcome, turns[-1].ending = event.mark.outcome, event
            elif event.boot == turns[-1].event.boot:
                turns[-1].outcome = Outcome.REVERSED
        if isinstance(event.mark, Turning):  # a supervisor that dies tells of no end
            turns.append(_Open(event, event.mark, number, now + point.tmax + 1))

    def pending(self) -> Pending:
        """What a successor must `take` to go on from here."""
        found: Pending = []
        for point, turns in self._open.items():
            for turn in turns:
                found += [(event, turn.number) for event in (turn.event, turn.ending) if event]
            found += [(stroke, None) for stroke in self._strokes[point]]
        return found

    def finished(self, now: float) -> list[Turn]:
        done = []
        for point, turns in list(self._open.items()):
            while turns and (now >= turns[0].closes_at or len(turns) > _MAX_OPEN):
                done.append(self._close(point, turns.popleft(), turns[0] if turns else None))
            if not turns:
                del self._open[point]
        return done

    def _close(self, point: str, turn: _Open, following: _Open | None) -> Turn:
        boot, strokes = turn.event.boot, self._strokes[point]
        ends = following.mark.orders if following and following.event.boot == boot else ()
        runs: dict[str, list[tuple[float, Stroke]]] = {}
        for i, machine in enumerate(self._station.points[point].machines[: len(turn.mark.orders)]):
            orders = range(turn.mark.orders[i], ends[i] if ends else 1 << 62)
            runs[machine.name] = []
            for event in [each for each in strokes if each.source == machine.actor]:
                stroke = event.mark
                assert isinstance(stroke, Stroke)
                if stroke.boot == boot and stroke.order in orders:
                    runs[machine.name].append((event.time - stroke.duration / SECOND, stroke))
                    strokes.remove(event)
        spans = [(at, at + each.duration / SECOND) for run in runs.values() for at, each in run]
        started = min((start for start, _ in spans), default=turn.event.time)
        return Turn(
            point,
            turn.number,
            started,
            turn.mark.side,
            turn.mark.redrive,
            turn.outcome or Outcome.STOPPED,
            round(max(end for _, end in spans) - started, 4) if spans else None,
            tuple(_motor(name, run, started) for name, run in runs.items()),
            from_end_position=turn.mark.from_end_position,
        )


def _motor(name: str, run: list[tuple[float, Stroke]], started: float) -> MotorTurn:
    """A machine that was driven again has several strokes. Nothing is measured between them."""
    if not run:
        return MotorTurn(name, None, None, {})
    curves: dict[str, list[float | None]] = defaultdict(list)
    for at, stroke in run:
        for quantity, data in stroke.curves.items():
            curve = curves[quantity]
            curve += [None] * (
                min(round((at - run[0][0]) / SAMPLING_INTERVAL), 10_000) - len(curve)
            )
            curve += [round(each, 3) if math.isfinite(each) else None for each in array("f", data)]
    duration = run[-1][0] + run[-1][1].duration / SECOND - run[0][0]
    return MotorTurn(
        name, round(run[0][0] - started, 4), round(duration, 4), dict(curves), len(run)
    )
