"""Puts a node together on a platform, and starts it."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from actors.core import Topic
from actors.drivers.owner import NodeView
from actors.runtime.dispatcher import Dispatcher
from actors.runtime.hub_task import HubTask
from supervisor.config.errors import ConfigError, show
from supervisor.config.loading import load
from supervisor.config.model import StationConfig
from supervisor.config.reading import suggest
from supervisor.devices.lines import LineResolver
from supervisor.devices.machines import Machines
from supervisor.devices.switch_off import switch_off, switching_off
from supervisor.node.device_host import OwnerRunner
from supervisor.node.installer import Installer
from supervisor.node.latch_writer import LatchWriter
from supervisor.node.link_faults import MakeLinkFaults
from supervisor.node.links import Links
from supervisor.node.membership import Membership
from supervisor.node.node import Node, Parts
from supervisor.node.output_writer import OutputWriter
from supervisor.node.platform import Platform
from supervisor.node.request_handler import RequestHandler
from supervisor.node.running_actors import RunningActors
from supervisor.node.stop import reach_of, shut_down
from supervisor.node.watch import watch
from supervisor.release import own_release
from supervisor.storage.disk import Disk
from supervisor.storage.folder import StateError
from supervisor.storage.installed import install, installed_station, station_to_run
from supervisor.storage.latch import scope_of
from supervisor.storage.node_record import (
    AlreadyRunning,
    NodeRecord,
    first_release_crash,
    has_crashed,
    running_at,
)
from supervisor.storage.output_record import OutputRecord, outputs_unconfirmed
from supervisor.storage.simulation import simulation_of
from supervisor.supervision.latch import StopCause
from supervisor.supervision.node_core import NodeCore
from transport.durations import SECOND

_FIRST_TRY = 1 * SECOND
"""`prepare_node`, and then the running node, go on trying what is not confirmed by then."""


class NodeOptions(NamedTuple):
    name: str
    state: Path
    file: Path | None = None
    chaos: bool = False
    resumed: bool = False
    """It runs what was installed, so an edit of the file still counts as not applied."""


def switch_off_recorded(state: Path, name: str, platform: Platform) -> None:
    """Switch off what the node's last run may have left on. It comes first at every start (S3)."""
    record = OutputRecord(state, name, platform.disk)
    if not record.exists():
        return
    with contextlib.ExitStack() as stack:
        try:
            stack.callback(NodeRecord(state, name, disk=platform.disk).leave)
        except StateError as error:  # a folder that cannot be written is no reason to stop here
            if isinstance(error, AlreadyRunning) or running_at(state, name):
                return  # the outputs of a running node are its own
        recorded = record.read()
        left = switch_off(recorded.outputs, recorded.names, reach_of(platform), _FIRST_TRY)
        with contextlib.suppress(StateError):  # then they are switched off once more next time
            if not record.problems:
                record.write(replace(recorded, outputs=left))


def station_for(options: NodeOptions, disk: Disk) -> StationConfig:
    """Return what the node is to run: its file, or what `apply` has installed since."""
    name, state, file, _, resumed = options
    assert file is not None
    read = installed_station(state, name, file, disk) if resumed else None
    station = read or station_to_run(file, state, name, disk)
    # A removed node runs until it has confirmed its outputs off, and has told the others.
    is_owing = outputs_unconfirmed(state, name, disk) or has_crashed(state, name, disk)
    if name in station.nodes or is_owing:
        return station
    if name in load(file, disk.read, simulation_of(state)).nodes:
        raise ConfigError(f"`apply` has removed node {name}. Edit {file} to start it again")
    raise ConfigError(f"unknown node {show(name)}. {suggest(name, station.nodes)}")


def prepare_node(
    station: StationConfig,
    options: NodeOptions,
    platform: Platform,
    link_faults: MakeLinkFaults | None = None,
) -> Node:
    """Claim the state folder and the ports. An error here leaves the state as it was."""
    name, state, file, chaos, resumed = options
    disk = platform.disk
    threads = platform.threads
    platform.make_room(name, station)

    def wake() -> None:
        node.wake()

    with contextlib.ExitStack() as undo, contextlib.ExitStack() as meanwhile:
        scope = scope_of(file, state, disk)
        record = NodeRecord(state, name, scope.file, disk)
        undo.callback(record.leave)
        output_record = OutputRecord(state, name, disk)
        left = output_record.read()
        # S3: what follows may wait for a name server or the disk.
        meanwhile.enter_context(switching_off(left.outputs, left.names, reach_of(platform)))
        latch_writer = LatchWriter(state, name, scope, disk, threads)
        latches = latch_writer.find(station, first_release_crash(state, name, disk))
        core = NodeCore(station, name, threads.now(), platform.random_bits(61) + 1, latches)
        undo.callback(platform.close_bus)
        mailbox, network = platform.open_bus(station, name)
        links = Links(core, platform)
        undo.callback(links.close)
        if chaos and link_faults is not None:
            links.allow_faults(link_faults, wake)
        links.open_all()
        problems = output_record.take_over(station.nodes)
        recorded = output_record.read()
        problems += output_record.problems
        output_record.write(recorded)  # before `install` replaces what a lost one is made from
        install(state, name, station, None if resumed else file, disk)
        latch_writer.enter(station, latches)
        undo.callback(latch_writer.leave, StopCause.INTERNAL, core)
        output_record.add_nodes(station.nodes_serving(name))
        record.enter(network.address)
        undo.pop_all()

    dispatcher = Dispatcher(threads, mailbox)
    view = NodeView(threads.now, core.timing, core.turned_at, wake)
    resolver = LineResolver(recorded.names, wake)
    machines = Machines(name, view, OwnerRunner(platform, dispatcher), resolver, recorded.outputs)
    core.may_be_on = machines.may_be_on
    for other in sorted(station.nodes.keys() & recorded.nodes):
        core.await_confirmation(other)
    actors = RunningActors(core, dispatcher, platform.log_writer, links, machines)
    membership = Membership(core, network, platform)
    outputs = OutputWriter(output_record, machines, threads, wake)
    installer = Installer(core, state, file, latch_writer, outputs, membership, platform)
    parts = Parts(
        platform=platform,
        dispatcher=dispatcher,
        network=network,
        membership=membership,
        links=links,
        machines=machines,
        actors=actors,
        requests=RequestHandler(
            actors, installer, platform.simulated, chaos=chaos, release=own_release()
        ),
        record=record,
        latches=latch_writer,
        outputs=outputs,
    )
    node = Node(core, parts)
    for problem in problems:
        node.note(Topic.FAULT, problem)
    for other in sorted(set(recorded.nodes) - station.nodes.keys()):
        advice = "See that its motors stand still"
        node.note(Topic.FAULT, f"node {other} has left the station unconfirmed. {advice}")
    return node


def start_node(node: Node, alive: Callable[[], None] = lambda: None) -> None:
    """Start the node's threads. `alive` is called about once a lease, while it takes its turns."""
    platform = node.parts.platform
    dispatcher = node.parts.dispatcher
    platform.log_writer.is_node_busy = lambda: not dispatcher.is_asleep
    platform.log_writer.is_node_loaded = lambda: dispatcher.is_loaded
    platform.log_writer.start()
    dispatcher.add(node)
    dispatcher.add_hub(HubTask(node.parts.links.hub))
    dispatcher.start()
    # This one exists from the start, since there may be no more threads to be had at the end.
    platform.threads.start("stop", functools.partial(shut_down, node))
    platform.threads.start("watch", functools.partial(watch, node, alive))
