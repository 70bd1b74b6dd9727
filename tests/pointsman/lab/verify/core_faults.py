"""Faults of a point's cores. Each changes a core's settings, its events or its effects."""

from msgspec.structs import replace

from actors.core import Drive, Lease, Send, Transmit
from actors.drivers.permits import NEVER
from actors.machine import MachineCore
from actors.messages import (
    SCI,
    AbilityReport,
    Detection,
    Envelope,
    Lifecycle,
    Move,
    Order,
    PositionReport,
    Report,
    Stop,
    actor_name,
    point_of,
)
from actors.pdi_baseline3 import Baseline3Pdi
from actors.pdi_baseline4 import Baseline4Pdi
from actors.runtime.guard import Guard
from actors.sci import Pdi
from supervisor.aggregation import aggregate
from supervisor.point import SupervisorCore
from tests.planting import around
from transport.sci.telegrams import Position


def is_a(effect, kind):
    """Whether the effect is of this kind, or sends a message of this kind."""
    return isinstance(effect.body if isinstance(effect, Send) else effect, kind)


def without(kind, effects):
    return [each for each in effects if not is_a(each, kind)]


def dropping(kind, function):
    """Return the fault that `function` gives no effect of this kind."""
    return around(function)(lambda real, *arguments: without(kind, real(*arguments)))


def machines_with(**changes):
    """Return the fault that every machine has these settings, whatever the station file says."""

    @around(MachineCore.__init__)
    def fault(init, core, *arguments):
        init(core, *arguments)
        core.behaviour = core.behaviour._replace(**changes)

    return fault


# The supervisor


@around(SupervisorCore.step)
def first_arrival_is_reported(step, core, event, now):
    effects = step(core, event, now)
    if isinstance(event, Report) and core.target and event.detection.at(core.target):
        sci = actor_name(point_of(event.machine), SCI)
        effects.append(Send(sci, PositionReport(Position(core.target), core.degraded)))
    return effects


@around(aggregate)
def only_first_machine_counts(aggregate, detections, *others):
    return aggregate(detections[:1], *others)


@around(SupervisorCore.step)
def silent_at_rest(step, core, event, now):
    is_at_rest = isinstance(event, Report) and core.target is None
    effects = step(core, event, now)
    return without(PositionReport, effects) if is_at_rest else effects


@around(SupervisorCore.step)
def repeated_command_is_new(step, core, event, now):
    if isinstance(event, Move) and event.target is core.target:
        core.target = None
    return step(core, event, now)


@around(SupervisorCore.step)
def redrive_outlives_its_boot(step, core, event, now):
    if isinstance(event, Move):
        core.last_command = event
    command = getattr(core, "last_command", None)
    was_held = command and core.target is None and core.position is Position(command.target)
    effects = step(core, event, now)
    if core.position is None:
        core.has_rebooted = command is not None
    is_lost = was_held and core.position is Position.NO_END_POSITION
    if is_lost and getattr(core, "has_rebooted", False):
        effects += step(core, command, now)
    return effects


@around(SupervisorCore.__init__)
def every_manager_redrives(init, core, rules, *others):
    init(core, rules._replace(redrives=True), *others)


@around(SupervisorCore.step)
def contradiction_is_no_end_position(step, core, event, now):
    if isinstance(event, Report) and event.detection is Detection.ERROR:
        event = replace(event, detection=Detection.NO_END_POSITION)
    return step(core, event, now)


@around(SupervisorCore.step)
def trailing_is_not_heard(step, core, event, now):
    is_trailed = isinstance(event, Report) and event.detection is Detection.TRAILED
    return [] if is_trailed else step(core, event, now)


@around(SupervisorCore.step)
def degradation_alone_is_no_news(step, core, event, now):
    before = core.position
    effects = step(core, event, now)
    is_news = core.position is not before or not isinstance(event, Report)
    return effects if is_news else without(PositionReport, effects)


@around(SupervisorCore.step)
def inability_stops_nothing(step, core, event, now):
    effects = step(core, event, now)
    return without(Order, effects) if any(is_a(e, AbilityReport) for e in effects) else effects


@around(SupervisorCore.step)
def arrival_stops_nothing(step, core, event, now):
    target = core.target
    effects = step(core, event, now)
    has_arrived = target and core.target is None and core.position is Position(target)
    return without(Order, effects) if has_arrived else effects


ability_is_not_reported = dropping(AbilityReport, SupervisorCore.step)


# The guard


@around(Guard.handle, Guard.resume)
def lease_never_ends(real, guard, event, now, lease, *others, **keywords):
    return real(guard, event, now, Lease(lease.boot, NEVER), *others, **keywords)


@around(Guard.handle)
def every_boot_is_current(handle, guard, event, now, lease):
    if isinstance(event, Envelope) and event.boot:
        event = replace(event, boot=lease.boot)
    return handle(guard, event, now, lease)


# The machine


@around(MachineCore.step)
def reversal_keeps_the_motor_on(step, core, event, now):
    effects = step(core, event, now)
    return without(Drive, effects) if isinstance(event, Order) and event.target else effects


@around(MachineCore.step)
def machine_has_no_time_limit(step, core, event, now):
    effects = step(core, event, now)
    if core.deadline == core.until:
        core.deadline = None
    core.until = None
    return effects


@around(MachineCore.halt)
def waiting_start_is_not_halted(halt, core):
    is_waiting = core.motor is None and core.until is not None
    return [] if is_waiting else halt(core)


halt_leaves_the_motor_on = dropping(Drive, MachineCore.halt)


# The connection


@around(Baseline3Pdi.step)
def closed_stays_closed(step, core, event, now):
    is_ignored = isinstance(event, Lifecycle) and core.state is Pdi.CLOSED
    return [] if is_ignored else step(core, event, now)


release_stops_nothing = dropping(Stop, Baseline4Pdi.step)
halt_is_not_told = dropping(Transmit, Baseline4Pdi.halt)
