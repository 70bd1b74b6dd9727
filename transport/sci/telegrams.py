"""The telegrams of SCI-P, as values. Each baseline's codec turns them into bytes."""

from enum import StrEnum
from typing import ClassVar

from msgspec import Struct


class Side(StrEnum):
    LEFT = "left"
    RIGHT = "right"

    @property
    def opposite(self) -> "Side":
        return Side.RIGHT if self is Side.LEFT else Side.LEFT


class Position(StrEnum):
    LEFT = "left"
    RIGHT = "right"
    NO_END_POSITION = "no_end_position"
    TRAILED = "trailed"
    UNINTENDED = "unintended"
    """It takes the place of `TRAILED` in Baseline 4."""


class Degraded(StrEnum):
    """Baseline 4: the end position that the crucial machines hold, while another does not."""

    LEFT = "left"
    RIGHT = "right"
    NOT_DEGRADED = "not_degraded"
    NOT_APPLICABLE = "not_applicable"
    """The point has only crucial machines."""

    @property
    def side(self) -> Side | None:
        return Side(self) if self in (Degraded.LEFT, Degraded.RIGHT) else None


class Reason(StrEnum):
    """Why a PDI connection is closed or reset, in the order of the codes."""

    PROTOCOL_ERROR = "protocol error"
    FORMAL_ERROR = "formal error"
    CONTENT_ERROR = "content error"
    NORMAL_CLOSE = "normal close"
    OTHER_VERSION_REQUIRED = "other version required"
    TIMEOUT = "timeout"
    CHECKSUM_MISMATCH = "checksum mismatch"


ERRORS = (Reason.PROTOCOL_ERROR, Reason.FORMAL_ERROR, Reason.CONTENT_ERROR)


class CdVersionCheck(Struct, frozen=True):
    version: int

    def __str__(self) -> str:
        return f"Cd_PDI_Version_Check {self.version}"


class MsgVersionCheck(Struct, frozen=True):
    matches: bool
    version: int
    checksum: bytes = b""

    def __str__(self) -> str:
        result = "matches" if self.matches else "differs"
        return f"Msg_PDI_Version_Check {self.version} {result} {self.checksum.hex()}".rstrip()


class CdInitialisationRequest(Struct, frozen=True):
    def __str__(self) -> str:
        return "Cd_Initialisation_Request"


class MsgStartInitialisation(Struct, frozen=True):
    def __str__(self) -> str:
        return "Msg_Start_Initialisation"


class MsgInitialisationCompleted(Struct, frozen=True):
    def __str__(self) -> str:
        return "Msg_Initialisation_Completed"


class CdMovePoint(Struct, frozen=True):  # Eu.P.916
    target: Side

    def __str__(self) -> str:
        return f"Cd_Move_Point {self.target}"


class MsgPointPosition(Struct, frozen=True):  # Eu.P.922
    position: Position
    degraded: Degraded = Degraded.NOT_APPLICABLE

    @property
    def is_possible(self) -> bool:
        """False if it reports an end position and a degraded position at once."""
        return self.degraded.side is None or self.position not in (Position.LEFT, Position.RIGHT)

    def __str__(self) -> str:
        text = f"Msg_Point_Position {self.position}"
        if self.degraded is Degraded.NOT_APPLICABLE:
            return text
        return (
            f"{text}, degraded {self.degraded}" if self.degraded.side else f"{text}, not degraded"
        )


class MsgTimeout(Struct, frozen=True):  # Eu.P.924
    def __str__(self) -> str:
        return "Msg_Timeout"


# Baseline 4 only


class MsgMovementFailed(Struct, frozen=True):
    def __str__(self) -> str:
        return "Msg_Movement_Failed"


class MsgAbilityToMove(Struct, frozen=True):
    is_able: bool

    def __str__(self) -> str:
        return f"Msg_Ability_To_Move_Point {'able' if self.is_able else 'unable'}"


class MsgStatusReportCompleted(Struct, frozen=True):
    def __str__(self) -> str:
        return "Msg_Status_Report_Completed"


class CdClosePdi(Struct, frozen=True):
    reason: Reason

    def __str__(self) -> str:
        return f"Cd_Close_PDI {self.reason}"


class CdReleaseForMaintenance(Struct, frozen=True):
    def __str__(self) -> str:
        return "Cd_Release_PDI_for_Maintenance"


class MsgPdiAvailable(Struct, frozen=True):
    def __str__(self) -> str:
        return "Msg_PDI_Available"


class MsgPdiNotAvailable(Struct, frozen=True):
    def __str__(self) -> str:
        return "Msg_PDI_Not_Available"


class MsgResetPdi(Struct, frozen=True):
    reason: Reason

    def __str__(self) -> str:
        return f"Msg_Reset_PDI {self.reason}"


Telegram = (
    CdVersionCheck
    | MsgVersionCheck
    | CdInitialisationRequest
    | MsgStartInitialisation
    | MsgInitialisationCompleted
    | CdMovePoint
    | MsgPointPosition
    | MsgTimeout
    | MsgMovementFailed
    | MsgAbilityToMove
    | MsgStatusReportCompleted
    | CdClosePdi
    | CdReleaseForMaintenance
    | MsgPdiAvailable
    | MsgPdiNotAvailable
    | MsgResetPdi
)


class TelegramError(ValueError):
    """The bytes are not a telegram that this end of the connection can take."""

    reason: ClassVar[Reason]

    def __str__(self) -> str:
        return f"{self.reason}: {self.args[0]}"


class FormalError(TelegramError):
    """A wrong protocol type, an unknown message type or a wrong length."""

    reason = Reason.FORMAL_ERROR


class ContentError(TelegramError):
    """A value out of range, or a wrong identifier."""

    reason = Reason.CONTENT_ERROR


class ProtocolError(TelegramError):
    """A good telegram that the state does not expect."""

    reason = Reason.PROTOCOL_ERROR
