"""The EST lifecycle of Baseline 4 (F_EST_EfeS, Eu.Gen.3294), for a point that uses no MDM.

It adds the substates of INITIALISING. A number alone is a row of Eu.Doc.20.
"""

from actors.core import Effect, Event, Expired, Note, Send, Topic
from actors.est import EstCore
from actors.messages import Happened, Ready, State, Substate, Trigger

_IDLE, _ESTABLISHING, _PAUSED = Substate

_TRANSITIONS: dict[tuple[State | Substate, Trigger], State | Substate] = {
    (State.BOOTING, Trigger.BOOTED): _IDLE,  # 3304, 3322
    (_IDLE, Trigger.PDI_STARTED): _ESTABLISHING,  # 4190
    (_ESTABLISHING, Trigger.PDI_ESTABLISHED): State.OPERATIONAL,  # 3320
    (_ESTABLISHING, Trigger.PDI_CLOSED): _IDLE,  # 4185
    (_ESTABLISHING, Trigger.PDI_RELEASED): _PAUSED,  # 4234
    (State.OPERATIONAL, Trigger.PDI_CLOSED): _IDLE,  # 3325
    (State.OPERATIONAL, Trigger.PDI_RELEASED): _PAUSED,  # 4235
    (_PAUSED, Trigger.PAUSE_OVER): _IDLE,  # 4232
}
_OWN_TRIGGERS = frozenset(trigger for _, trigger in _TRANSITIONS)


class Baseline4Est(EstCore):
    def step(self, event: Event, now: int) -> list[Effect]:
        match event:
            case Expired():
                return self._advance(Trigger.PAUSE_OVER, now)
            case Happened(trigger) if trigger in _OWN_TRIGGERS:
                return self._advance(trigger, now)
        effects = super().step(event, now)
        if self.state is not State.INITIALISING:
            self.substate = self.deadline = None
        return effects

    def halt(self) -> list[Effect]:
        self.deadline = None
        return []

    def _advance(self, trigger: Trigger, now: int) -> list[Effect]:
        after = _TRANSITIONS.get((self.substate or self.state, trigger))
        if after is None:
            return []
        before = self.state
        self.state, self.substate = (
            (after, None) if isinstance(after, State) else (State.INITIALISING, after)
        )
        self.deadline = now + self._pause if after is _PAUSED else None  # 4261
        effects = [] if self.state is before else self._announce()
        if trigger in (Trigger.BOOTED, Trigger.PAUSE_OVER):
            effects.append(Send(self._sci, Ready()))
        where = ", ".join(filter(None, (self.state, self.substate)))
        return [*effects, Note(Topic.STATE, f"{where}: {trigger}")]
