"""What each data point says, given what the snapshot knows. Pure."""

import math
from collections.abc import Collection, Mapping
from enum import Enum
from typing import Any

from asyncua.ua.status_codes import StatusCodes

from actors.messages import Detection
from actors.samples import SAMPLING_INTERVAL, Load
from actors.turns import Outcome
from pointsman.maintenance.opcua.model import (
    DetectorStatus,
    EstState,
    MotorType,
    Path,
    PositionDegraded,
    PrincipleOfMeasurement,
    TimeoutStatus,
    TurnDirection,
    TurnOutcome,
    WearStatus,
    turn_layout,
)
from pointsman.maintenance.turns import MotorTurn, Turn
from pointsman.maintenance.wear.condition import WearCondition
from supervisor.config.checksums import csns, css
from supervisor.config.model import MachineConfig, PointConfig, StationConfig
from transport.sci.telegrams import Degraded, Position, Side

INTERFACE_REVISION = "Pointsman SDI-P 1"
"""The mapping to OPC UA is ours, so it claims no revision of EULYNX's."""

_NO_ID_SUB1 = "_" * 20  # Eu.P.1408 gives no length: this is that of an SCI identifier
_CURVES = {
    "current_l1": "CurrentL1Phase",
    "current_l2": "CurrentL2Phase",
    "current_l3": "CurrentL3Phase",
    "power": "Power",
}
_MOTOR_TYPES = {
    "3AC": MotorType.ThreePhaseAC,
    "1AC": MotorType.SinglePhaseAC,
    "DC": MotorType.DC,
    "hydraulic": MotorType.Hydraulic,
}
_DEGRADED = dict(zip(Degraded, PositionDegraded, strict=True))


class Unknown(Enum):
    """Why there is no value, as the status that a client sees."""

    SILENT = StatusCodes.BadNoCommunication
    FAULTY = StatusCodes.BadSensorFailure
    NO_TURN_YET = StatusCodes.BadWaitingForInitialData
    NOT_RECORDED = StatusCodes.BadNoData
    NO_JOURNAL = StatusCodes.BadResourceUnavailable
    OUR_ERROR = StatusCodes.BadInternalError


Reading = bool | int | float | str | list[Any] | Unknown
Readings = dict[Path, Reading]


def of_configuration(point: PointConfig, station: StationConfig) -> Readings:
    return {
        ("Identification",): point.identification or point.name,
        ("InterfaceRevision",): point.interface_revision or INTERFACE_REVISION,
        ("CSS",): css(point).hex(),
        ("CSNS",): csns(point, station).hex(),
        ("Simulated",): station.is_simulated,
    }


def of_status(point: PointConfig, status: Mapping[str, Any], count: int | None) -> Readings:
    machines = [status["machines"].get(machine.name, {}) for machine in point.machines]
    readings: Readings = {
        ("EstState",): EstState.__members__.get(status["state"], Unknown.SILENT),
        ("DriveVoltageFault",): _voltage_fault(machines),
        ("StatusPositionLeft",): _detector(status["position"], Side.LEFT),
        ("StatusPositionRight",): _detector(status["position"], Side.RIGHT),
        ("TurnCounter",): Unknown.NO_JOURNAL if count is None else count,
    }
    for i, (machine, found) in enumerate(zip(point.machines, machines, strict=True), 1):
        detection = found.get("detection", "unknown")
        readings[f"StatusPositionLeft_PM[{i}]",] = _detector(detection, Side.LEFT)
        readings[f"StatusPositionRight_PM[{i}]",] = _detector(detection, Side.RIGHT)
        readings[f"TrailingStatus_PM[{i}]",] = _trailed(machine, detection)
    return readings | _of_baseline4(point, status) if point.baseline.has_options else readings


def _of_baseline4(point: PointConfig, status: Mapping[str, Any]) -> Readings:
    is_able = status["able_to_move"]
    position = status["position"]
    unobserved = Unknown.SILENT if point.observe_ability else Unknown.NOT_RECORDED
    is_unintended = Unknown.SILENT if position == "unknown" else position == Position.UNINTENDED
    return {
        ("PositionDegraded",): _DEGRADED.get(status["degraded_position"], Unknown.SILENT),
        ("AbleToMove",): unobserved if is_able is None else is_able,
        ("UnintendedPosition",): is_unintended,
    }


def of_turn(point: PointConfig, turn: Turn | None) -> Readings:
    """Return the readings of a turn, by their paths below `PointTurnEvent`."""
    readings: Readings = dict.fromkeys(turn_layout(len(point.machines)), Unknown.NO_TURN_YET)
    readings["SamplingInterval",] = turn.sampling_interval if turn else SAMPLING_INTERVAL
    if turn is not None:
        timed_out = turn.outcome is Outcome.TIMEOUT
        readings |= {
            ("Position",): TurnDirection[turn.side.capitalize()],
            ("TurnTime",): _recorded(turn.turn_time),
            ("Timeout",): TimeoutStatus.Timeout if timed_out else TimeoutStatus.NoTimeout,
            ("Outcome",): TurnOutcome[turn.outcome.capitalize()],
            ("Redrive",): turn.redrive,
            ("TurnNumber",): Unknown.NO_JOURNAL if turn.number is None else turn.number,
        }
    for i, machine in enumerate(point.machines, 1):
        data: dict[str, Reading] = {
            "idSub1": machine.id_sub1 or _NO_ID_SUB1,
            "MotorType": _MOTOR_TYPES.get(machine.motor_type, Unknown.NOT_RECORDED),
        }
        if turn is not None:
            motor = _motor(turn, machine)
            data["DelayStartTime"] = _recorded(motor.delay)
            data |= {name: _curve(motor.curves.get(key, [])) for key, name in _CURVES.items()}
        readings |= {(f"MotorTurnData[{i}]", name): each for name, each in data.items()}
    return readings


def of_measurement(point: PointConfig, turns: Collection[Turn]) -> Readings:
    """Return what the machines measure.

    That is due on connecting (Eu.P.1413), so it comes from the settings. Only for other drivers
    does it come from past turns.
    """
    measured: set[str] = set()
    for machine in point.machines:
        if machine.driver == "sim":
            measured |= {*Load._fields}
        elif machine.driver == "modbus":
            if (registers := machine.settings.registers) is not None:
                measured |= registers.wired().keys()
        else:
            measured |= {key for turn in turns for key in _motor(turn, machine).curves}
    principle = {
        (True, False): PrincipleOfMeasurement.Current,
        (False, True): PrincipleOfMeasurement.Power,
        (True, True): PrincipleOfMeasurement.CurrentAndPower,
    }.get((bool(measured - {"power"}), "power" in measured))
    return {("PrincipleOfMeasurement",): principle or Unknown.NOT_RECORDED}


def of_wear(point: PointConfig, wear: Mapping[str, WearCondition]) -> Readings:
    readings: Readings = {}
    for i, machine in enumerate(point.machines, 1):
        condition = wear.get(machine.actor)
        unknown = Unknown.NO_JOURNAL if machine.drives else Unknown.NOT_RECORDED
        status = WearStatus[condition.state.capitalize()] if condition else unknown
        readings[f"WearStatus_PM[{i}]",] = status
        readings[f"WearReason_PM[{i}]",] = condition.reason if condition else unknown
    return readings


def _motor(turn: Turn, machine: MachineConfig) -> MotorTurn:
    """Find the machine's part in a turn by name, since the machines may have been reordered."""
    absent = MotorTurn(machine.name, None, None, {})
    return next((motor for motor in turn.motors if motor.machine == machine.name), absent)


def _recorded(value: float | None) -> Reading:
    return Unknown.NOT_RECORDED if value is None else value


def _curve(samples: list[float | None]) -> Reading:
    if all(sample is None for sample in samples):
        return Unknown.NOT_RECORDED
    return [math.nan if sample is None else sample for sample in samples]


def _doubt(detection: str) -> Unknown | None:
    """Return why a detection says nothing about the position, or None if it does."""
    if detection == "unknown":
        return Unknown.SILENT
    is_error = detection != Position.UNINTENDED and Detection(detection) is Detection.ERROR
    return Unknown.FAULTY if is_error else None


def _detector(detection: str, side: Side) -> Reading:
    return _doubt(detection) or DetectorStatus(detection == side)


def _trailed(machine: MachineConfig, detection: str) -> Reading:
    if machine.driver in ("modbus", "gpio") and machine.settings.inputs.trailed is None:
        return Unknown.NOT_RECORDED
    return _doubt(detection) or detection == Detection.TRAILED


def _voltage_fault(machines: list[Mapping[str, Any]]) -> Reading:
    """True if any machine lacks drive voltage, and False only if all are known to have it."""
    if any(machine.get("drive_voltage") is False for machine in machines):
        return True
    for machine in machines:
        if machine.get("drive_voltage") is None:
            return _doubt(machine.get("detection", "unknown")) or Unknown.NOT_RECORDED
    return False
