"""The PDI connection of Baseline 3, the interlocking's side (S_SCI_P_SR, Eu.P.4712). Pure."""

from enum import StrEnum
from typing import NamedTuple

from actors.core import Gate, Transmit
from actors.sci import ESTABLISHING_LIMIT, PdiTerms
from supervisor.config.checksums import version_check_checksum
from supervisor.config.model import PointConfig
from transport.durations import MS, SECOND
from transport.link import LinkData, LinkDown, LinkEvent, LinkTrouble, LinkUp
from transport.sci.telegrams import (
    CdInitialisationRequest,
    CdMovePoint,
    CdVersionCheck,
    MsgInitialisationCompleted,
    MsgPointPosition,
    MsgStartInitialisation,
    MsgTimeout,
    MsgVersionCheck,
    Position,
    Side,
    Telegram,
    TelegramError,
)

RETRY = 100 * MS
RETRY_AFTER_DISAGREEMENT = 1 * SECOND
NOT_ESTABLISHED = f"not established within {ESTABLISHING_LIMIT // SECOND} s"


class PdiPhase(StrEnum):
    DISCONNECTED = "disconnected"
    CONNECTING = "connecting"
    CHECKING_VERSION = "checking the version"
    REQUESTING_STATUS = "requesting the status"
    RECEIVING_STATUS = "receiving the status"
    ESTABLISHED = "established"
    # Baseline 4 only
    SUSPENDED = "suspended"
    CLOSED = "closed"
    IMPERMISSIBLE = "impermissible"


class Sent(NamedTuple):
    telegram: Telegram
    data: bytes


class Received(NamedTuple):
    telegram: Telegram
    data: bytes


class Closed(NamedTuple):
    reason: str
    disagreement: bool = False
    """The two ends differ, so trying again will not help."""
    has_link: bool = False
    """Only the PDI connection has ended."""


Observation = Sent | Received | Closed
Effect = Gate | Transmit | Observation


def terms_for(point: PointConfig, checksum: bytes | None = None) -> PdiTerms:
    """Return the terms of the point's connection.

    `checksum` is what another maker's point is expected to give.
    """
    due = version_check_checksum(point) if checksum is None else checksum
    return PdiTerms(point.codec(of_interlocking=True), point.sci.pdi_version, due)


class InterlockingCore:
    def __init__(self, terms: PdiTerms) -> None:
        self._terms = terms
        self.phase = PdiPhase.DISCONNECTED
        self.deadline: int | None = 0
        self._reported: MsgPointPosition | None = None
        self._is_able: bool | None = None

    @property
    def report(self) -> MsgPointPosition | None:
        """The last position telegram, or None without an established connection."""
        return self._reported if self.phase is PdiPhase.ESTABLISHED else None

    @property
    def position(self) -> Position | None:
        return report.position if (report := self.report) else None

    @property
    def is_able(self) -> bool | None:
        """Whether the point is able to move, or None if it has not said."""
        return self._is_able if self.phase is PdiPhase.ESTABLISHED else None

    def move(self, target: Side) -> list[Effect]:
        return self._send(CdMovePoint(target)) if self.phase is PdiPhase.ESTABLISHED else []

    def expired(self, now: int) -> list[Effect]:
        if self.phase is not PdiPhase.DISCONNECTED:
            return self.close(NOT_ESTABLISHED, now)
        self.phase = PdiPhase.CONNECTING
        self.deadline = now + ESTABLISHING_LIMIT
        return [Gate.OPEN]

    def step(self, event: LinkEvent, now: int) -> list[Effect]:
        match event:
            case LinkUp():
                self.phase = PdiPhase.CHECKING_VERSION
                self.deadline = now + ESTABLISHING_LIMIT
                return self._send(CdVersionCheck(self._terms.version))
            case LinkDown(reason):
                return self.close(reason, now)
            case LinkTrouble():
                return []
            case LinkData(data):
                try:
                    telegram = self._terms.codec.decode(data)
                except TelegramError as error:
                    return self.close(f"{error} [{data.hex(' ')}]", now, disagreement=True)
                return [Received(telegram, data), *self._received(telegram, now)]

    def close(self, reason: str, now: int, *, disagreement: bool = False) -> list[Effect]:
        self.phase = PdiPhase.DISCONNECTED
        self._reported = None  # Eu.P.4719, 4728
        self._is_able = None  # Eu.P.4719, 4728
        self.deadline = now + (RETRY_AFTER_DISAGREEMENT if disagreement else RETRY)
        return [Gate.END, Closed(reason, disagreement)]

    def _received(self, telegram: Telegram, now: int) -> list[Effect]:
        match self.phase, telegram:
            case PdiPhase.CHECKING_VERSION, MsgVersionCheck() as answer:
                if (difference := self._difference(answer)) is not None:
                    return self.close(difference, now, disagreement=True)
                self.phase = PdiPhase.REQUESTING_STATUS
                return self._send(CdInitialisationRequest())
            case PdiPhase.REQUESTING_STATUS, MsgStartInitialisation():
                self.phase = PdiPhase.RECEIVING_STATUS
            case ((PdiPhase.RECEIVING_STATUS | PdiPhase.ESTABLISHED), MsgPointPosition() as report):
                self._reported = report  # Eu.P.4724
            case PdiPhase.RECEIVING_STATUS, MsgInitialisationCompleted() if self._reported:
                self.phase = PdiPhase.ESTABLISHED
                self.deadline = None
            case PdiPhase.ESTABLISHED, MsgTimeout():
                pass
            case _:
                reason = f"protocol error: {telegram} while {self.phase}"
                return self.close(reason, now, disagreement=True)
        return []

    def _difference(self, answer: MsgVersionCheck) -> str | None:
        terms = self._terms
        if not answer.matches or answer.version != terms.version:
            return f"the point has PDI version {answer.version}, and this file has {terms.version}"
        if terms.checksum and answer.checksum != terms.checksum:
            theirs = answer.checksum.hex() or "none"
            return f"the point's checksum is {theirs}, and {terms.checksum.hex()} is expected"
        return None

    def _send(self, telegram: Telegram) -> list[Effect]:
        data = self._terms.codec.encode(telegram)
        return [Transmit(data), Sent(telegram, data)]
