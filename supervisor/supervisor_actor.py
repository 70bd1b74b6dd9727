"""The actor that makes one position of a point's machines."""

from typing import cast

from actors.core import Effect, Note
from actors.messages import Envelope, Move
from actors.runtime.actor import NodeServices, PointActor
from actors.runtime.guard import Guard
from actors.runtime.snapshots import SupervisorSnapshot
from actors.turns import Outcome, Turned, Turning
from supervisor.point import SupervisorCore
from transport.sci.telegrams import Side


class Timeouts:
    """The timeouts of one boot that no later throw to the same side has made good.

    Throwing the point back does not count, since that is what follows most timeouts.
    """

    def __init__(self, boot: int) -> None:
        self.boot = boot
        self.texts: dict[Side, str] = {}
        self._side: Side | None = None

    def take(self, note: Note) -> None:
        match note.mark:
            case Turning(side):
                self._side = side
            case Turned(Outcome.TIMEOUT) if self._side:
                self.texts[self._side] = f"a throw timed out: {note.text.removeprefix('timeout: ')}"
            case Turned(Outcome.ARRIVED) if self._side:
                self.texts.pop(self._side, None)


class SupervisorActor(PointActor):
    def __init__(self, guard: Guard, node: NodeServices) -> None:
        super().__init__(guard, node)
        self._timeouts = Timeouts(guard.boot)
        self._commanded: Side | None = None
        """The interlocking's last command, even if it moved nothing. It decides nothing."""

    def perform(self, effects: list[Effect]) -> None:
        super().perform(effects)
        if self._timeouts.boot != self.guard.boot:
            self._timeouts = Timeouts(self.guard.boot)
        for effect in effects:
            if isinstance(effect, Note):
                self._timeouts.take(effect)

    def handle(self, envelope: Envelope) -> None:
        super().handle(envelope)
        if isinstance(envelope.body, Move) and envelope.boot == self.guard.boot:
            self._commanded = envelope.body.target

    def snapshot(self) -> SupervisorSnapshot:
        core = cast(SupervisorCore, self.guard.core)
        timeouts = tuple(self._timeouts.texts.values())
        return SupervisorSnapshot(
            self.guard.boot,
            core.position,
            core.degraded,
            core.target,
            core.is_able,
            timeouts,
            self._commanded,
        )
