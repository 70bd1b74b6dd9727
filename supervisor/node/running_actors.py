"""A node's running actors: starts them, delivers their mail, and takes their outputs away."""

import threading

from actors.core import Lease, Note
from actors.messages import NODE, Envelope, Fault, Wake, Withdraw, point_of
from actors.runtime.actor import PointActor
from actors.runtime.dispatcher import Dispatcher
from actors.runtime.guard import Guard
from actors.runtime.machine_shell import MachineShell
from actors.runtime.sci_shell import SciShell
from actors.runtime.shell import Shell
from actors.sci import PdiCore
from supervisor.config.model import PointConfig
from supervisor.node.links import Links
from supervisor.node.log_writer import LogWriter
from supervisor.point_actors import guard_for
from supervisor.supervision.devices import Devices
from supervisor.supervision.effects import Retired
from supervisor.supervision.node_core import NodeCore
from transport import clock
from transport.bus.mailbox import Mailbox, MailboxFull
from transport.bus.packing import pack
from transport.link import Link


class RunningActor:
    """One incarnation of an actor, and the `Host` that it sees."""

    task: PointActor | None = None
    sci: SciShell | None = None

    def __init__(self, actors: "RunningActors", guard: Guard) -> None:
        self._actors, self._point = actors, point_of(guard.name)
        self.guard = guard
        self.retired = threading.Event()
        self.link: Link | None = None

    now = staticmethod(clock.now)

    def lease(self) -> Lease:
        return Lease(0, 0) if self.retired.is_set() else self._actors.core.lease(self._point)

    def post(self, envelope: Envelope) -> None:
        if not self.retired.is_set():
            self._actors.route(envelope)

    def note(self, note: Note) -> None:
        if not self.retired.is_set():
            self._actors.log_writer.note(self.guard.name, note, self.guard.boot)

    def wake(self) -> None:
        if self.task is not None:  # or else its first turn is yet to come
            self._actors.dispatcher.wake(self.task)

    def hold(self, point: PointConfig) -> Link:
        if self.link is None:
            self.link = self._actors.links.open(point, self.retired)
        return self.link

    def retire(self) -> None:
        self.retired.set()
        if isinstance(self.guard.core, PdiCore):
            self._actors.links.revoke(self._point)


class RunningActors:
    """Everything but `route`, `end_link` and `nudge` is for the node's own turns."""

    def __init__(
        self,
        core: NodeCore,
        dispatcher: Dispatcher,
        inbox: Mailbox,
        log_writer: LogWriter,
        links: Links,
        devices: Devices,
    ) -> None:
        self.links, self.devices = links, devices
        self.core, self.log_writer = core, log_writer
        self.dispatcher, self._inbox = dispatcher, inbox
        self.running: dict[str, RunningActor] = {}
        self.busy: dict[tuple[str, int], int] = {}

    def spawn(self, actor: str, incarnation: int) -> None:
        point = self.core.groups[point_of(actor)].point
        member = RunningActor(self, guard_for(point, actor, incarnation))
        member.task = PointActor(
            self._shell(member, point), self.dispatcher, self.busy, member.retired
        )
        self.running[actor] = member
        member.task.begin()

    def retire(self, actor: str, now: int, *, for_good: bool) -> None:
        self.dismiss(actor)
        if (machine := self.core.groups[point_of(actor)].point.machine(actor)) is None:
            self.core.retired(Retired(actor), now)
        else:
            self.devices.retire(machine, now, for_good=for_good)

    def dismiss(self, actor: str) -> None:
        if (member := self.running.pop(actor, None)) is not None:
            member.retire()
            member.sci = None  # the cycle would keep both
            self.busy.pop((actor, member.guard.incarnation), None)
            member.wake()

    def end_link(self, actor: str) -> None:
        if (member := self.running.get(actor)) is not None and (sci := member.sci) is not None:
            sci.end_link()
            member.wake()

    def route(self, envelope: Envelope) -> None:
        """Mail for an actor that is down is dropped: its point has fallen back."""
        member = self.running.get(envelope.receiver)
        if member is not None and member.task is not None:
            can_wait = envelope.sender == NODE and not isinstance(envelope.body, Wake | Withdraw)
            try:
                self.dispatcher.post(member.task, pack(envelope), can_wait=can_wait)
            except MailboxFull:
                fault = Fault(f"the mailbox of {envelope.receiver} is full")
                self._inbox.post(pack(member.guard.to_node(fault)))
        elif not self.core.is_local(envelope.receiver):
            self._inbox.post(pack(envelope))

    def nudge(self, actor: str) -> None:
        if (member := self.running.get(actor)) is not None:
            member.wake()

    def _shell(self, member: RunningActor, point: PointConfig) -> Shell:
        guard = member.guard
        if point.machine(guard.name) is not None:
            granted = self.devices.grant(guard.name, member.lease, member.wake, clock.now())
            return MachineShell(guard, member, *granted)
        if isinstance(guard.core, PdiCore):
            member.link = self.links.get(point)
            member.sci = SciShell(guard, member, lambda: member.hold(point))
            return member.sci
        return Shell(guard, member)
