"""One run of a node in virtual time: `NodeCore` and its actors' shells, with no thread."""

import functools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from actors.core import Lease, Note
from actors.drivers.interface import Driver, DriverError
from actors.drivers.modbus.signals import Line
from actors.drivers.owner import NodeView, Owner
from actors.messages import NODE, SCI, Crashed, Envelope, Poison, Wake, actor_name, point_of
from actors.runtime.actor import describe
from actors.runtime.guard import Guard
from actors.runtime.machine_shell import MachineShell
from actors.runtime.sci_shell import SciShell
from actors.runtime.shell import Shell
from actors.sci import PdiCore
from pointsman.lab.simulation.modbus import Connection
from pointsman.lab.testbed.timeline import Alarm, Task, Timeline
from supervisor.config.model import MachineConfig, StationConfig
from supervisor.node.requests import Share
from supervisor.node.status import share_of
from supervisor.point_actors import guard_for
from supervisor.supervision.devices import Devices
from supervisor.supervision.effects import Dispatch, EndLink, Log, Retire, Retired, Spawn
from supervisor.supervision.node_core import NodeCore
from supervisor.supervision.outputs import Owed
from supervisor.supervision.peer_messages import Frame
from transport.durations import earliest
from transport.link import Link
from transport.names import Names


@dataclass
class Disk:
    """What outlasts a run of the node."""

    station: StationConfig
    owed: list[Owed] = field(default_factory=list)


class Surroundings(Protocol):
    station: StationConfig
    timeline: Timeline

    def open_driver(self, machine: str) -> Driver: ...

    def connection(self, line: Line) -> Connection: ...

    def open_link(self, point: str, wake: Task, owner: "Process") -> Link: ...

    def carry(self, sender: str, receiver: str, frame: Frame) -> bool: ...

    def log(self, source: str, note: Note) -> None: ...

    def bug(self, text: str) -> None:
        """An actor has raised, and no injected fault explains it."""


class Process:
    def __init__(
        self, name: str, world: Surroundings, disk: Disk, latch: str | None, drift: float
    ) -> None:
        self.name, self.world, self.disk = name, world, disk
        self._timeline = timeline = world.timeline
        self._rate, self._offset = 1 + drift, timeline.random.getrandbits(40)
        incarnation = timeline.random.getrandbits(61) + 1
        latches = dict.fromkeys(world.station.points, latch) if latch else {}
        self.core = core = NodeCore(disk.station, name, self.now(), incarnation, latches)
        self.actors: dict[str, Actor] = {}
        self.busy: dict[tuple[str, int], int] = {}
        self.running, self.is_up = True, False
        self.on_resume: list[Task] = []
        self._inbox: deque[Envelope] = deque()
        self._frames: deque[tuple[str, Frame]] = deque()
        self._alarm = Alarm(timeline, self._turn)
        self._stalled_until, self._recorded, self._is_woken = 0, 0, True
        self._owners: list[Owner] = []
        self._dialling: Connection | None = None
        view = NodeView(self.now, core.span, lambda: core.until, self._wake)
        self.devices = Devices(name, view, self, Names(), disk.owed)
        core.watch_outputs(self.devices.may_be_on)
        self._alarm.soon()

    def now(self) -> int:
        return self._offset + int(self._timeline.now * self._rate)

    def world_time(self, local: int) -> int:
        return int((local - self._offset) / self._rate) + 2

    def resume(self) -> None:
        self.running = True
        self._wake()
        for actor in self.actors.values():
            actor.alarm.soon()
        for owner in self._owners:
            owner.wake()
        while self.on_resume:
            self.on_resume.pop()()

    def die(self) -> None:
        self.running = False
        for actor in self.actors.values():
            actor.retire()
        self.devices.close()

    def stall(self, duration: int) -> None:
        self._stalled_until = self._timeline.now + duration
        self._watch_over()

    def install(self, station: StationConfig) -> None:
        self.disk.station = station
        self._wake()

    def arrive(self, sender: str, frame: Frame) -> None:
        self._frames.append((sender, frame))
        self._alarm.soon()

    def route(self, envelope: Envelope) -> None:
        if (actor := self.actors.get(envelope.receiver)) is not None:
            actor.mailbox.append(envelope)
            actor.alarm.soon()
        elif not self.core.is_local(envelope.receiver):
            self._inbox.append(envelope)
            self._alarm.soon()

    def tell(self, actor: str, body: Poison | Wake) -> bool:
        found = actor in self.actors and self.actors[actor].alive
        if found := found and not self.core.groups[point_of(actor)].is_leaving:
            self.route(Envelope(NODE, actor, 0, 0, 0, self.now(), body))
        return found

    def share(self, point: str) -> Share:
        guards = {name: actor.guard for name, actor in self.actors.items()}
        return share_of(self.core.groups[point], guards, None, self.devices.errors)

    def perform(self) -> None:
        now = self.now()
        while effects := self.core.effects(now):
            for effect in effects:
                match effect:
                    case Dispatch(node, frame):
                        if not self.world.carry(self.name, node, frame):
                            self.core.unreachable(node)
                    case Envelope():
                        self.route(effect)
                    case Log(source, note):
                        self.world.log(source, note)
                    case EndLink(actor) if actor in self.actors:
                        self.actors[actor].end_link()
                    case Retire(actor, for_good):
                        self._retire(actor, now, for_good=for_good)
                    case Spawn(actor, incarnation):
                        point = self.core.groups[point_of(actor)].point
                        self.actors[actor] = Actor(self, guard_for(point, actor, incarnation))
        self.watch()

    def watch(self) -> None:
        deadline = earliest(self.core.deadline(self.busy), self.devices.due)
        self._alarm.set(self.world_time(max(deadline or 0, self.now())))

    # What its devices see of it

    def start_owner(self, owner: Owner) -> None:
        def turn() -> None:
            if self.running and owner.is_stepping:
                owner.step()
                alarm.set(self.world_time(max(owner.due, self.now())))
                if owner.failure is not None and owner.poison is None:
                    self.world.bug(f"the owner of {owner.name} raised {owner.failure.text}")

        alarm, connection, self._dialling = Alarm(self._timeline, turn), self._dialling, None
        self._owners.append(owner)
        owner.wake = alarm.soon
        if connection is not None:
            connection.wake = alarm.soon
        alarm.soon()

    def close_owner(self, owner: Owner) -> None:
        self._owners.remove(owner)
        owner.close()
        owner.has_ended = True

    def run_inline(self, owner: Owner) -> None:
        owner.wake = owner.step

    def connection(self, line: Line) -> Connection:
        self._dialling = self.world.connection(line)
        return self._dialling

    def driver(self, machine: MachineConfig) -> Callable[[], Driver]:
        return functools.partial(self.world.open_driver, machine.actor)

    def note(self, source: str, note: Note, boot: int) -> None:
        self.world.log(source, note)

    def _turn(self) -> None:
        if not self.running:
            return
        if self._timeline.now < self._stalled_until:
            self._alarm.set(self._stalled_until)
            return
        now, core = self.now(), self.core
        if self._frames and (not self._inbox or self._timeline.random.random() < 0.5):
            core.received(*self._frames.popleft(), now)
        elif self._inbox:
            core.heard(self._inbox.popleft(), now)
        else:
            self._is_woken, self.is_up = False, True
            self._tend(now)
        self.perform()
        if self._inbox or self._frames or self._is_woken:
            self._alarm.set(self._timeline.now + 1)

    def _wake(self) -> None:
        self._is_woken = True
        self._alarm.soon()

    def _tend(self, now: int) -> None:
        core, devices = self.core, self.devices
        news = devices.tend(
            core.station, (actor for actor, _ in self.busy), now, core.unpaused_at(now)
        )
        core.hear_of_devices(news, devices.ageing, now)
        if devices.revision != self._recorded:
            self._recorded, self.disk.owed = devices.revision, devices.owed(core.station)
        core.tick(now, self.busy)
        if self.disk.station is not core.station:
            core.install(self.disk.station, now)
        core.hand_over(lambda group: self.share(group.point.name).moving is None, now)

    def _watch_over(self) -> None:
        """As the node's second thread does."""
        if self.running and self._timeline.now < self._stalled_until:
            for point in self.core.lapsed(self.now()):
                if (sci := self.actors.get(actor_name(point, SCI))) is not None:
                    sci.end_link()
            self._timeline.at(self._timeline.now + self.core.span // 50, self._watch_over)

    def _retire(self, name: str, now: int, *, for_good: bool) -> None:
        actor = self.actors.pop(name, None)
        if actor is not None:
            actor.retire()
            self.busy.pop((name, actor.guard.incarnation), None)
        if (machine := self.core.groups[point_of(name)].point.machine(name)) is None:
            self.core.retired(Retired(name), now)
        else:
            self.devices.retire(machine, now, for_good=for_good)


class Actor:
    """One incarnation, and the `Host` that its shell sees."""

    def __init__(self, process: Process, guard: Guard) -> None:
        self._process, self.guard = process, guard
        self._point = point_of(guard.name)
        self.now = process.now
        self.mailbox: deque[Envelope] = deque()
        self.alarm = Alarm(process.world.timeline, self._turn)
        self._link: Link | None = None
        self._started, self.alive = False, True
        if process.core.groups[self._point].point.machine(guard.name) is not None:
            granted = process.devices.grant(guard.name, self.lease, self.alarm.soon, self.now())
            self._shell: Shell = MachineShell(guard, self, *granted)
        elif isinstance(guard.core, PdiCore):
            self._shell = SciShell(guard, self, self._open_link)
        else:
            self._shell = Shell(guard, self)
        self.alarm.soon()

    def lease(self) -> Lease:
        return self._process.core.lease(self._point)

    def post(self, envelope: Envelope) -> None:
        self._process.route(envelope)

    def note(self, note: Note) -> None:
        self._process.world.log(self.guard.name, note)

    def retire(self) -> None:
        self.alive = False
        if self._link is not None:
            self._link.close()

    def end_link(self) -> None:
        if isinstance(self._shell, SciShell):
            self._shell.end_link()
            self.alarm.soon()

    def _open_link(self) -> Link:
        self._link = self._process.world.open_link(self._point, self.alarm.soon, self._process)
        return self._link

    def _turn(self) -> None:
        if not self.alive or not self._process.running:
            return
        envelope = self.mailbox.popleft() if self.mailbox and self._started else None
        if envelope is not None and isinstance(envelope.body, Poison):
            self._poisoned(envelope.born, hang=envelope.body.hang)
            return
        try:
            if self._started:
                self._shell.handle(envelope)
            else:
                self._started = True
                self._shell.start()
        except Exception as error:  # noqa: BLE001  # as the live actor does
            if not isinstance(error, DriverError):
                self._process.world.bug(f"{self.guard.name} raised {describe(error)}")
            self._crash(describe(error), self.now())
            return
        if self.mailbox:
            self.alarm.soon()
        elif (wake_at := self._shell.wake_at()) is not None:
            soonest = self._process.world.timeline.now + 1
            self.alarm.set(max(soonest, self._process.world_time(wake_at)))

    def _poisoned(self, since: int, *, hang: bool) -> None:
        if not hang:
            self._crash("killed on request", since)
            return
        self.alive = False
        key = (self.guard.name, self.guard.incarnation)
        self._process.busy[key] = since
        self._process.watch()

    def _crash(self, cause: str, since: int) -> None:
        self.alive = False
        self.post(self.guard.to_node(Crashed(f"{self.guard.name} crashed: {cause}", since)))
