"""The point's side of the PDI connection: what the machines of the two baselines share."""

from dataclasses import dataclass
from enum import StrEnum

from actors.core import Core, Effect, Note, Topic, Transmit
from transport.durations import SECOND
from transport.sci.codec import Codec
from transport.sci.telegrams import CdMovePoint, MsgVersionCheck, Telegram, TelegramError

ESTABLISHING_LIMIT = 20 * SECOND  # Eu.Gen-SCI.438


class Pdi(StrEnum):
    NOT_READY = "NOT_READY"
    READY = "READY"
    READY_FOR_INITIALISATION = "READY_FOR_INITIALISATION"
    SENDING_STATUS = "SENDING_STATUS"
    ESTABLISHED = "ESTABLISHED"
    # Baseline 3 only
    READY_FOR_VERSION_CHECK = "READY_FOR_VERSION_CHECK"
    CLOSED = "CLOSED"
    IMPERMISSIBLE = "IMPERMISSIBLE"
    # Baseline 4 only
    VERSION_UNEQUAL = "VERSION_UNEQUAL"
    SUSPENDED = "SUSPENDED"


@dataclass(frozen=True)
class PdiTerms:
    """What both ends must agree on."""

    codec: Codec
    version: int
    checksum: bytes

    def answer(self, version: int) -> MsgVersionCheck:
        matches = version == self.version
        return MsgVersionCheck(matches, self.version, self.checksum if matches else b"")


class PdiCore(Core):
    def __init__(self, terms: PdiTerms, est: str, supervisor: str) -> None:
        self._terms = terms
        self._est = est
        self._supervisor = supervisor
        self.state = Pdi.NOT_READY
        self.trouble: str | None = None
        """Why the interlocking cannot connect, although the point is sound."""

    def is_command(self, data: bytes) -> bool:
        """Whether it is a Cd_Move_Point, which a later one supersedes."""
        try:
            return isinstance(self._terms.codec.decode(data), CdMovePoint)
        except TelegramError:
            return False

    def _report(self, telegram: Telegram) -> list[Effect]:
        return self._send(telegram) if self.state is Pdi.ESTABLISHED else []

    def _send(self, telegram: Telegram) -> list[Effect]:
        data = self._terms.codec.encode(telegram)
        return [Transmit(data), Note(Topic.TELEGRAM, f"sent {telegram}", data=data)]
