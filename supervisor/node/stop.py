"""Ends a node after its last turn: switches off what is left, and settles its records."""

import contextlib
from collections.abc import Callable

from actors.core import Topic
from actors.drivers.modbus.owner import ModbusOwner
from actors.runtime.dispatcher import Dispatcher
from supervisor.devices.places import Entry
from supervisor.devices.switch_off import Reach, switch_off
from supervisor.node.node import Node
from supervisor.node.platform import Platform
from supervisor.storage.folder import StateError
from supervisor.supervision.effects import Dispatch
from supervisor.supervision.latch import StopCause
from transport.bus.packing import pack
from transport.durations import MS, SECOND

_PATIENCE = 1 * SECOND
_LAST_TRY = 500 * MS
_LOOK_EVERY = 2 * MS


def shut_down(node: Node) -> None:
    """Wait for the node's last turn, and then end it."""
    node.last_turn_over.wait()
    try:
        _shut_down(node)
    finally:
        node.stopped.set()


def reach_of(platform: Platform) -> Reach:
    return Reach(platform.threads, platform.connection, platform.driver, platform.log_writer.note)


def _shut_down(node: Node) -> None:
    parts = node.parts
    now = parts.platform.threads.now()
    since = now if node.stopping_since is None else node.stopping_since
    parts.machines.revoke_all(since)
    _wait_for_owners(node, since)
    unconfirmed = parts.machines.not_shown_off(since)
    try:
        _stop_tasks(node, awaits_drivers=not unconfirmed)
    finally:
        names = parts.machines.names.answers
        switch_off(unconfirmed, names, reach_of(parts.platform), _LAST_TRY)
    if unconfirmed:
        node.failure = node.failure or _unconfirmed_text(node, unconfirmed)
    parts.links.close()
    _release_state(node, unconfirmed)
    node.note(Topic.FAULT if node.failure else Topic.STATE, node.failure or "stopped")
    parts.platform.log_writer.stop()


def _wait_for_owners(node: Node, since: int) -> None:
    """Give the owners a lease to switch off, which a node that has failed has not done yet.

    They are the quickest way, since `switch_off` must wait for the dispatcher, and begin anew.
    """
    dispatcher = node.parts.dispatcher
    threads = dispatcher.threads
    give_up = since + node.core.timing.lease
    while node.parts.machines.not_shown_off(since) and threads.now() < give_up:
        if dispatcher.failure:
            return
        with contextlib.suppress(Exception):  # the node may have failed in just this
            node.parts.machines.replace_failed_owners(threads.now(), node.core.pauses.ended_at)
        threads.sleep(_LOOK_EVERY)


def _stop_tasks(node: Node, *, awaits_drivers: bool) -> None:
    """A driver may be stuck, so none is waited for while an output is left to switch off (S3)."""
    parts = node.parts
    actors = list(parts.actors.running.values())
    for actor in list(parts.actors.running):
        parts.actors.stop(actor)
    owners = parts.machines.close()
    awaited = [each for each in owners if awaits_drivers or isinstance(each, ModbusOwner)]

    def have_ended() -> bool:
        return all(each.has_ended for each in awaited) and not any(a.is_alive() for a in actors)

    try:
        _leave_peers(node)
        parts.network.close()
    finally:
        _stop_dispatcher(parts.dispatcher, have_ended)
        for owner in owners if parts.dispatcher.failure else ():
            parts.platform.threads.start_for_driver(f"closing {owner.name}", owner.close)
    parts.platform.close_bus()


def _leave_peers(node: Node) -> None:
    """Send the last heartbeat, which says whether the outputs here are off."""
    for group in node.core.groups.values():
        group.granted = 0
    now = node.parts.platform.threads.now()
    node.core.beat(now)
    node.core.leave(now)
    for effect in node.core.effects(now):
        if isinstance(effect, Dispatch):
            node.parts.network.send(effect.node, pack(effect.frame))


def _stop_dispatcher(dispatcher: Dispatcher, have_ended: Callable[[], bool]) -> None:
    threads = dispatcher.threads
    give_up = threads.now() + _PATIENCE
    while not (have_ended() or dispatcher.failure) and threads.now() < give_up:
        dispatcher.supervise()
        threads.sleep(_LOOK_EVERY)
    dispatcher.stop()
    while not dispatcher.stopped.wait(_LOOK_EVERY / SECOND):
        dispatcher.supervise()


def _release_state(node: Node, unconfirmed: list[Entry]) -> None:
    """Settle the records. Only a stop that has confirmed its outputs takes latches out (S5)."""
    parts = node.parts
    keep = _points_to_keep(node)
    try:
        parts.outputs.finish(unconfirmed, node.core.unconfirmed_nodes)
        if node.failure is None:
            parts.latches.leave(node.stop_cause or StopCause.INTERNAL, node.core, keep)
    except StateError as error:
        node.failure = node.failure or str(error)
    finally:
        parts.record.leave()
    if keep:
        nodes = ", ".join(sorted(node.core.unconfirmed_nodes))
        problem = f"another node has not confirmed that the outputs of {keep[0]} are off: {nodes}"
        node.failure = node.failure or problem


def _points_to_keep(node: Node) -> list[str]:
    """Return the points that stay latched, as another node may still have a motor of theirs on."""
    core = node.core
    if not node.awaits_other_nodes or not core.unconfirmed_nodes:
        return []
    own = [point for point in core.station.points.values() if point.node == node.name]
    served = [each.name for each in own if not core.unconfirmed_nodes.isdisjoint(each.remote_nodes)]
    # A node that serves no point any more may hold a former machine of any.
    return (
        served
        if core.unconfirmed_nodes <= core.station.nodes_serving(node.name)
        else [each.name for each in own]
    )


def _unconfirmed_text(node: Node, unconfirmed: list[Entry]) -> str:
    machines = sorted({entry.machine for entry in unconfirmed})
    text = f"could not confirm that the outputs of {', '.join(machines[:20])} are off"
    if not node.parts.machines.table.unconfirmed():
        return text
    path = node.parts.outputs.record.path
    return f"{text}. If a former machine's device is gone for good, delete {path}"
