"""The PDI connection of Baseline 4, the interlocking's side (S_SCI_EfeS_Prim). Pure.

It has one PDI version to offer. A number alone is a row of Eu.Doc.119.
"""

from actors.core import Gate
from actors.sci import ESTABLISHING_LIMIT
from pointsman.interlocking.core import (
    NOT_ESTABLISHED,
    Closed,
    Effect,
    InterlockingCore,
    PdiPhase,
    Received,
)
from transport.link import LinkData, LinkEvent, LinkUp
from transport.sci.telegrams import (
    CdClosePdi,
    CdInitialisationRequest,
    CdReleaseForMaintenance,
    CdVersionCheck,
    ContentError,
    MsgAbilityToMove,
    MsgInitialisationCompleted,
    MsgMovementFailed,
    MsgPdiAvailable,
    MsgPdiNotAvailable,
    MsgPointPosition,
    MsgResetPdi,
    MsgStartInitialisation,
    MsgVersionCheck,
    ProtocolError,
    Reason,
    Telegram,
    TelegramError,
)

_REPORTING = (PdiPhase.RECEIVING_STATUS, PdiPhase.ESTABLISHED)
_ACTIVE = (PdiPhase.CHECKING_VERSION, PdiPhase.REQUESTING_STATUS, *_REPORTING)
_HELD = (PdiPhase.CLOSED, PdiPhase.IMPERMISSIBLE)
"""The phases that only the operator ends, whatever becomes of the link (456, 459)."""


class Baseline4Interlocking(InterlockingCore):
    _has_link = False
    _is_suspended = False
    """The point's end is suspended, so it would not answer a version check."""
    _may_hear_old_news = False
    """What the point sent before our Cd_Close_PDI reached it may still arrive."""
    _unanswered = 0
    """How many version checks are unanswered. Only the answer to the last one counts."""

    def expired(self, now: int) -> list[Effect]:
        if self.phase not in _ACTIVE:
            return super().expired(now)
        self._unanswered = 0
        return self._close_pdi(Reason.TIMEOUT, NOT_ESTABLISHED) + self._start(now)  # 364

    def step(self, event: LinkEvent, now: int) -> list[Effect]:
        if isinstance(event, LinkUp):  # 349
            self._has_link = True
            self._unanswered = 0
            return self._start(now)
        if not isinstance(event, LinkData):
            return super().step(event, now)
        effects: list[Effect] = []
        try:
            telegram = self._terms.codec.decode(event.data)
            effects.append(Received(telegram, event.data))
            return effects + self._received(telegram, now)
        except TelegramError as error:
            if self.phase not in _ACTIVE:
                return effects
            self.phase = PdiPhase.IMPERMISSIBLE  # 391 to 393
            why = f"IMPERMISSIBLE until a reset: {error} [{event.data.hex(' ')}]"
            return effects + self._close_pdi(error.reason, why, disagreement=True)

    def close(self, reason: str, now: int, *, disagreement: bool = False) -> list[Effect]:
        self._has_link = False
        self._is_suspended = False
        self._may_hear_old_news = False
        if self.phase in _HELD:  # 330, 338
            return [Gate.END]
        return super().close(reason, now, disagreement=disagreement)  # 398, 472

    def close_pdi(self) -> list[Effect]:
        if self.phase in _HELD:
            return []
        was_active = self.phase in _ACTIVE
        self.phase = PdiPhase.CLOSED  # 350, 395, 473
        why = "closed by the interlocking"
        if was_active:
            return self._close_pdi(Reason.NORMAL_CLOSE, why)
        closed = self._forget(why)
        return [closed] if self._has_link else [Gate.END, closed]

    def open_pdi(self, now: int) -> list[Effect]:
        return self._resume(now) if self.phase is PdiPhase.CLOSED else []  # 331, 335

    def reset(self, now: int) -> list[Effect]:
        return self._resume(now) if self.phase is PdiPhase.IMPERMISSIBLE else []  # 339, 343

    def release(self) -> list[Effect]:
        return self._release("released for maintenance") if self.phase in _ACTIVE else []  # 394

    def _received(self, telegram: Telegram, now: int) -> list[Effect]:
        phase = self.phase
        if isinstance(telegram, MsgVersionCheck) and self._unanswered > 0:
            self._unanswered -= 1
        match telegram:
            case MsgPdiNotAvailable():  # 387
                self._is_suspended = True
                self._unanswered = 0
                return self._suspend("the point is not available") if phase in _ACTIVE else []
            case MsgPdiAvailable() if phase not in _ACTIVE:  # 353
                self._is_suspended = False
                return self._start(now) if phase is PdiPhase.SUSPENDED else []
            case MsgResetPdi(reason) if phase not in _HELD:  # 388 to 390
                self.phase = PdiPhase.IMPERMISSIBLE
                self._is_suspended = False
                why = f"IMPERMISSIBLE until a reset: the point has found a {reason}"
                if self._may_hear_old_news and phase in _ACTIVE:  # the point may be active again
                    return self._close_pdi(Reason.NORMAL_CLOSE, why, disagreement=True)
                self._unanswered = 0
                return [self._forget(why, disagreement=True)]
            case _ if phase not in _ACTIVE:
                pass
            case MsgVersionCheck() if phase is PdiPhase.CHECKING_VERSION and not self._unanswered:
                self._may_hear_old_news = False
                if (difference := self._difference(telegram)) is not None:  # 358, 374
                    return self._release(difference, disagreement=True)
                self.phase = PdiPhase.REQUESTING_STATUS  # 375
                return self._send(CdInitialisationRequest())
            case _:
                self._follow_status(telegram)
        return []

    def _follow_status(self, telegram: Telegram) -> None:
        phase = self.phase
        match telegram:
            case MsgStartInitialisation() if phase is PdiPhase.REQUESTING_STATUS:  # 380
                self.phase = PdiPhase.RECEIVING_STATUS
            case MsgPointPosition() if phase in _REPORTING:
                if not telegram.is_possible:
                    raise ContentError(f"an end position cannot be degraded: {telegram}")
                self._reported = telegram
            case MsgAbilityToMove(is_able) if phase in _REPORTING:
                self._is_able = is_able
            case MsgInitialisationCompleted() if (
                phase is PdiPhase.RECEIVING_STATUS and self._reported
            ):
                self.phase = PdiPhase.ESTABLISHED  # 377
                self.deadline = None
            case MsgMovementFailed() if phase is PdiPhase.ESTABLISHED:
                pass
            case _ if not self._may_hear_old_news:
                raise ProtocolError(f"{telegram} while {phase}")

    def _resume(self, now: int) -> list[Effect]:
        if not self._has_link:
            self.phase = PdiPhase.DISCONNECTED
            return super().expired(now)
        if self._is_suspended:
            self.phase = PdiPhase.SUSPENDED
            return []
        return self._start(now)

    def _start(self, now: int) -> list[Effect]:
        self.phase = PdiPhase.CHECKING_VERSION  # 366, 438
        self.deadline = now + ESTABLISHING_LIMIT
        self._unanswered += 1
        return self._send(CdVersionCheck(self._terms.version))

    def _release(self, why: str, *, disagreement: bool = False) -> list[Effect]:
        self._is_suspended = True
        return self._send(CdReleaseForMaintenance()) + self._suspend(why, disagreement=disagreement)

    def _suspend(self, why: str, *, disagreement: bool = False) -> list[Effect]:
        self.phase = PdiPhase.SUSPENDED
        return [self._forget(why, disagreement=disagreement)]

    def _close_pdi(self, reason: Reason, why: str, *, disagreement: bool = False) -> list[Effect]:
        self._may_hear_old_news = True
        return [*self._send(CdClosePdi(reason)), self._forget(why, disagreement=disagreement)]

    def _forget(self, why: str, *, disagreement: bool = False) -> Closed:
        self._reported = None
        self._is_able = None
        self.deadline = None
        return Closed(why, disagreement, has_link=self._has_link)
