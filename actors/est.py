"""The EST lifecycle of one point (Eu.P.3069)."""

from actors.core import Core, Effect, Event, Note, Send, Topic, unexpected
from actors.messages import (
    NODE,
    Begin,
    Fault,
    Happened,
    Lifecycle,
    State,
    Substate,
    Trigger,
    Unsafe,
)

_RUNNING = (State.INITIALISING, State.OPERATIONAL)

TRANSITIONS: dict[Trigger, tuple[tuple[State, ...], State]] = {
    Trigger.POWER_ON: ((State.NO_OPERATING_VOLTAGE,), State.BOOTING),
    Trigger.POWER_OFF: (tuple(State), State.NO_OPERATING_VOLTAGE),
    Trigger.RESET: ((*_RUNNING, State.FALLBACK_MODE), State.BOOTING),
    Trigger.SIL_NOT_FULFILLED: ((State.BOOTING, *_RUNNING), State.FALLBACK_MODE),
    Trigger.BOOTED: ((State.BOOTING,), State.INITIALISING),
    Trigger.PDI_ESTABLISHED: ((State.INITIALISING,), State.OPERATIONAL),
    Trigger.PDI_CLOSED: (_RUNNING, State.INITIALISING),
}
"""For each trigger, the states in which it fires and the state that follows."""


class EstCore(Core):
    def __init__(self, sci: str, supervisor: str, pause: int = 0) -> None:
        """`pause` and `substate` are for Baseline 4."""
        self._sci = sci
        self._listeners = (supervisor, sci)
        self._pause = pause
        self.state = State.NO_OPERATING_VOLTAGE
        self.substate: Substate | None = None

    def step(self, event: Event, now: int) -> list[Effect]:
        match event:
            case Begin() if self.state is State.BOOTING:
                return self._announce()
            case Unsafe(reason):
                self._fire(Trigger.SIL_NOT_FULFILLED)
                return [Send(NODE, Fault(reason))]
            case Happened(trigger):
                before = self.state
                # The other states come with the end of the lease, which has stopped everyone.
                if not self._fire(trigger) or self.state not in _RUNNING:
                    return []
                if self.state is before:
                    return self._announce()
                return [*self._announce(), Note(Topic.STATE, f"{self.state}: {trigger}")]
        raise unexpected(event)

    def halt(self) -> list[Effect]:
        return []  # the node follows up with the trigger that says why

    def _fire(self, trigger: Trigger) -> bool:
        sources, target = TRANSITIONS[trigger]
        fires = self.state in sources
        if fires:
            self.state = target
        return fires

    def _announce(self) -> list[Effect]:
        return [Send(listener, Lifecycle(self.state)) for listener in self._listeners]
