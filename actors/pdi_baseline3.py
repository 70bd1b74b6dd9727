"""The PDI connection of Baseline 3, the point's side (F_SCI_P_SR, Eu.P.4674)."""

from actors.core import Effect, Event, Expired, Gate, Note, Send, Topic, unexpected
from actors.messages import (
    Happened,
    Lifecycle,
    Move,
    PositionReport,
    State,
    StatusReport,
    StatusRequest,
    TimedOut,
    Trigger,
    Unsafe,
)
from actors.sci import ESTABLISHING_LIMIT, Pdi, PdiCore
from transport.durations import SECOND
from transport.link import LinkData, LinkDown, LinkTrouble, LinkUp
from transport.sci.telegrams import (
    CdInitialisationRequest,
    CdMovePoint,
    CdVersionCheck,
    MsgInitialisationCompleted,
    MsgPointPosition,
    MsgStartInitialisation,
    MsgTimeout,
    Position,
    TelegramError,
)

_LINKED = (
    Pdi.ESTABLISHED,
    Pdi.READY_FOR_VERSION_CHECK,
    Pdi.READY_FOR_INITIALISATION,
    Pdi.SENDING_STATUS,
)


class Baseline3Pdi(PdiCore):
    def step(self, event: Event, now: int) -> list[Effect]:
        match event:
            case LinkData(data):
                return self._received(data) if self.state in _LINKED else []
            case PositionReport(position):
                return self._report(MsgPointPosition(position))
            case TimedOut():
                return self._report(MsgTimeout())  # R10: not kept for a later connection
            case StatusReport(position):
                return self._complete(position) if self.state is Pdi.SENDING_STATUS else []
            case LinkUp(peer):
                return self._linked(peer, now)
            case LinkDown(reason):
                return self._close(f"link lost: {reason}", Topic.STATE)
            case LinkTrouble(text):
                return [Note(Topic.FAULT, text)]
            case Expired():
                return self._close(f"not established within {ESTABLISHING_LIMIT // SECOND} s")
            case Lifecycle(State.INITIALISING) if self.state in (Pdi.NOT_READY, Pdi.CLOSED):
                self.state = Pdi.READY
                return [Gate.OPEN]
            case Lifecycle():
                return []
            case Unsafe():  # R2
                withdrawal = self._report(MsgPointPosition(Position.NO_END_POSITION))
                return [*withdrawal, *self.halt(), Send(self._est, event)]
        raise unexpected(event)

    def halt(self) -> list[Effect]:
        self.state = Pdi.NOT_READY
        self.deadline = None
        self.trouble = None
        return [Gate.REFUSE]

    def _linked(self, peer: str, now: int) -> list[Effect]:
        if self.state is not Pdi.READY:
            return [Gate.END]
        self.state = Pdi.READY_FOR_VERSION_CHECK
        self.deadline = now + ESTABLISHING_LIMIT
        return [Note(Topic.STATE, f"link from {peer}")]

    def _received(self, data: bytes) -> list[Effect]:
        try:
            telegram = self._terms.codec.decode(data)
        except TelegramError as error:
            self.trouble = f"no connection until a reset: {error}"
            effects = self._close(f"IMPERMISSIBLE until a reset: {error} [{data.hex(' ')}]")
            self.state = Pdi.IMPERMISSIBLE
            return [Gate.REFUSE, *effects]
        heard = Note(Topic.TELEGRAM, f"received {telegram}", data=data)
        match telegram:
            case CdMovePoint(target) if self.state is Pdi.ESTABLISHED:
                return [heard, Send(self._supervisor, Move(target))]
            case CdVersionCheck(version) if self.state is Pdi.READY_FOR_VERSION_CHECK:
                return [heard, *self._check_version(version)]
            case CdInitialisationRequest() if self.state is Pdi.READY_FOR_INITIALISATION:
                self.state = Pdi.SENDING_STATUS
                asked = Send(self._supervisor, StatusRequest())  # Eu.P.4684
                return [heard, *self._send(MsgStartInitialisation()), asked]
        return self._close(f"protocol error: {telegram} in {self.state} [{data.hex(' ')}]")

    def _check_version(self, version: int) -> list[Effect]:
        answer = self._terms.answer(version)
        if not answer.matches:
            reason = f"the interlocking has PDI version {version}, not {answer.version}"
            return self._send(answer) + self._close(reason)
        self.state = Pdi.READY_FOR_INITIALISATION
        return self._send(answer)

    def _complete(self, position: Position) -> list[Effect]:
        # Eu.P.4679. A later change is queued behind this report, and follows at once (Eu.P.4682).
        self.state = Pdi.ESTABLISHED
        self.deadline = None
        return [
            *self._send(MsgPointPosition(position)),
            *self._send(MsgInitialisationCompleted()),
            Send(self._est, Happened(Trigger.PDI_ESTABLISHED)),
        ]

    def _close(self, reason: str, topic: Topic = Topic.FAULT) -> list[Effect]:
        if self.state not in _LINKED:
            return []
        self.state = Pdi.CLOSED
        self.deadline = None  # Eu.P.4685, 4692
        return [Gate.END, Note(topic, reason), Send(self._est, Happened(Trigger.PDI_CLOSED))]
