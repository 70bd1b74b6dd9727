"""Answers the requests of tools."""

import itertools
import os
from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from actors.core import Note, Topic
from actors.drivers.sim.driver import SimulatedMachine
from actors.messages import NODE, SCI, Envelope, Poison, State, Wake, actor_name, point_of
from supervisor.node.backlog import Backlog
from supervisor.node.fallback_times import FallbackTimes
from supervisor.node.installer import Installer
from supervisor.node.requests import (
    PAGE,
    Done,
    Follow,
    Inject,
    Kill,
    KillOwner,
    Misbehave,
    NodeStatus,
    PointStatus,
    Refusal,
    Reply,
    Request,
    Reset,
    Slow,
    Stall,
    StandingFault,
    Stiffen,
    Supply,
    Survey,
)
from supervisor.node.running_actors import RunningActors
from supervisor.node.status import point_status
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.own_point import OwnPoint
from transport.durations import SECOND

RESET_ASKED = "reset asked for by "

_FAULTS = (Kill, KillOwner, Stall, Inject, Slow, Stiffen, Misbehave, Supply)


class RequestHandler:
    def __init__(
        self,
        actors: RunningActors,
        installer: Installer,
        simulated: Mapping[str, SimulatedMachine],
        *,
        chaos: bool,
        release: str | None,
    ) -> None:
        self.fallback_times = FallbackTimes(actors.core, actors.dispatcher.threads.now)
        self._release = release
        self._simulated = simulated
        self._installer = installer
        self._backlog = Backlog()
        if actors.core.station.maintenance.is_wanted:
            actors.log_writer.listeners.append(self._backlog.add)
        self._actors = actors
        self._core = actors.core
        self._chaos = chaos

    def answer(self, request: Request, now: int) -> Reply:
        if not self._chaos and isinstance(request, _FAULTS):
            return Refusal(f"node {self._core.name} does not allow faults: start it with --chaos")
        match request:
            case Survey():
                return self._survey(request)
            case Reset() | Supply():
                return self._command(request, now)
            case Kill():
                return self._kill(request, now)
            case KillOwner(machine, hang):
                found = self._actors.machines.poison(machine, Poison(hang))
                return Done() if found else Refusal(f"no owner of {machine} runs on a thread")
            case Stall():
                return Done()  # the node sees to it, once this answer has gone
            case Inject() | Slow() | Stiffen():
                return self._inject(request, now)
            case Misbehave():
                if (faults := self._actors.links.faults) is None:
                    return Refusal(f"the links of node {self._core.name} cannot misbehave")
                return faults.answer(request, now)
            case Follow():
                return replace(
                    self._backlog.page(request),
                    is_behind=self._actors.log_writer.is_behind,
                    is_loaded=self._actors.dispatcher.is_loaded,
                )
            case _:
                return self._installer.answer(request)

    def update(self, now: int) -> None:
        self._installer.update(now)

    def is_still(self, group: ActorGroup) -> bool:
        """Whether the point stands still, and its SCI actor has passed every report on."""
        sci = group.children[actor_name(group.point.name, SCI)]
        is_moving = self.status_of(group).moving is not None
        return not is_moving and (sci.name, sci.incarnation) not in self._actors.workload.mail

    def status_of(self, group: ActorGroup) -> PointStatus:
        link = self._actors.links.held(group.point.name)
        status = point_status(group, self._actors.snapshots, link, self._actors.machines.errors)
        if status.state is State.FALLBACK_MODE:
            status = replace(status, fallback_since=self.fallback_times.since(group.point.name))
        return (
            replace(status, faults=tuple(self._standing_faults(group))) if self._chaos else status
        )

    def _standing_faults(self, group: ActorGroup) -> Iterator[StandingFault]:
        if (faults := self._actors.links.faults) is not None:
            yield from faults.standing(group.point.name)
        for each in group.point.machines:
            if (machine := self._simulated_machine(each.actor)) is not None:
                for kind, value in machine.faults().items():
                    yield StandingFault(each.actor, kind, value)

    def _simulated_machine(self, actor: str) -> SimulatedMachine | None:
        """Return the machine if it is simulated here, and `apply` has not made it a real one."""
        group = self._core.groups.get(point_of(actor))
        config = None if group is None else group.point.machine(actor)
        if config is None or config.driver != "sim" or config.node != self._core.name:
            return None
        return self._simulated.get(actor)

    def _survey(self, survey: Survey) -> NodeStatus:
        groups = self._core.groups
        if survey.points is not None:
            names = [name for name in survey.points[:PAGE] if name in groups]
            more = False
        else:
            start = min(max(0, survey.start), len(groups))
            names = list(itertools.islice(groups, start, start + PAGE))
            more = start + PAGE < len(groups)
        return NodeStatus(
            os.getpid(),
            {name: self.status_of(groups[name]) for name in names},
            more,
            self._core.station.digest,
            self._chaos,
            self._unconfirmed(),
            self._backlog.trouble if self._core.station.maintenance.journal else None,
            self._release,
        )

    def _unconfirmed(self) -> dict[str, str]:
        """Return whose outputs should be off and are not known to be, each with the cause."""
        core = self._core
        found = self._actors.machines.unconfirmed()
        for node in sorted(core.unconfirmed_nodes):
            is_removed = node not in core.station.nodes  # `apply` has warned of one that is dead
            if core.peers[node].up == is_removed:
                found[f"node {node}"] = f"it has not told node {core.name} that its outputs are off"
        return dict(itertools.islice(found.items(), PAGE))

    def _command(self, request: Reset | Supply, now: int) -> Reply:
        own = self._core.groups.get(request.point)
        if not isinstance(own, OwnPoint):
            return Refusal(f"node {self._core.name} is not running the point {request.point}")
        self._core.group(request.point, now)
        if isinstance(request, Supply):
            own.switch_supply(request.on)
            return Done()
        asked = Note(Topic.STATE, f"{RESET_ASKED}{request.by or 'a tool that gave no name'}")
        self._actors.log_writer.note(request.point, asked)
        own.reset(now)
        if own.state is State.NO_OPERATING_VOLTAGE:
            return Refusal(f"{request.point} has no operating voltage, and boots when it returns")
        return Done()

    def _kill(self, kill: Kill, now: int) -> Reply:
        group = self._core.groups.get(point_of(kill.actor))
        child = None if group is None else group.children.get(kill.actor)
        if child is None:
            return Refusal(f"node {self._core.name} is not running the actor {kill.actor}")
        if child.is_leaving:
            return Refusal("the actor is making way for new data")
        if kill.actor not in self._actors.running:
            return Refusal(f"the actor is not running: {child.absence()}")
        self._actors.send(Envelope(NODE, kill.actor, 0, 0, 0, now, Poison(kill.hang)))
        return Done()

    def _inject(self, inject: Inject | Slow | Stiffen, now: int) -> Reply:
        if (machine := self._simulated_machine(inject.machine)) is None:
            return Refusal(f"{inject.machine} is not a simulated machine of this node")
        match inject:
            case Inject(fault=fault):
                words = str(fault)
                machine.inject(fault)
            case Slow(travel=travel):
                words = f"slow {travel / SECOND:g} s"
                machine.slow(travel)
            case Stiffen(growth=growth):
                words = f"stiffen {growth:g}"
                machine.stiffen(growth)
        self._actors.log_writer.note(inject.machine, Note(Topic.STATE, f"simulating: {words}"))
        self._actors.send(Envelope(NODE, inject.machine, 0, 0, 0, now, Wake()))
        return Done()
