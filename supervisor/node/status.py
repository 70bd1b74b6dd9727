"""Reads a point's status off its group and its actors' snapshots, changing nothing."""

from collections.abc import Callable, Mapping

from msgspec.structs import replace

from actors.messages import Incarnation, State, Substate
from actors.runtime.snapshots import (
    EstSnapshot,
    MachineSnapshot,
    SciSnapshot,
    Snapshot,
    SupervisorSnapshot,
)
from actors.sci import Pdi
from supervisor.node.requests import ActorStatus, Certificates, MachineStatus, PointStatus
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.own_point import OwnPoint
from transport.link import Link
from transport.sci.telegrams import Degraded, Position


def point_status(
    group: ActorGroup,
    published: Mapping[Incarnation, Snapshot],
    link: Link | None,
    device_errors: Callable[[str], int],
) -> PointStatus:
    snapshots = {
        name: published.get((name, child.incarnation)) for name, child in group.children.items()
    }
    machines = {}
    for machine in group.point.machines:
        own = MachineStatus(
            machine.node, driver=machine.driver, device_errors=device_errors(machine.actor)
        )
        if isinstance(seen := snapshots.get(machine.actor), MachineSnapshot):
            own = replace(
                own,
                detection=seen.detection,
                motor=seen.motor if machine.drives else None,
                drive_voltage=seen.drive_voltage,
            )
        machines[machine.name] = own
    actors = {
        name: ActorStatus(child.life, child.restarts, child.last_failure)
        for name, child in group.children.items()
    }
    if not isinstance(group, OwnPoint):
        return PointStatus(machines, actors)

    status = PointStatus(
        machines,
        actors,
        group.state or State.BOOTING,
        reason=group.reason(),
        connection=Pdi.NOT_READY,
        link={} if link is None else link.counters(),
        link_trouble=None if link is None else link.diagnosis(),
        baseline=group.point.baseline.number,
        degraded=None if group.point.has_degraded_position else Degraded.NOT_APPLICABLE,
    )
    if link is not None and (found := link.certificates()) is not None:
        status = replace(
            status, certificates=Certificates(found.expires, found.warnings, found.refusal)
        )
    for snapshot in filter(None, snapshots.values()):
        if group.granted and snapshot.boot == group.granted:
            status = _with(status, snapshot)
        elif isinstance(snapshot, SciSnapshot) and snapshot.connection is Pdi.SUSPENDED:
            status = replace(status, connection=Pdi.SUSPENDED)
    if status.connection is not Pdi.ESTABLISHED:
        status = replace(status, reason=status.reason or status.link_trouble)
    return status


def _with(status: PointStatus, snapshot: Snapshot) -> PointStatus:
    match snapshot:
        case EstSnapshot(state=State.INITIALISING | State.OPERATIONAL, substate=substate):
            is_paused = substate is Substate.WAITING_FOR_NO_MAINTENANCE_TIMEOUT
            reason = "released for maintenance" if is_paused else status.reason
            return replace(status, state=snapshot.state, substate=substate, reason=reason)
        case SupervisorSnapshot(position=Position() as position):
            return replace(
                status,
                position=position,
                degraded=snapshot.degraded,
                timeouts=snapshot.timeouts,
                commanded=snapshot.commanded,
                moving=snapshot.moving,
                is_able=snapshot.is_able,
            )
        case SciSnapshot():
            reason = "; ".join(filter(None, (status.reason, snapshot.trouble)))
            return replace(status, connection=snapshot.connection, reason=reason or None)
    return status
