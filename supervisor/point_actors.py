"""Builds the core of each actor of a point from its configuration."""

from actors.core import Core
from actors.machine import Behaviour, MachineCore
from actors.messages import EST, SCI, SUPERVISOR, actor_name
from actors.runtime.guard import Guard
from actors.sci import PdiTerms
from supervisor.config.checksums import version_check_checksum
from supervisor.config.model import PointConfig
from supervisor.point import Rules, SupervisorCore
from transport.durations import micros
from transport.sci.telegrams import Position


def guard_for(point: PointConfig, actor: str, incarnation: int) -> Guard:
    return Guard(actor, incarnation, _core(point, actor), micros(point.supervision.lease))


def _core(point: PointConfig, actor: str) -> Core:
    sci, est, supervisor = (actor_name(point.name, role) for role in (SCI, EST, SUPERVISOR))
    if actor == sci:
        terms = PdiTerms(point.codec(), point.sci.pdi_version, version_check_checksum(point))
        return point.baseline.pdi(terms, est, supervisor)
    if actor == est:
        return point.baseline.est(sci, supervisor, micros(point.sci.maintenance_pause))
    if actor == supervisor:
        return SupervisorCore(_rules(point), tuple(each.actor for each in point.machines), sci, est)
    machine = point.machine(actor)
    assert machine is not None
    motion = machine.motion
    return MachineCore(
        actor,
        supervisor,
        Behaviour(
            micros(motion.dead_time),
            micros(motion.debounce),
            micros(motion.start_delay),
            # No rod moves the blades of a simulated detector, so they follow the orders themselves.
            drives=motion.drives or machine.driver == "sim",
            stops_on_arrival=not point.common_drive,
            is_split=sum(len(part.blocks) for part in machine.modbus_parts) > 1,
        ),
    )


def _rules(point: PointConfig) -> Rules:
    profile = point.profile
    baseline = point.baseline
    return Rules(
        tmax=micros(point.tmax),
        if_trailed=baseline.displaced if profile.reports_trailed else Position.NO_END_POSITION,
        reports_timeout=profile.reports_timeout,
        redrives=profile.redrives,
        confirms_position=baseline.confirms_position,
        observes_ability=point.observe_ability,
        has_common_drive=point.common_drive,
        detectors=frozenset(each.actor for each in point.machines if not each.drives),
        non_crucial=frozenset(each.actor for each in point.machines if not each.motion.crucial),
    )
