"""The data points of SDI-P (Eu.Doc.36 3.1.2.3), with their types and units.

The specification gives no values for its enumerations, so these are ours. None of them has
"unknown", for which there is the status.
"""

from enum import Enum, IntEnum
from typing import NamedTuple

from asyncua.ua import VariantType

TURN = "PointTurnEvent"

Path = tuple[str, ...]
"""The browse names that lead to a node."""


class DetectorStatus(IntEnum):
    NotDetected = 0
    Detected = 1


class TurnDirection(IntEnum):
    Left = 1
    Right = 2


class TimeoutStatus(IntEnum):
    NoTimeout = 1
    Timeout = 2


class TurnOutcome(IntEnum):
    Arrived = 1
    Timeout = 2
    Reversed = 3
    Stopped = 4


class MotorType(IntEnum):
    ThreePhaseAC = 1
    SinglePhaseAC = 2
    DC = 3
    Hydraulic = 4


class PrincipleOfMeasurement(IntEnum):
    Current = 1
    Power = 2
    CurrentAndPower = 3


class EstState(IntEnum):
    NO_OPERATING_VOLTAGE = 1
    BOOTING = 2
    INITIALISING = 3
    OPERATIONAL = 4
    FALLBACK_MODE = 5


class PositionDegraded(IntEnum):
    DegradedLeft = 1
    DegradedRight = 2
    NotDegraded = 3
    NotApplicable = 4


class WearStatus(IntEnum):
    Learning = 1
    Normal = 2
    Warning = 3
    Muted = 4


ENUMERATIONS = (
    PositionDegraded,
    DetectorStatus,
    TurnDirection,
    TimeoutStatus,
    TurnOutcome,
    MotorType,
    PrincipleOfMeasurement,
    EstState,
    WearStatus,
)


class EngineeringUnit(Enum):
    """The code of UNECE Recommendation 20, and the symbol."""

    AMPERE = "AMP", "A"
    SECOND = "SEC", "s"
    WATT = "WTT", "W"


class DataPoint(NamedTuple):
    kind: VariantType | type[IntEnum]
    meaning: str
    unit: EngineeringUnit | None = None
    is_array: bool = False

    @property
    def encoding(self) -> VariantType:
        return self.kind if isinstance(self.kind, VariantType) else VariantType.Int32


_BOOLEAN = VariantType.Boolean
_FLOAT = VariantType.Float
_TEXT = VariantType.String

_POINT = {
    "Identification": DataPoint(_TEXT, "The point's identification (Eu.P.3260)"),
    "InterfaceRevision": DataPoint(_TEXT, "The revision of this interface (Eu.P.3260)"),
    "CSS": DataPoint(_TEXT, "Checksum of the safety-relevant data"),
    "CSNS": DataPoint(_TEXT, "Checksum of the other data (Eu.P.3260)"),
    "Simulated": DataPoint(_BOOLEAN, "The station is simulated, and no position is real"),
    "EstState": DataPoint(EstState, "The essential subsystem state"),
    "DriveVoltageFault": DataPoint(_BOOLEAN, "A machine has no drive voltage (Eu.P.1397)"),
    "PrincipleOfMeasurement": DataPoint(PrincipleOfMeasurement, "What is measured (Eu.P.1413)"),
    "StatusPositionLeft": DataPoint(DetectorStatus, "The left end position (Eu.P.1419)"),
    "StatusPositionRight": DataPoint(DetectorStatus, "The right end position (Eu.P.1421)"),
    "TurnCounter": DataPoint(VariantType.Int64, "Movements to either side (Eu.P.1425)"),
}
_BASELINE4 = {
    "PositionDegraded": DataPoint(PositionDegraded, "The side that the crucial machines hold"),
    "AbleToMove": DataPoint(_BOOLEAN, "Every driving machine has its drive voltage"),
    "UnintendedPosition": DataPoint(_BOOLEAN, "The point reports an unintended position"),
}
_MACHINE = {
    "StatusPositionLeft_PM": DataPoint(DetectorStatus, "The machine's left detector (Eu.P.1420)"),
    "StatusPositionRight_PM": DataPoint(DetectorStatus, "The machine's right detector (Eu.P.1422)"),
    "TrailingStatus_PM": DataPoint(_BOOLEAN, "The machine is trailed (Eu.P.1424)"),
    "WearStatus_PM": DataPoint(WearStatus, "Whether the machine's throws differ from its normal"),
    "WearReason_PM": DataPoint(_TEXT, "The same in words, with the direction"),
}
_TURN = {
    "Position": DataPoint(TurnDirection, "The direction of the movement (Eu.P.1411)"),
    "TurnTime": DataPoint(
        _FLOAT, "First motor on to last motor off (Eu.P.1412)", EngineeringUnit.SECOND
    ),
    "SamplingInterval": DataPoint(
        _FLOAT, "Between two samples (Eu.P.1416)", EngineeringUnit.SECOND
    ),
    "Timeout": DataPoint(TimeoutStatus, "Whether the movement timed out (Eu.P.1423)"),
    "Outcome": DataPoint(TurnOutcome, "How the movement ended"),
    "Redrive": DataPoint(_BOOLEAN, "The movement was a redrive"),
    "TurnNumber": DataPoint(VariantType.Int64, "The TurnCounter, with this movement"),
}
_MOTOR = {
    "CurrentL1Phase": DataPoint(
        _FLOAT, "Active current (Eu.P.1404)", EngineeringUnit.AMPERE, is_array=True
    ),
    "CurrentL2Phase": DataPoint(
        _FLOAT, "Active current (Eu.P.1405)", EngineeringUnit.AMPERE, is_array=True
    ),
    "CurrentL3Phase": DataPoint(
        _FLOAT, "Active current (Eu.P.1406)", EngineeringUnit.AMPERE, is_array=True
    ),
    "DelayStartTime": DataPoint(
        _FLOAT, "After the first motor (Eu.P.1407)", EngineeringUnit.SECOND
    ),
    "idSub1": DataPoint(_TEXT, "The functional location (Eu.P.1408)"),
    "MotorType": DataPoint(MotorType, "The type of the motor (Eu.P.1409)"),
    "Power": DataPoint(_FLOAT, "Active power (Eu.P.1410)", EngineeringUnit.WATT, is_array=True),
}


def turn_layout(machines: int) -> dict[Path, DataPoint]:
    """Return the fields of the event, which are also the variables under `PointTurnEvent`."""
    layout: dict[Path, DataPoint] = {(name,): each for name, each in _TURN.items()}
    for i in range(1, machines + 1):
        layout |= {(f"MotorTurnData[{i}]", name): each for name, each in _MOTOR.items()}
    return layout


def point_layout(machines: int, *, has_options: bool = False) -> dict[Path, DataPoint]:
    own = _POINT | _BASELINE4 if has_options else _POINT
    layout: dict[Path, DataPoint] = {(name,): each for name, each in own.items()}
    for i in range(1, machines + 1):
        layout |= {(f"{name}[{i}]",): each for name, each in _MACHINE.items()}
    return layout | {(TURN, *path): each for path, each in turn_layout(machines).items()}
