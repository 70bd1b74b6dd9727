"""The physics of a simulated point machine. Every call is given the time."""

from enum import StrEnum
from typing import NamedTuple

from actors.samples import Inputs, shared_inputs
from transport.durations import MS, SECOND, earliest
from transport.sci.telegrams import Side

LONGEST_TRAVEL = 600 * SECOND
_UNLOCK = 30 * MS
_BOUNCE = (10 * MS, 45 * MS)
"""A contact that chatters is open again between these times after it first closed."""


class FieldFault(StrEnum):
    OBSTRUCT = "obstruct"
    STUCK = "stuck"
    TRAIL = "trail"
    CREEP = "creep"
    LOSE_DETECTION = "lose-detection"
    CHATTER = "chatter"
    CONTRADICT = "contradict"
    NO_VOLTAGE = "no-voltage"
    CLEAR = "clear"


_HOLDING = frozenset({FieldFault.STUCK, FieldFault.NO_VOLTAGE})
_DISPLACING = frozenset({FieldFault.TRAIL, FieldFault.CREEP})


class Course(NamedTuple):
    """How a stroke goes on if nobody interferes. Times count from the motor's start."""

    travel: int
    arrival: int
    stop: int
    """Before the arrival, if something is in the way."""
    stiffness: float = 1.0
    """The load, as a multiple of a sound machine's."""


class Blades:
    """Place is measured in running time from the left end, so it runs from 0 to `travel`."""

    def __init__(self, travel: int, start: Side | None, now: int) -> None:
        self._travel = travel
        self._unlock = min(_UNLOCK, travel // 20)
        self._at = now
        self.locked = start
        """The end position in which the blades really are."""
        self.place = travel // 2 if start is None else self._end(start)
        self.motor: Side | None = None
        self.faults: frozenset[FieldFault] = frozenset()
        self._blocked: Side | None = None
        self._bounce = (now, now)
        self._displaced_from: tuple[Side | None, int] | None = None

    def drive(self, side: Side | None, now: int) -> None:
        self._advance(now)
        self.motor = side
        if side is None and self.locked is not None:
            self.place = self._end(self.locked)  # the lock never opened
        self._begin_to_move()

    def inject(self, fault: FieldFault, now: int) -> None:
        self._advance(now)
        if fault is FieldFault.CLEAR:
            self.faults = frozenset()
            self._blocked = None
            self._bounce = (now, now)
            if self._displaced_from is not None:
                self.locked, self.place = self._displaced_from
                self._displaced_from = None
        else:
            self.faults |= {fault}
        if fault in _DISPLACING:
            self._displace(self._travel // (2 if fault is FieldFault.TRAIL else 4))
            return
        if fault is FieldFault.OBSTRUCT and self.locked is not None:
            self._blocked = self.locked.opposite
        self._begin_to_move()

    def set_travel(self, travel: int, now: int) -> None:
        """Change the time of a whole stroke. The blades stay where they are."""
        self._advance(now)
        self.place = self.place * travel // self._travel
        if self._displaced_from is not None:
            locked, place = self._displaced_from
            self._displaced_from = (locked, place * travel // self._travel)
        self._travel = travel
        self._unlock = min(_UNLOCK, travel // 20)

    def inputs(self, now: int) -> Inputs:
        self._advance(now)
        both = FieldFault.CONTRADICT in self.faults
        is_open = (
            FieldFault.LOSE_DETECTION in self.faults or self._bounce[0] <= now < self._bounce[1]
        )
        detected = None if is_open else self.locked
        return shared_inputs(
            left=both or detected is Side.LEFT,
            right=both or detected is Side.RIGHT,
            trailed=FieldFault.TRAIL in self.faults,
            drive_voltage=FieldFault.NO_VOLTAGE not in self.faults,
        )

    def next_change(self, now: int) -> int | None:
        """Return when the contacts will next change, if nobody interferes."""
        self._advance(now)
        return earliest(self._next_move(now), *(at for at in self._bounce if at > now))

    def course(self, since: int, now: int) -> Course | None:
        """Return how the stroke begun at `since` goes on, or None if the motor draws no current."""
        self._advance(now)
        if self.motor is None or FieldFault.NO_VOLTAGE in self.faults:
            return None
        arrival = now - since + self._distance(self.motor)
        stop = 0 if self._heading() is None else arrival - self._gap(self.motor)
        return Course(self._travel, arrival, stop)

    def _next_move(self, now: int) -> int | None:
        side = self._heading()
        if side is None or side is self.locked:
            return None
        if self.locked is not None:
            return now + self._unlock - self._distance(self.locked)
        return None if side is self._blocked else now + self._distance(side)

    def _gap(self, side: Side) -> int:
        return self._travel // 10 if side is self._blocked else 0

    def _heading(self) -> Side | None:
        return self.motor if self.faults.isdisjoint(_HOLDING) else None

    def _begin_to_move(self) -> None:
        side = self._heading()
        if side is None:
            return
        # Driving takes up the blades from wherever a train or creep has left them.
        self.faults -= _DISPLACING
        self._displaced_from = None
        if FieldFault.OBSTRUCT in self.faults and self._blocked is None:
            self._blocked = side

    def _displace(self, distance: int) -> None:
        self._displaced_from = self._displaced_from or (self.locked, self.place)
        if self.locked is not None:
            self.place = abs(self._end(self.locked) - distance)
            self.locked = None

    def _advance(self, now: int) -> None:
        if now <= self._at:
            return
        elapsed = now - self._at
        self._at = now
        side = self._heading()
        if side is None:
            return
        stroke = min(elapsed, max(0, self._distance(side) - self._gap(side)))
        self.place += stroke if side is Side.RIGHT else -stroke
        if self.locked is not None and self._distance(self.locked) >= self._unlock:
            self.locked = None
        if self._distance(side) == 0:
            if self.locked is not side and FieldFault.CHATTER in self.faults:
                arrival = now - elapsed + stroke
                self._bounce = (arrival + _BOUNCE[0], arrival + _BOUNCE[1])
            self.locked = side
            self._displaced_from = None
            self.faults -= _DISPLACING

    def _end(self, side: Side) -> int:
        return 0 if side is Side.LEFT else self._travel

    def _distance(self, side: Side) -> int:
        return abs(self._end(side) - self.place)
