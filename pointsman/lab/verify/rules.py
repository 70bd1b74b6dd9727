"""S1 to S5 without their deadlines, for the search.

"Within 250 ms" becomes "by the time that the point is *at rest*": no message is on its way, and no
change of the contacts is unseen. "Within the last 250 ms" becomes "since it was last at rest".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from actors.messages import Detection, State
from supervisor.config.model import Motion
from transport.sci.telegrams import Degraded, Position, Side

_ENDS = (Detection.LEFT, Detection.RIGHT)


class Broken(Exception):
    def __init__(self, rule: str, text: str) -> None:
        self.rule = rule
        self.text = text


@dataclass(slots=True)
class Outside:
    """The field and the link, and what the rules must remember of their past."""

    contacts: tuple[Detection, ...]
    motors: tuple[Side | None, ...]
    last_ran: tuple[Side | None, ...]
    """The side to which each motor with a dead time last ran, until it has waited for that time."""
    unheld: frozenset[int] = frozenset()
    """Machines that have come to an end position from afar, and not waited for it to hold."""
    recently_left: frozenset[tuple[int, Detection]] = frozenset()
    """End positions that machines have left since the last rest."""
    connected: bool = False
    claim: Position | None = None
    newest: Side | None = None
    overruled: bool = False
    """A command for the other side was the newest, since the last rest."""
    moving: bool = False
    """A command has come since the last rest, or its time was running then."""
    failed: bool = False
    doubtful: bool = False
    """Something has happened that may lead to fallback."""
    degraded: Side | None = None
    released: bool = False
    """A release for maintenance has come since the newest command."""
    has_voltage: bool = True
    """The first machine has its drive voltage.

    That changes only where the ability to move is observed.
    """

    def frozen(self) -> tuple[Any, ...]:
        return (
            self.contacts,
            self.motors,
            self.last_ran,
            self.unheld,
            self.recently_left,
            self.connected,
            self.claim,
            self.newest,
            self.overruled,
            self.moving,
            self.failed,
            self.doubtful,
            self.degraded,
            self.released,
            self.has_voltage,
        )

    def set_contacts(self, index: int, contacts: Detection, motion: Motion) -> None:
        """Change what a machine detects, and remember an end position that it leaves."""
        if motion.debounce and contacts in _ENDS and all(i != index for i, _ in self.recently_left):
            self.unheld |= {index} if self.contacts[index] not in _ENDS else set()
        if (before := self.contacts[index]) in _ENDS:
            self.recently_left |= {(index, before)}
        self.contacts = (*self.contacts[:index], contacts, *self.contacts[index + 1 :])
        self.recently_left -= {(index, contacts)}
        self.doubtful |= contacts is Detection.ERROR

    def wait(self, index: int, seconds: float, motion: Motion) -> None:
        if seconds >= motion.debounce:
            self.unheld -= {index}
        if seconds >= motion.dead_time and self.motors[index] is None:
            self._ran(index, None)

    def command(self, side: Side) -> None:
        self.overruled |= self.newest is side.opposite
        self.newest = side
        self.moving = True
        self.released = False

    def forget_commands(self) -> None:
        self.newest = None
        self.overruled = False
        self.moving = False

    def disconnect(self) -> None:
        self.connected = False
        self.claim = None
        self.degraded = None

    def report(self, position: Position, degraded: Degraded, crucial: Sequence[int]) -> None:
        self.claim = position
        self.degraded = degraded.side
        if degraded.side and not self._all_had(Detection(degraded), crucial):
            raise Broken("S1", f"degraded {degraded} is reported, and a crucial machine lacks it")
        if position in (Position.LEFT, Position.RIGHT) and not self._all_had(Detection(position)):
            raise Broken("S1", f"{position} is reported, and not every machine has detected it")
        if position in (Position.LEFT, Position.RIGHT) and self.unheld:
            raise Broken("S1", f"{position} is reported before it has held")

    def drive(
        self, index: int, sides: Sequence[Side | None], motion: Motion, *, redrives: bool
    ) -> None:
        """Switch one motor to each of `sides` in turn, and check each start."""
        first = motor = self.motors[index]
        for side in sides:
            if side is not None:
                if motor is side.opposite:
                    raise Broken("S3", "a motor is powered both ways")
                if side is first:
                    raise Broken("S3", "a running motor is started again, with a new tmax")
                if not motion.drives:
                    raise Broken("S2", "a detector is driven")
                if self.last_ran[index] is side.opposite:
                    raise Broken("S3", "a motor reverses within its dead time")
                self._check_start(side, redrives=redrives)
                self._ran(index, side if motion.dead_time else None)
            motor = side
        self.motors = (*self.motors[:index], motor, *self.motors[index + 1 :])

    def rest(
        self, state: State | None, crucial: Sequence[int], *, timing: bool, is_common: bool
    ) -> None:
        """Check the rules that must hold when the point is at rest.

        `timing` says whether the point's tmax is running.
        """
        at = set(self.contacts)
        if self.claim in (Position.LEFT, Position.RIGHT) and at != {Detection(self.claim)}:
            raise Broken("S1", f"{self.claim} stands reported, and a machine does not detect it")
        if (side := self.degraded) and (
            Detection(side.opposite) in at or not all(self.contacts[i].at(side) for i in crucial)
        ):
            raise Broken("S1", f"degraded {side} stands reported, and the machines do not show it")
        if any(self.motors) and (self.released or not self.has_voltage):
            raise Broken("S2", "a motor runs on after a release, or in a point unable to move")
        if self.released:
            self.forget_commands()
            self.released = False
        for motor, contacts in zip(self.motors, self.contacts, strict=True):
            if motor is not None and (self.failed or Detection.ERROR in at):
                raise Broken("S4", "a motor runs on after a failure")
            if motor is not None and motor is not self.newest:
                raise Broken("S2", f"a motor runs {motor}, which is not the newest command")
            is_there = contacts.at(motor) and (len(at) == 1 or not is_common)
            if motor is not None and (is_there or not timing):
                raise Broken("S3", "a motor runs on at its end position, or after tmax")
        if self.failed or Detection.ERROR in at:
            if self.connected or state is not State.FALLBACK_MODE:
                raise Broken("S4", "after a failure the point is not in FALLBACK_MODE")
        elif not self.connected and not self.doubtful:
            raise Broken(
                "S6", "the point is out of service, and nothing has failed since the reset"
            )
        self.failed = self.doubtful = state is State.FALLBACK_MODE
        self.recently_left = frozenset()
        self.overruled = False
        self.moving = timing

    def _ran(self, index: int, side: Side | None) -> None:
        self.last_ran = (*self.last_ran[:index], side, *self.last_ran[index + 1 :])

    def _check_start(self, side: Side, *, redrives: bool) -> None:
        if self.newest is None:
            raise Broken("S5", f"a motor starts {side}, and no command has come in this boot")
        if side is not self.newest and not self.overruled:
            raise Broken("S2", f"a motor starts {side}, against the newest command")
        if not self.moving and not (redrives and self._all_had(Detection(side))):
            raise Broken("S2", f"a motor starts {side}, for neither a command nor a redrive")

    def _all_had(self, detection: Detection, only: Sequence[int] = ()) -> bool:
        indices = only or range(len(self.contacts))
        return all(
            self.contacts[i] is detection or (i, detection) in self.recently_left for i in indices
        )
