"""Faults of a node and its devices. Each changes what a public function takes or gives."""

from unittest import mock

from actors.drivers.modbus.output import Level, ModuleOutput, OutputEvent
from actors.drivers.permits import NEVER
from actors.runtime.dispatcher import Dispatcher
from supervisor.devices.output_table import OutputTable
from supervisor.devices.owners import OwnerSupervisor
from supervisor.devices.sample_ages import SampleAges
from supervisor.node.latch_writer import LatchWriter
from supervisor.node.stop import shut_down
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.effects import Inform
from supervisor.supervision.latch import StopCause
from supervisor.supervision.node_core import NodeCore
from supervisor.supervision.own_point import OwnPoint
from supervisor.supervision.restarts import Child, Life
from supervisor.supervision.supply import CYCLE, Conditions
from tests.planting import around

# Supervision


@around(ActorGroup.actor_failed)
def reset_covers_every_failure(actor_failed, group, actor, reason, since, now):
    actor_failed(group, actor, reason, group.reset_at - 1, now)


@around(ActorGroup.actor_failed)
def reset_covers_no_failure(actor_failed, group, actor, reason, since, now):
    actor_failed(group, actor, reason, max(since, group.reset_at), now)


def handlers_seen(view):
    """Return the fault that a node sees no mail, and only `view(busy, lease)` of the handlers."""

    @around(NodeCore.tick)
    def in_its_turn(tick, core, now, busy, with_mail, devices):
        seen = {key: at for key, at in view(busy, core.timing.lease).items() if at < now}
        tick(core, now, seen, (), devices)

    @around(NodeCore.deadline)
    def in_its_timer(deadline, core, busy):
        return deadline(core, view(busy, core.timing.lease))

    return in_its_turn + in_its_timer


hang_is_seen_late = handlers_seen(lambda busy, lease: {key: busy[key] + lease for key in busy})
handlers_are_not_seen = handlers_seen(lambda busy, lease: {})


@around(OwnPoint.peer_lost)
def lost_node_only_reboots(peer_lost, group, node, reason):
    def boot_again(reason):
        group.peer_joined(node, 0)

    with mock.patch.object(group, "fail", boot_again):
        peer_lost(group, node, reason)


@around(Child.clear_failures)
def down_stays_down(clear_failures, child):
    return [] if child.life is Life.DOWN else clear_failures(child)


@around(Conditions.hear)
def every_dip_is_a_cycle(hear, conditions, machine, condition, before, now):
    hear(conditions, machine, condition, before._replace(until=now + CYCLE), now)


@around(NodeCore.effects)
def new_data_swallow_a_failure(effects, core, now):
    if not core.successions:
        return effects(core, now)
    settle = ActorGroup.settle

    def tells_of_failure(effect):
        return isinstance(effect, Inform) and getattr(effect.payload, "fault", None)

    def swallowing(group, now):
        is_held = group.point.name in core.successions
        return [each for each in settle(group, now) if not (is_held and tells_of_failure(each))]

    with mock.patch.object(ActorGroup, "settle", swallowing):
        return effects(core, now)


@around(NodeCore.lapsed)
def no_link_lapses(lapsed, core, now):
    return []


@around(Dispatcher.supervise)
def stuck_turn_is_awaited(supervise, dispatcher):
    pass


# Devices


@around(ModuleOutput.take)
def off_needs_an_actor(take, output, event, now):
    take(output, event, now)
    if output.level is Level.OFF_DUE and not output.io.access:
        output.retry_at = NEVER


@around(ModuleOutput.take)
def unanswered_on_outlives_its_permit(take, output, event, now):
    if not (output.level is Level.ON_SENT and event is OutputEvent.MUST_END):
        take(output, event, now)
    else:
        output.permit = None


@around(ModuleOutput.writing)
def module_gets_no_silence(writing, output, now):
    writing(output, now)
    output.had_silence = True


@around(OutputTable.__init__)
def recorded_outputs_are_forgotten(init, table, recorded, *others):
    init(table, (), *others)


@around(SampleAges.add)
def only_troubled_samples_age(add, ages, device, *others):
    if any(io.trouble for io in device.slots):
        add(ages, device, *others)


@around(OwnerSupervisor.update)
def only_a_crashed_owner_is_replaced(update, supervisor, *arguments):
    if supervisor.owner is not None:
        supervisor.owner.gets_turns = lambda: True
    return update(supervisor, *arguments)


# The latch


@around(LatchWriter.find)
def no_latch_is_found(find, *arguments):
    find(*arguments)
    return {}


@around(shut_down)
def every_stop_clears_the_latch(shut_down, node):
    finish = node.parts.outputs.finish

    def finish_and_clear(*arguments):
        finish(*arguments)
        if node.failure is not None:
            node.parts.latches.leave(node.stop_cause or StopCause.INTERNAL, node.core)

    with mock.patch.object(node.parts.outputs, "finish", finish_and_clear):
        shut_down(node)
