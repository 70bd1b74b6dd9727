"""Ends a node: stops its actors, switches its outputs off, and settles its records."""

from collections.abc import Callable, Collection, Mapping

from actors.core import Topic
from actors.drivers.owner import NodeView
from actors.runtime.dispatcher import Dispatcher
from supervisor.config.model import StationConfig
from supervisor.node.device_host import OwnerRunner
from supervisor.node.node import Node
from supervisor.node.platform import Platform
from supervisor.storage.folder import StateError
from supervisor.supervision.devices import Devices
from supervisor.supervision.effects import Dispatch
from supervisor.supervision.latch import StopCause
from supervisor.supervision.outputs import Owed
from supervisor.supervision.own_point import OwnPoint
from transport.bus.mailbox import Mail
from transport.bus.packing import pack
from transport.durations import MS, SECOND, micros
from transport.names import Names
from transport.threads import Threads

_PATIENCE = 2 * SECOND
_LOOK_EVERY = 2 * MS


def shut_down(node: Node) -> None:
    """Wait for the node's last turn, and then end it."""
    node.last_turn_over.wait()
    try:
        _shut_down(node)
    finally:
        node.stopped.set()


def switch_off(
    station: StationConfig,
    node: str,
    owed: list[Owed],
    names: Mapping[str, str],
    platform: Platform,
) -> None:
    """For a node that cannot start: switch off what its last run may have left on (S3)."""
    threads = platform.threads
    view = NodeView(threads.now, micros(station.supervision.lease), lambda: 0, lambda: None)
    dispatcher = Dispatcher(threads, _NoMail())
    devices = Devices(node, view, OwnerRunner(platform, dispatcher), Names(names), owed)
    dispatcher.start()
    try:
        _await_outputs_off(devices, station, threads)
    finally:
        owners = devices.close()
        _stop_dispatcher(dispatcher, lambda: all(owner.has_ended for owner in owners))


class _NoMail:
    """The mailbox of a dispatcher that serves only devices."""

    waiting = 0

    def post(self, address: bytes, data: bytes) -> None:
        raise NotImplementedError

    def receive(self) -> Mail:
        raise NotImplementedError

    def close(self) -> None:
        pass


def _shut_down(node: Node) -> None:
    parts = node.parts
    threads = parts.platform.threads
    actors = list(parts.actors.running.values())
    for actor in list(parts.actors.running):
        parts.actors.stop(actor)
    parts.devices.switch_all_off(threads.now())
    keep = _points_to_keep(node)
    _leave_peers(node)
    if unconfirmed := _await_outputs_off(parts.devices, node.core.station, threads):
        node.failure = node.failure or _unconfirmed_text(node, unconfirmed)
    owners = parts.devices.close()
    node.note(Topic.FAULT if node.failure else Topic.STATE, node.failure or "stopped")
    parts.network.close()

    def have_ended() -> bool:
        return all(each.has_ended for each in owners) and not any(a.is_alive() for a in actors)

    _stop_dispatcher(parts.dispatcher, have_ended)
    parts.platform.close_bus()
    parts.platform.log_writer.stop()
    parts.links.close()
    _release_state(node, keep)
    if keep:
        problem = f"another node has not confirmed that the outputs of {keep[0]} are off"
        node.failure = node.failure or problem


def _points_to_keep(node: Node) -> list[str]:
    """Return the points that stay latched, as another node may still have a motor of theirs on."""
    if node.stop_cause is not StopCause.OPERATOR:  # `run` asks the other nodes itself
        return []
    groups = node.core.groups.items()
    return [n for n, own in groups if isinstance(own, OwnPoint) and own.has_unconfirmed_remotes]


def _leave_peers(node: Node) -> None:
    for group in node.core.groups.values():
        group.granted = 0
    now = node.parts.platform.threads.now()
    node.core.leave(now)
    for effect in node.core.effects(now):
        if isinstance(effect, Dispatch):
            node.parts.network.send(effect.node, pack(effect.frame))


def _await_outputs_off(devices: Devices, station: StationConfig, threads: Threads) -> list[str]:
    """Return the machines that are still not confirmed."""
    give_up = threads.now() + _PATIENCE
    while True:
        devices.tend(station, (), now := threads.now())
        if not (unconfirmed := devices.unconfirmed()) or now >= give_up:
            return unconfirmed
        threads.sleep(_LOOK_EVERY)


def _stop_dispatcher(dispatcher: Dispatcher, have_ended: Callable[[], bool]) -> None:
    threads = dispatcher.threads
    give_up = threads.now() + _PATIENCE
    while not have_ended() and threads.now() < give_up:
        dispatcher.supervise()
        threads.sleep(_LOOK_EVERY)
    dispatcher.stop()
    while not dispatcher.stopped.wait(_LOOK_EVERY / SECOND):
        dispatcher.supervise()


def _release_state(node: Node, keep: Collection[str]) -> None:
    """The points in `keep` are latched, however clean the stop."""
    parts = node.parts
    cause = node.stop_cause or StopCause.INTERNAL
    is_confirmed = node.failure is None
    is_clean = False
    try:
        try:
            if is_confirmed:
                parts.owed.remove()
                parts.latches.leave(cause, node.core, keep)
                is_clean = cause is not StopCause.ORPHANED
        finally:
            parts.record.leave(clean=is_clean, outputs_off=is_confirmed)
    except StateError as error:
        node.failure = str(error)


def _unconfirmed_text(node: Node, machines: list[str]) -> str:
    text = f"could not confirm that the outputs of {', '.join(machines[:20])} are off"
    if all(map(node.core.is_local, machines)):
        return text
    return f"{text}. If a former machine's device is gone for good, delete {node.parts.owed.path}"
