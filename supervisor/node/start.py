"""Puts a node together on a platform, and starts it."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from actors.drivers.owner import NodeView
from actors.runtime.dispatcher import Dispatcher
from supervisor.config.loading import load
from supervisor.config.model import StationConfig
from supervisor.config.reading import ConfigError, show, suggest
from supervisor.node.device_host import OwnerRunner
from supervisor.node.installer import Installer
from supervisor.node.latch_writer import LatchWriter
from supervisor.node.links import Links
from supervisor.node.membership import Membership
from supervisor.node.node import Node, Parts
from supervisor.node.platform import Platform
from supervisor.node.request_handler import RequestHandler
from supervisor.node.running_actors import RunningActors
from supervisor.node.stop import shut_down, switch_off
from supervisor.node.watch import watch
from supervisor.storage.disk import Disk
from supervisor.storage.installed import install, installed_station, station_to_run
from supervisor.storage.latch import scope_of
from supervisor.storage.node_record import NodeRecord, outputs_unconfirmed
from supervisor.storage.owed_outputs import OwedOutputs
from supervisor.supervision.devices import Devices
from supervisor.supervision.latch import StopCause
from supervisor.supervision.node_core import NodeCore
from transport.names import Names


class NodeOptions(NamedTuple):
    name: str
    state: Path
    file: Path | None = None
    chaos: bool = False
    resumed: bool = False
    """It runs what was installed, so an edit of the file still counts as not applied."""


def station_for(options: NodeOptions, disk: Disk) -> StationConfig:
    """Return what the node is to run: its file, or what `apply` has installed since."""
    name, state, file, _, resumed = options
    assert file is not None
    read = installed_station(state, name, file, disk) if resumed else None
    station = read or station_to_run(file, state, name, disk)
    # A removed node that has crashed starts once more, to switch its outputs off.
    if name in station.nodes or outputs_unconfirmed(state, name, disk):
        return station
    if name in load(file, disk.read).nodes:
        raise ConfigError(f"`apply` has removed node {name}. Edit {file} to start it again")
    raise ConfigError(f"unknown node {show(name)}. {suggest(name, station.nodes)}")


def prepare_node(station: StationConfig, options: NodeOptions, platform: Platform) -> Node:
    """Claim the state folder and the ports. An error here leaves the state as it was."""
    name, state, file, chaos, resumed = options
    disk = platform.disk
    threads = platform.threads
    with contextlib.ExitStack() as undo:
        scope = scope_of(file, state, disk)
        record = NodeRecord(state, name, scope.file, disk)
        undo.callback(record.leave, clean=False)
        latch_writer = LatchWriter(state, name, scope, disk, threads)
        unclean = record.latch()
        latches = latch_writer.find(station, unclean)
        was_unclean = outputs_unconfirmed(state, name, disk) or (
            unclean is None and latch_writer.found_unfinished_run  # another file ran since
        )
        owed_outputs = OwedOutputs(state, name, scope.file, disk, threads)
        owed = owed_outputs.read(station, was_unclean=was_unclean)
        if any(each.may_be_on for each in owed):
            undo.callback(switch_off, station, name, owed, owed_outputs.names, platform)
        core = NodeCore(station, name, threads.now(), platform.random_bits(61) + 1, latches)
        undo.callback(platform.close_bus)
        mailbox, network = platform.open_bus(station, name, len(core.groups))
        links = Links(core, platform)
        undo.callback(links.close)
        links.open_all()
        dispatcher = Dispatcher(threads, mailbox)

        def wake() -> None:
            node.wake()

        names = Names(owed_outputs.names, wake)
        view = NodeView(threads.now, core.span, lambda: core.until, wake)
        devices = Devices(name, view, OwnerRunner(platform, dispatcher), names, owed)
        core.watch_outputs(devices.may_be_on)
        owed_outputs.write(devices.owed(station), names.answers)
        if not owed:
            undo.callback(owed_outputs.remove)
        install(state, name, station, None if resumed else file, disk)
        latch_writer.enter(station, latches)
        undo.callback(latch_writer.leave, StopCause.INTERNAL, core)
        record.enter(network.address)
        undo.pop_all()
    actors = RunningActors(core, dispatcher, platform.log_writer, links, devices)
    membership = Membership(core, network, platform)
    installer = Installer(core, state, file, latch_writer, membership, platform)
    parts = Parts(
        platform=platform,
        dispatcher=dispatcher,
        network=network,
        membership=membership,
        links=links,
        names=names,
        devices=devices,
        actors=actors,
        requests=RequestHandler(actors, installer, platform.simulated, chaos=chaos),
        record=record,
        latches=latch_writer,
        owed=owed_outputs,
        was_unclean=was_unclean,
    )
    node = Node(core, parts)
    return node


def start_node(node: Node, alive: Callable[[], None] = lambda: None) -> None:
    """Start the node's threads. `alive` is called about once a lease, while it takes its turns."""
    platform = node.parts.platform
    dispatcher = node.parts.dispatcher
    platform.log_writer.is_node_busy = lambda: not dispatcher.is_asleep
    platform.log_writer.start()
    node.turned_at = platform.threads.now()
    dispatcher.add(node)
    dispatcher.start()
    # This one exists from the start, since there may be no more threads to be had at the end.
    platform.threads.start("stop", functools.partial(shut_down, node))
    platform.threads.start("watch", functools.partial(watch, node, alive))
