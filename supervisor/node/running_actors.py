"""A node's running actors: starts them, sends them their mail, and stops them."""

import contextlib
import functools
from typing import Any

import pykka

from actors.est import EstCore
from actors.messages import NODE, SCI, Envelope, Fault, Incarnation, actor_name, point_of
from actors.runtime.actor import NodeServices
from actors.runtime.dispatcher import Dispatcher, MailboxFull
from actors.runtime.est_actor import EstActor
from actors.runtime.guard import Guard
from actors.runtime.machine_actor import MachineActor
from actors.runtime.sci_actor import SciActor
from actors.runtime.snapshots import Snapshot
from actors.runtime.workload import Workload
from actors.sci import PdiCore
from supervisor.config.model import PointConfig
from supervisor.devices.machines import Machines
from supervisor.node.links import Links
from supervisor.node.log_writer import LogWriter
from supervisor.point_actors import guard_for
from supervisor.supervision.effects import OutputsOff
from supervisor.supervision.node_core import NodeCore
from supervisor.supervisor_actor import SupervisorActor
from transport.bus.packing import pack

NODE_ADDRESS = b"node"


class RunningActors:
    """`send` is for any thread, and the rest for the node's own turns."""

    def __init__(
        self,
        core: NodeCore,
        dispatcher: Dispatcher,
        log_writer: LogWriter,
        links: Links,
        machines: Machines,
    ) -> None:
        self.core = core
        self.dispatcher = dispatcher
        self.log_writer = log_writer
        self.links = links
        self.machines = machines
        self.running: dict[str, pykka.ActorRef[Any]] = {}
        self.waiting: dict[str, int] = {}
        """The actors that are to be started, in order, each with its incarnation."""
        self.workload = Workload()
        self.snapshots: dict[Incarnation, Snapshot] = {}
        note = log_writer.note if links.faults is None else links.faults.note
        self._services = NodeServices(
            dispatcher, core.lease, self.send, note, self.workload, self.snapshots
        )

    def start(self, actor: str) -> None:
        """Start the actor, if it is waiting for that."""
        if (incarnation := self.waiting.pop(actor, None)) is not None:
            point = self.core.groups[point_of(actor)].point
            self.running[actor] = self._start(guard_for(point, actor, incarnation), point)

    def retire(self, actor: str, now: int, *, is_final: bool) -> None:
        self.stop(actor)
        if (machine := self.core.groups[point_of(actor)].point.machine(actor)) is None:
            self.core.retired(OutputsOff(actor), now)
        else:
            self.machines.retire(machine, now, is_final=is_final)

    def stop(self, actor: str) -> None:
        self.waiting.pop(actor, None)
        if (reference := self.running.pop(actor, None)) is not None:
            reference.stop(block=False)
            if actor == actor_name(point_of(actor), SCI):
                self.links.revoke(point_of(actor))

    def send(self, envelope: Envelope) -> None:
        """Deliver an envelope. One for an actor that is down is dropped: its point has failed."""
        receiver = envelope.receiver
        if (reference := self.running.get(receiver)) is not None:
            try:
                reference.tell(envelope)
            except pykka.ActorDeadError:
                pass  # its crash is on the way to the node
            except MailboxFull:
                self._report_full(receiver, envelope.born)
        elif not self.core.is_local(receiver):
            self.workload.add_mail((envelope.sender, envelope.incarnation))
            self.dispatcher.post(NODE_ADDRESS, pack(envelope))

    def _report_full(self, actor: str, now: int) -> None:
        with contextlib.suppress(KeyError):  # `apply` has removed it meanwhile
            group = self.core.groups[point_of(actor)]
            incarnation = group.children[actor].incarnation
            fault = Fault(f"the mailbox of {actor} is full")
            self.send(Envelope(actor, NODE, incarnation, group.granted, 0, now, fault))

    def _start(self, guard: Guard, point: PointConfig) -> pykka.ActorRef[Any]:
        services = self._services
        if point.machine(guard.name) is not None:
            lease = functools.partial(self.core.lease, point.name)
            grant = self.machines.grant(guard.name, lease, self.dispatcher.threads.now())
            return MachineActor.start(guard, services, grant)
        if isinstance(guard.core, PdiCore):
            hold = self.links.hold(point)
            open_link = functools.partial(self.links.open, point, hold)
            return SciActor.start(guard, services, hold, open_link)
        kind = EstActor if isinstance(guard.core, EstCore) else SupervisorActor
        return kind.start(guard, services)
