"""Joins what each node knows into the station's status."""

from collections.abc import Container, Mapping
from datetime import UTC, datetime
from typing import Any

from msgspec.structs import asdict, replace

from actors.messages import State
from actors.sci import Pdi
from supervisor.config.model import StationConfig
from supervisor.node.requests import MachineStatus, NodeStatus, PointStatus
from transport.sci.telegrams import Degraded

_CLOSED_TO_INTERLOCKINGS = (Pdi.IMPERMISSIBLE, Pdi.VERSION_UNEQUAL, Pdi.SUSPENDED)


def merge(
    station: StationConfig, answers: Mapping[str, NodeStatus | Exception], only: str | None = None
) -> dict[str, Any]:
    """Return the station's status from its nodes' answers.

    The running nodes are believed before the file, which may have been edited since.
    """
    heard = {node: answer for node, answer in answers.items() if isinstance(answer, NodeStatus)}
    by_node: dict[str, dict[str, PointStatus]] = {
        name: {} for name in station.points if only in (None, name)
    }
    for node, answer in heard.items():
        for name, found in answer.points.items():
            by_node.setdefault(name, {})[node] = found
    troubles = (answer.journal_trouble for answer in heard.values())
    return {
        "points": {name: describe_point(station, name, by_node[name], heard) for name in by_node},
        "nodes": {node: describe_node(answer) for node, answer in answers.items()},
        "journal_trouble": next(filter(None, troubles), None),
        "simulated": station.is_simulated,
    }


def describe_node(answer: NodeStatus | Exception) -> dict[str, Any]:
    if isinstance(answer, NodeStatus):
        return {
            "running": True,
            "pid": answer.pid,
            "chaos": answer.chaos,
            "reason": None,
            "unconfirmed_outputs": answer.unconfirmed,
            "release": answer.release,
        }
    return {
        "running": False,
        "pid": None,
        "chaos": False,
        "reason": str(answer),
        "unconfirmed_outputs": {},
        "release": None,
    }


def describe_point(
    station: StationConfig, name: str, by_node: dict[str, PointStatus], heard: Container[str]
) -> dict[str, Any]:
    """Return a point's status from what each node says of it.

    `heard` has the nodes that answered.
    """
    node = next((node for node, found in by_node.items() if found.state), None)
    if node is not None:
        own = by_node[node]
    elif (point := station.points.get(name)) is not None:
        node = point.node
        machines = {machine.name: MachineStatus(machine.node) for machine in point.machines}
        own = PointStatus(
            machines,
            {},
            reason=_why_absent(node, heard),
            baseline=point.baseline.number,
            degraded=None if point.has_degraded_position else Degraded.NOT_APPLICABLE,
        )
    else:
        own = PointStatus({}, {}, reason="its node does not answer")
    is_waiting = (
        own.state is State.INITIALISING
        and own.connection not in _CLOSED_TO_INTERLOCKINGS
        and own.reason in (None, own.link_trouble)
    )
    if absent := [each.node for each in own.machines.values() if each.node not in by_node]:
        own = _without_position(own, _why_absent(absent[0], heard))
    described = {
        machine: _machine(_as_its_node_sees(machine, status, by_node))
        for machine, status in own.machines.items()
    }
    since = own.fallback_since
    expires = own.certificates and own.certificates.expires
    certificate_warnings = list(own.certificates.warnings) if own.certificates else []
    return {
        "in_service": is_waiting or own.state is State.OPERATIONAL,
        "waiting_for_interlocking": is_waiting,
        "state": str(own.state or "UNKNOWN"),
        "position": str(own.position or "unknown"),
        "degraded_position": str(own.degraded or "unknown"),
        "able_to_move": own.is_able,
        "baseline": own.baseline,
        "substate": own.substate and str(own.substate),
        "reason": own.reason,
        "fallback_since": since and _timestamp(since.time),
        "fallback_since_exact": since and since.is_exact,
        "moving": own.moving and str(own.moving),
        "last_commanded": own.commanded and str(own.commanded),
        "connection": str(own.connection or "UNKNOWN"),
        "node": node,
        "link": own.link,
        "link_trouble": own.link_trouble,
        "certificate_expires": _timestamp(expires) if expires else None,
        "certificate_warnings": certificate_warnings,
        "faults": [asdict(fault) for found in by_node.values() for fault in found.faults],
        "warnings": [*own.timeouts, *_voltage_warnings(described), *certificate_warnings],
        "machines": described,
        "actors": {
            actor: {
                "node": place,
                "state": str(status.state),
                "restarts": status.restarts,
                "last_failure": status.last_failure,
            }
            for place, found in by_node.items()
            for actor, status in found.actors.items()
        },
    }


def _why_absent(node: str, heard: Container[str]) -> str:
    why = "was started without this point" if node in heard else "does not answer"
    return f"node {node} {why}"


def _without_position(own: PointStatus, why: str) -> PointStatus:
    """Remove what takes every machine to know. The point's node says it until its lease ends."""
    return replace(
        own,
        position=None,
        degraded=own.degraded if own.degraded is Degraded.NOT_APPLICABLE else None,
        is_able=None,
        reason=own.reason or why,
    )


def needs_attention(point: Mapping[str, Any]) -> bool:
    """True if the point does not work fully, or says why it soon may not."""
    has_position = point["moving"] or point["position"] in ("left", "right")
    return bool(
        not (point["in_service"] and has_position)
        or point["able_to_move"] is False
        or point["link_trouble"]
        or point["warnings"]
    )


def _voltage_warnings(machines: Mapping[str, Mapping[str, Any]]) -> list[str]:
    lacking = [name for name, each in machines.items() if each["drive_voltage"] is False]
    return [f"{name} has no drive voltage" for name in lacking]


def _timestamp(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds")


def _as_its_node_sees(
    machine: str, listed: MachineStatus, by_node: Mapping[str, PointStatus]
) -> MachineStatus:
    if listed.node not in by_node:
        return MachineStatus(listed.node, driver=listed.driver)
    return by_node[listed.node].machines.get(machine, listed)


def _machine(status: MachineStatus) -> dict[str, Any]:
    return {
        "node": status.node,
        "driver": status.driver,
        "detection": str(status.detection or "unknown"),
        "motor": str(status.motor or ("off" if status.detection else "unknown")),
        "drive_voltage": status.drive_voltage,
        "device_errors": status.device_errors,
    }
