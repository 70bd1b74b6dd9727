"""The members of EULYNX's types that we fill, by name.

The nodeset states no licence, so its ids, numbers and structure are all read from the user's file.
An enumeration here has only the values that we report, in the nodeset's own spelling.
"""

from enum import StrEnum
from typing import NamedTuple

from asyncua.ua import VariantType

from pointsman.maintenance.opcua.model import Path


class EulynxPosition(StrEnum):
    UNKNOWN = "Unknown"
    LEFT = "Left"
    RIGHT = "Right"
    NO_END_POSITION = "NoEndpostion"
    UNINTENDED = "UnintendedPosition"


class EulynxDegraded(StrEnum):
    UNKNOWN = "Unknown"
    LEFT = "DegradedLeft"
    RIGHT = "DegradedRight"
    NOT_DEGRADED = "NotDegraded"
    NOT_APPLICABLE = "NotApplicable"


class Commanded(StrEnum):
    UNKNOWN = "Unknown"
    LEFT = "Left"
    RIGHT = "Right"


class Movement(StrEnum):
    UNKNOWN = "Unknown"
    LEFT = "MovingToLeft"
    RIGHT = "MovingToRight"
    NOT_MOVING = "NotMoving"


class Operation(StrEnum):
    UNKNOWN = "Unknown"
    BOOTING = "Booting"
    WAITING_FOR_PDI_OR_MAINTENANCE = "InitialisingWaitingForPdiOrMaintenance"
    WAITING_FOR_PDI = "InitialisingWaitingForPdi"
    WAITING_FOR_NO_MAINTENANCE_TIMEOUT = "InitialisingWaitingForNoMainteananceTimout"
    OPERATIONAL = "Operational"
    FALLBACK_MODE = "FallbackMode"


class Technical(StrEnum):
    UNKNOWN = "Unknown"
    OK = "Ok"
    WARNING = "Warning"
    NON_CRITICAL = "FailureNonCritical"
    CRITICAL = "FailureCritical"


class BasicData(StrEnum):
    UNKNOWN = "Unknown"
    CORRECT = "FormallyCorrect"


class Ability(StrEnum):
    UNKNOWN = "Unknown"
    ABLE = "Able"
    NOT_ABLE = "NotAble"


class CutOff(StrEnum):
    INDIVIDUAL = "Individual"
    COMMON = "Common"


class MachineKind(StrEnum):
    DRIVE = "Drive"
    DETECTOR = "DetectorOnly"


class Failure(StrEnum):
    NONE = "None"
    TIMEOUT = "Timeout"
    NO_DRIVE_POWER = "NoDrivePower"
    OTHER = "Other"


class Member(NamedTuple):
    kind: VariantType | type[StrEnum]
    is_array: bool = False


MESSAGES = "StatusTechnicalManufacturerSpecificMessage"
THREE_PHASE = "MotorTurnData_3AC"
SINGLE_PHASE = "MotorTurnData_1AC"
POWER = "MotorTurnData_1AC_Power"

_BOOLEAN = Member(VariantType.Boolean)
_COUNT = Member(VariantType.UInt64)
_CURVE = Member(VariantType.Float, is_array=True)
_FLOAT = Member(VariantType.Float)
_TEXT = Member(VariantType.String)

POINT: dict[Path, Member] = {
    ("SubsystemIdentification",): _TEXT,
    ("StatusTechnical",): Member(Technical),
    (MESSAGES,): Member(VariantType.UInt16, is_array=True),
    (MESSAGES, "EnumStrings"): Member(VariantType.LocalizedText, is_array=True),
    ("OperationStatus",): Member(Operation),
    ("BasicDataReadable",): Member(BasicData),
    ("Position",): Member(EulynxPosition),
    ("PositionDegraded",): Member(EulynxDegraded),
    ("LastCommandedPosition",): Member(Commanded),
    ("MovementStatus",): Member(Movement),
    ("IsUsingRedrive",): _BOOLEAN,
    ("PointOperationTimer",): _FLOAT,
    ("PSamplingInterval",): _FLOAT,
    ("TurnCounter",): _COUNT,
    ("DriveCutoffPrinciple",): Member(CutOff),
    ("AggregateAbleToMoveStatus",): Member(Ability),
}
MACHINE: dict[Path, Member] = {
    ("Index",): _TEXT,
    ("MachineType",): Member(MachineKind),
    ("IsCrucial",): _BOOLEAN,
    ("Position",): Member(EulynxPosition),
    ("TurnCounter",): _COUNT,
    ("AbleToMoveStatus",): Member(Ability),
    ("TimeOffsetStartLeft",): _FLOAT,
    ("TimeOffsetStartRight",): _FLOAT,
}
EVENT: dict[Path, Member] = {
    ("CommandedPosition",): Member(Commanded),
    ("IsEndPositionReached",): _BOOLEAN,
    ("FailureReason",): Member(Failure),
    ("TurnTime",): _FLOAT,
    (THREE_PHASE, "Index"): _TEXT,
    (THREE_PHASE, "Current_L1"): _CURVE,
    (THREE_PHASE, "Current_L2"): _CURVE,
    (THREE_PHASE, "Current_L3"): _CURVE,
    (SINGLE_PHASE, "Index"): _TEXT,
    (SINGLE_PHASE, "Current"): _CURVE,
    (POWER, "Index"): _TEXT,
    (POWER, "Power"): _CURVE,
}
