"""What each member of EULYNX's types says, given what the snapshot knows. Pure."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from actors.messages import Detection, State
from actors.samples import SAMPLING_INTERVAL
from actors.turns import Outcome
from pointsman.maintenance.opcua.eulynx.model import (
    MESSAGES,
    POWER,
    SINGLE_PHASE,
    THREE_PHASE,
    Ability,
    BasicData,
    Commanded,
    CutOff,
    EulynxDegraded,
    EulynxPosition,
    Failure,
    MachineKind,
    Movement,
    Operation,
    Technical,
)
from pointsman.maintenance.opcua.readings import Reading, Readings, Unknown
from pointsman.maintenance.turns import MotorTurn, Turn
from supervisor.config.model import MachineConfig, PointConfig

_ABILITY = {True: Ability.ABLE, False: Ability.NOT_ABLE, None: Ability.UNKNOWN}
_NO_VOLTAGE = "The point has no operating voltage"
_CLOSED = "The point accepts no interlocking"
_LINK = "The link to the interlocking has trouble"
_CERTIFICATE = "The link's certificates need attention"


def of_point(
    point: PointConfig, status: Mapping[str, Any], count: int | None, worn: Collection[str]
) -> Readings:
    """Return the point's own members. `worn` names the machines with a warning of wear."""
    texts = [_NO_VOLTAGE, _CLOSED, _LINK, _CERTIFICATE]
    texts += [_wear(each.name) for each in point.machines]
    position = _position(status["position"])
    is_heard = status["state"] in State.__members__
    readings: Readings = {
        ("SubsystemIdentification",): point.technical_id or point.name,
        ("IsUsingRedrive",): point.profile.redrives,
        ("PointOperationTimer",): point.tmax,
        ("PSamplingInterval",): SAMPLING_INTERVAL,
        ("DriveCutoffPrinciple",): CutOff.COMMON if point.common_drive else CutOff.INDIVIDUAL,
        ("StatusTechnical",): _technical(point, status, worn) if is_heard else Technical.UNKNOWN,
        (MESSAGES,): [texts.index(text) for text in _messages(status, worn)]
        if is_heard
        else Unknown.SILENT,
        (MESSAGES, "EnumStrings"): texts,
        ("OperationStatus",): Operation.__members__.get(
            status["substate"] if status["state"] == State.INITIALISING else status["state"],
            Operation.UNKNOWN,
        ),
        ("BasicDataReadable",): BasicData.CORRECT if is_heard else BasicData.UNKNOWN,
        ("Position",): position,
        ("PositionDegraded",): EulynxDegraded[status["degraded_position"].upper()],
        ("LastCommandedPosition",): Commanded[(status["last_commanded"] or "unknown").upper()],
        ("MovementStatus",): Movement.UNKNOWN
        if position is EulynxPosition.UNKNOWN
        else Movement[(status["moving"] or "not_moving").upper()],
        ("TurnCounter",): Unknown.NO_JOURNAL if count is None else count,
    }
    if point.observe_ability:
        readings["AggregateAbleToMoveStatus",] = _ABILITY[status["able_to_move"]]
    return readings


def of_machine(
    point: PointConfig, machine: MachineConfig, status: Mapping[str, Any], count: int | None
) -> Readings:
    """Return a machine's members. `status` is the point's."""
    found = status["machines"].get(machine.name, {})
    readings: Readings = {
        ("Index",): _index(point, machine),
        ("MachineType",): MachineKind.DRIVE if machine.drives else MachineKind.DETECTOR,
        ("IsCrucial",): machine.motion.crucial,
        ("Position",): _position(found.get("detection", "unknown")),
        ("TurnCounter",): Unknown.NO_JOURNAL if count is None else count,
    }
    if machine.drives:
        first = min(each.motion.start_delay for each in point.machines if each.drives)
        readings["TimeOffsetStartLeft",] = machine.motion.start_delay - first
        readings["TimeOffsetStartRight",] = machine.motion.start_delay - first
        readings["AbleToMoveStatus",] = _ABILITY[found.get("drive_voltage")]
    return readings


def of_turn(turn: Turn) -> Readings:
    """Return the event's fields, without the curves."""
    seconds = turn.turn_time
    return {
        ("CommandedPosition",): Commanded[turn.side.name],
        ("IsEndPositionReached",): turn.outcome is Outcome.ARRIVED,
        ("FailureReason",): _failure(turn),
        ("TurnTime",): Unknown.NOT_RECORDED if seconds is None else seconds * 1000,
    }


def of_motor(point: PointConfig, machine: MachineConfig, turn: Turn) -> Readings:
    """Return the event's fields for the curves of one machine, which may be none."""
    motor = next((each for each in turn.motors if each.machine == machine.name), None)
    curves = _curves(motor, turn.sampling_interval) if motor else {}
    readings: Readings = {}
    if "power" in curves:
        readings[POWER, "Power"] = curves.pop("power")
    if curves.keys() == {"current_l1"} and machine.motor_type != "3AC":
        readings[SINGLE_PHASE, "Current"] = curves["current_l1"]
    else:
        for phase in (1, 2, 3):
            if (key := f"current_l{phase}") in curves:
                readings[THREE_PHASE, f"Current_L{phase}"] = curves[key]
    return readings | {(path[0], "Index"): _index(point, machine) for path in readings}


def _index(point: PointConfig, machine: MachineConfig) -> str:
    return str(point.machines.index(machine) + 1)


def _position(detected: str) -> EulynxPosition:
    """Translate a detection. Contacts that contradict each other give Unknown."""
    if detected == Detection.TRAILED:
        return EulynxPosition.UNINTENDED
    return EulynxPosition.__members__.get(detected.upper(), EulynxPosition.UNKNOWN)


def _technical(point: PointConfig, status: Mapping[str, Any], worn: Collection[str]) -> Technical:
    if status["in_service"] and status["position"] == "unknown":  # a machine's node is silent
        return Technical.UNKNOWN
    has_position = status["moving"] or status["position"] in ("left", "right")
    lacks_voltage = status["able_to_move"] is False or any(
        status["machines"].get(each.name, {}).get("drive_voltage") is False
        for each in point.machines
        if each.drives
    )
    if not status["in_service"] or not has_position or lacks_voltage:
        return Technical.CRITICAL
    if status["link_trouble"]:
        is_connected = status["state"] == State.OPERATIONAL
        return Technical.NON_CRITICAL if is_connected else Technical.CRITICAL
    return Technical.WARNING if worn or status["warnings"] else Technical.OK


def _messages(status: Mapping[str, Any], worn: Collection[str]) -> list[str]:
    """Return the reasons for StatusTechnical that no other member shows."""
    holds = {
        _NO_VOLTAGE: status["state"] == State.NO_OPERATING_VOLTAGE,
        _CLOSED: status["state"] == State.INITIALISING and not status["in_service"],
        _LINK: status["link_trouble"],
        _CERTIFICATE: status["certificate_warnings"],
    }
    return [*filter(holds.get, holds), *map(_wear, worn)]


def _wear(machine: str) -> str:
    return f"{machine} shows signs of wear"


def _failure(turn: Turn) -> Failure:
    if turn.outcome is Outcome.ARRIVED:
        return Failure.NONE
    if turn.outcome is Outcome.TIMEOUT:
        return Failure.TIMEOUT
    return Failure.NO_DRIVE_POWER if turn.lost_drive_voltage else Failure.OTHER


def _curves(motor: MotorTurn, interval: float) -> dict[str, Reading]:
    """Return the measured curves. They begin with the first motor, so a later one's have NaN."""
    before = [math.nan] * min(round((motor.delay or 0) / interval), 10_000)
    return {
        key: before + [math.nan if sample is None else sample for sample in samples]
        for key, samples in motor.curves.items()
        if any(sample is not None for sample in samples)
    }
