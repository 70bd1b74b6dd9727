"""The PDI connection of Baseline 4, the point's side (F_SCI_EfeS_Sec, Eu.Gen-SCI.239).

The link outlives the connection. A number alone is a row of Eu.Doc.119.
"""

from enum import Enum, auto

from actors.core import Effect, Event, Gate, Note, Send, Topic, unexpected
from actors.messages import (
    AbilityReport,
    Happened,
    Lifecycle,
    Move,
    PositionReport,
    Ready,
    State,
    StatusReport,
    StatusRequest,
    Stop,
    TimedOut,
    Trigger,
    Unsafe,
)
from actors.sci import Pdi, PdiCore
from transport.link import LinkData, LinkDown, LinkTrouble, LinkUp
from transport.sci.telegrams import (
    ERRORS,
    CdClosePdi,
    CdInitialisationRequest,
    CdMovePoint,
    CdReleaseForMaintenance,
    CdVersionCheck,
    MsgAbilityToMove,
    MsgInitialisationCompleted,
    MsgMovementFailed,
    MsgPdiAvailable,
    MsgPdiNotAvailable,
    MsgPointPosition,
    MsgResetPdi,
    MsgStartInitialisation,
    ProtocolError,
    Reason,
    Telegram,
    TelegramError,
)

_ACTIVE = (Pdi.ESTABLISHED, Pdi.VERSION_UNEQUAL, Pdi.READY_FOR_INITIALISATION, Pdi.SENDING_STATUS)


class _Scp(Enum):
    """The link, which the standard calls the safe communication protocol."""

    REFUSED = auto()
    AWAITED = auto()
    UP = auto()


class Baseline4Pdi(PdiCore):
    _scp = _Scp.REFUSED
    _position: MsgPointPosition | None = None
    """As last sent on this connection."""

    def step(self, event: Event, now: int) -> list[Effect]:
        match event:
            case LinkData(data):
                return self._received(data) if self._scp is _Scp.UP else []
            case PositionReport(position, degraded):
                return self._report_position(MsgPointPosition(position, degraded))
            case AbilityReport(is_able):
                return self._report(MsgAbilityToMove(is_able))
            case TimedOut():
                return self._report(MsgMovementFailed())
            case StatusReport():
                return self._complete(event) if self.state is Pdi.SENDING_STATUS else []
            case LinkUp(peer) if self._scp is _Scp.AWAITED:  # 562, 567
                self._scp = _Scp.UP
                return [Note(Topic.STATE, f"link from {peer}")]
            case LinkUp():
                return [Gate.REFUSE]
            case LinkDown(reason):
                return self._lose_link(reason)
            case LinkTrouble(text):
                return [Note(Topic.FAULT, text)]
            case Ready():  # 280, 290, 560
                was_suspended = self.state is Pdi.SUSPENDED
                self.state = Pdi.READY
                return self._send(MsgPdiAvailable()) if was_suspended else self._admit()
            case Lifecycle(State.BOOTING):  # Eu.Gen.3346: a boot ends with no link
                self.state = Pdi.NOT_READY
                self._scp = _Scp.REFUSED
                self.trouble = None
                return [Gate.REFUSE]
            case Lifecycle(state):
                return self._admit() if state is State.FALLBACK_MODE else []  # 443
            case Unsafe():  # R2
                return [*self.halt(), Send(self._est, event)]
        raise unexpected(event)

    def halt(self) -> list[Effect]:
        if self.state in _ACTIVE:  # 271
            self.state = Pdi.SUSPENDED
            self._position = None
            return self._send(MsgPdiNotAvailable())
        if self.state is Pdi.READY:  # 285, 565
            self.state = Pdi.NOT_READY
        return []

    def _admit(self) -> list[Effect]:
        if self._scp is not _Scp.REFUSED:
            return []
        self._scp = _Scp.AWAITED
        return [Gate.OPEN]

    def _lose_link(self, reason: str) -> list[Effect]:
        if self._scp is _Scp.REFUSED:
            return []
        effects: list[Effect] = [Gate.END, Gate.OPEN]
        if self._scp is _Scp.UP:
            effects.append(Note(Topic.STATE, f"link lost: {reason}"))
        self._scp = _Scp.AWAITED
        if self.state is Pdi.SUSPENDED:  # 568
            self.state = Pdi.NOT_READY
        return effects + self._close() if self.state in _ACTIVE else effects  # 556

    def _received(self, data: bytes) -> list[Effect]:
        try:
            telegram = self._terms.codec.decode(data)
            heard = Note(Topic.TELEGRAM, f"received {telegram}", data=data)
            return [heard, *self._obey(telegram)]
        except TelegramError as error:
            if self.state not in _ACTIVE:
                self.trouble = f"the point has ignored a telegram: {error}"
                return [Note(Topic.FAULT, f"ignored in {self.state}: {error} [{data.hex(' ')}]")]
            self.trouble = f"the point has reset the connection: {error}"
            fault = Note(Topic.FAULT, f"{error} [{data.hex(' ')}]")
            return [*self._send(MsgResetPdi(error.reason)), fault, *self._close()]  # 276 to 278

    def _obey(self, telegram: Telegram) -> list[Effect]:
        match telegram, self.state:
            case CdMovePoint(target), Pdi.ESTABLISHED:
                return [Send(self._supervisor, Move(target))]
            case CdVersionCheck(version), Pdi.READY:  # 284
                return self._check_version(version)
            case CdVersionCheck(), Pdi.NOT_READY:  # 289
                return [*self._send(MsgPdiNotAvailable()), self._suspend()]
            case _, state if state not in _ACTIVE:  # it may have crossed the end of a connection
                return [Note(Topic.STATE, f"{telegram} is ignored in {state}")]
            case CdInitialisationRequest(), Pdi.READY_FOR_INITIALISATION:  # 264, 268
                self.state = Pdi.SENDING_STATUS
                asked = Send(self._supervisor, StatusRequest())
                return [*self._send(MsgStartInitialisation()), asked]
            case CdClosePdi(reason), _:  # 247, 506 to 510
                if reason in (*ERRORS, Reason.CHECKSUM_MISMATCH):
                    self.trouble = f"the interlocking has closed the connection: {reason}"
                return self._close()
            case CdReleaseForMaintenance(), _:  # 248
                return [Send(self._supervisor, Stop()), self._suspend()]
        raise ProtocolError(f"{telegram} in {self.state}")

    def _check_version(self, version: int) -> list[Effect]:
        answer = self._terms.answer(version)
        effects = [*self._send(answer), Send(self._est, Happened(Trigger.PDI_STARTED))]
        if answer.matches:  # 254
            self.state = Pdi.READY_FOR_INITIALISATION
            self.trouble = None
            return effects
        self.state = Pdi.VERSION_UNEQUAL  # 257
        self.trouble = f"the interlocking has PDI version {version}, not {answer.version}"
        return [*effects, Note(Topic.FAULT, self.trouble)]

    def _complete(self, status: StatusReport) -> list[Effect]:
        # 267, 273. A later change is queued behind this report, and follows at once.
        self.state = Pdi.ESTABLISHED
        return [
            *self._report_position(MsgPointPosition(status.position, status.degraded)),
            *([] if status.is_able is None else self._send(MsgAbilityToMove(status.is_able))),
            *self._send(MsgInitialisationCompleted()),
            Send(self._est, Happened(Trigger.PDI_ESTABLISHED)),
        ]

    def _report_position(self, telegram: MsgPointPosition) -> list[Effect]:
        if self.state is not Pdi.ESTABLISHED or telegram == self._position:  # Eu.SCI-XX.PDI.130
            return []
        self._position = telegram
        return self._send(telegram)

    def _suspend(self) -> Send:
        self.state = Pdi.SUSPENDED  # 281
        self._position = None
        return Send(self._est, Happened(Trigger.PDI_RELEASED))

    def _close(self) -> list[Effect]:
        self.state = Pdi.READY
        self._position = None
        return [Send(self._est, Happened(Trigger.PDI_CLOSED))]
