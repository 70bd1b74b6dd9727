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
from supervisor.node.requests import ActorStatus, Certificates, MachineStatus, Share
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.own_point import OwnPoint
from transport.link import Link
from transport.sci.telegrams import Degraded, Position


def share_of(
    group: ActorGroup,
    published: Mapping[Incarnation, Snapshot],
    link: Link | None,
    device_errors: Callable[[str], int],
) -> Share:
    snapshots = {
        name: published.get((name, child.incarnation)) for name, child in group.children.items()
    }
    machines = {}
    for machine in group.point.machines:
        status = MachineStatus(
            machine.node, driver=machine.driver, device_errors=device_errors(machine.actor)
        )
        if isinstance(seen := snapshots.get(machine.actor), MachineSnapshot):
            status = replace(
                status,
                detection=seen.detection,
                motor=seen.motor if machine.drives else None,
                drive_voltage=seen.drive_voltage,
            )
        machines[machine.name] = status
    actors = {
        name: ActorStatus(child.life, child.restarts, child.last_failure)
        for name, child in group.children.items()
    }
    if not isinstance(group, OwnPoint):
        return Share(machines, actors)

    share = Share(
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
        share = replace(
            share, certificates=Certificates(found.expires, found.warnings, found.refusal)
        )
    for snapshot in filter(None, snapshots.values()):
        if group.granted and snapshot.boot == group.granted:
            share = _with(share, snapshot)
        elif isinstance(snapshot, SciSnapshot) and snapshot.connection is Pdi.SUSPENDED:
            share = replace(share, connection=Pdi.SUSPENDED)
    if share.connection is not Pdi.ESTABLISHED:
        share = replace(share, reason=share.reason or share.link_trouble)
    return share


def _with(share: Share, snapshot: Snapshot) -> Share:
    match snapshot:
        case EstSnapshot(state=State.INITIALISING | State.OPERATIONAL, substate=substate):
            is_paused = substate is Substate.WAITING_FOR_NO_MAINTENANCE_TIMEOUT
            reason = "released for maintenance" if is_paused else share.reason
            return replace(share, state=snapshot.state, substate=substate, reason=reason)
        case SupervisorSnapshot(position=Position() as position):
            share = replace(share, position=position, degraded=snapshot.degraded)
            share = replace(share, timeouts=snapshot.timeouts)
            share = replace(share, commanded=snapshot.commanded)
            return replace(share, moving=snapshot.moving, is_able=snapshot.is_able)
        case SciSnapshot():
            reason = "; ".join(filter(None, (share.reason, snapshot.trouble)))
            return replace(share, connection=snapshot.connection, reason=reason or None)
    return share
