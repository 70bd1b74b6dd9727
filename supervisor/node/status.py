"""Reads a point's status off its group and its actors' cores, changing nothing."""

from collections.abc import Callable, Mapping

from msgspec.structs import replace

from actors.core import Core
from actors.est import EstCore
from actors.machine import MachineCore
from actors.messages import State, Substate
from actors.runtime.guard import Guard
from actors.sci import Pdi, PdiCore
from supervisor.node.requests import ActorStatus, MachineStatus, Share
from supervisor.point import SupervisorCore
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.own_point import OwnPoint
from transport.link import Link
from transport.sci.telegrams import Degraded, Position


def share_of(
    group: ActorGroup,
    guards: Mapping[str, Guard],
    link: Link | None,
    device_errors: Callable[[str], int],
) -> Share:
    """`guards` holds the running actors."""
    machines = {}
    for machine in group.point.machines:
        guard, errors = guards.get(machine.actor), device_errors(machine.actor)
        machines[machine.name] = (
            MachineStatus(
                machine.node,
                core.detection,
                core.motor if machine.drives else None,
                core.drive_voltage,
                machine.driver,
                errors,
            )
            if guard is not None and isinstance(core := guard.core, MachineCore)
            else MachineStatus(machine.node, driver=machine.driver, device_errors=errors)
        )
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
    for guard in filter(None, map(guards.get, group.children)):
        if group.granted and guard.boot == group.granted:
            share = _with(share, guard.core)
        elif isinstance(guard.core, PdiCore) and guard.core.state is Pdi.SUSPENDED:
            share = replace(share, connection=Pdi.SUSPENDED)
    if share.connection is not Pdi.ESTABLISHED:
        share = replace(share, reason=share.reason or share.link_trouble)
    return share


def _with(share: Share, core: Core) -> Share:
    match core:
        case EstCore(state=State.INITIALISING | State.OPERATIONAL, substate=substate):
            is_paused = substate is Substate.WAITING_FOR_NO_MAINTENANCE_TIMEOUT
            reason = "released for maintenance" if is_paused else share.reason
            return replace(share, state=core.state, substate=substate, reason=reason)
        case SupervisorCore(position=Position() as position):
            share = replace(share, position=position, degraded=core.degraded)
            return replace(share, moving=core.target, is_able=core.is_able)
        case PdiCore():
            reason = "; ".join(filter(None, (share.reason, core.trouble)))
            return replace(share, connection=core.state, reason=reason or None)
    return share
