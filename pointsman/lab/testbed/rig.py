"""A station under test, live or simulated. Whatever is done to it, the monitors are told."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from actors.drivers.sim.blades import FieldFault
from actors.drivers.sim.settings import SimSettings
from actors.messages import Detection, point_of
from pointsman.lab.testbed.delays import Delay
from pointsman.lab.testbed.findings import TimedText
from pointsman.lab.testbed.machine import FieldMachine
from pointsman.lab.testbed.medium import AnyImpairment, Medium
from pointsman.lab.testbed.module_faults import ModuleFaults
from pointsman.lab.testbed.monitor import NEVER, Monitor, Violation
from pointsman.lab.testbed.node_states import NodeStates
from pointsman.lab.testbed.pipe import Pipe
from pointsman.lab.testbed.recording import EventTopic, RecordedEvent, Recording
from pointsman.lab.testbed.signaller import Ending, Signaller
from pointsman.lab.testbed.timeline import Timeline
from pointsman.lab.testbed.versions import Versions
from supervisor.config.model import StationConfig, digest_of
from supervisor.node import requests
from transport.durations import MS, micros
from transport.rasta.settings import RastaSettings

_HEARTBEATS_PER_LEASE = 10


class Answer(NamedTuple):
    reply: requests.Reply
    at: int
    """The earliest time at which the node can have acted on the request."""


class Rig(ABC):
    """Injects faults into a station.

    A method returns False if its fault cannot be injected just now, as into a dead node.
    """

    signallers: Mapping[str, Signaller]
    pipes: Mapping[tuple[str, str], Pipe[Any]]
    """The bus from each node to each other node."""

    def __init__(self, station: StationConfig, wired: StationConfig, timeline: Timeline) -> None:
        """Build the field and a monitor for each point.

        Every machine of `station` is a `sim` one. `wired` is the same, as the nodes run it.
        """
        self.station = station
        self.timeline = timeline
        self.versions = Versions(wired)
        self.lease = micros(station.supervision.lease)
        self.field: dict[str, FieldMachine] = {}
        self.monitors: dict[str, Monitor] = {}
        self._node_states = NodeStates()
        self._cut_off_machines: dict[str, list[str]] = {}
        self._failed_owners: dict[str, tuple[int, list[str]]] = {}
        """For each node, when a device's owner last failed, and the machines that it served."""
        self.media = {
            name: Medium(
                timeline, len(point.sci.channels), has_streams=point.sci.transport != "udp"
            )
            for name, point in station.points.items()
            if isinstance(point.sci, RastaSettings)
        }
        self.record_event: Callable[[RecordedEvent], None] = lambda _: None
        self._bug: Violation | None = None
        for name, point in station.points.items():
            settings: dict[str, SimSettings] = {m.actor: m.settings for m in point.machines}
            machines = [FieldMachine(*each, timeline) for each in settings.items()]
            driving = next(
                m for m, keys in zip(machines, point.machines, strict=True) if keys.drives
            )
            for machine, keys in zip(machines, wired.points[name].machines, strict=True):
                if keys.modbus_parts and not keys.drives:
                    machine.detect_for(driving)
            monitor = Monitor(
                wired.points[name], {m.name: m.detection for m in machines}, timeline.now
            )
            self.monitors[name] = monitor
            for machine in machines:
                self.field[machine.name] = machine
                machine.monitor = monitor
        self.modules = ModuleFaults(self.field, self.versions, timeline)

    def record_into(self, recording: Recording) -> None:
        self.record_event = recording.append
        for name, machine in self.field.items():
            machine.monitor.record = recording.add
            recording.add(self.timeline.now, EventTopic.MOTOR, name, "off")
            recording.add(self.timeline.now, EventTopic.DETECTION, name, machine.detection)

    def begin_episode(self, number: int) -> None:
        self._record(EventTopic.EPISODE, str(number))

    def _record(self, topic: EventTopic, value: str) -> None:
        self.record_event(RecordedEvent(self.timeline.now, topic, "", value))

    def verdict(self) -> Violation | None:
        for monitor in self.monitors.values():
            monitor.check(self.timeline.now)
        found = [each.violation for each in self.monitors.values() if each.violation]
        return self._bug or min(found, key=lambda violation: violation.at, default=None)

    @property
    def nodes(self) -> list[str]:
        """The nodes that should be running: all but those that `apply` has removed."""
        self._follow_exits()
        return [node for node in self.station.nodes if node not in self._node_states.departed]

    @property
    def running(self) -> set[str]:
        return self._node_states.running

    def start(self, node: str) -> None:
        """Start the node, and wait until it runs or has given up."""
        if self._start(node):
            if self._node_states.is_dead(node):
                self._restore(node)
            self._node_states.mark_running(node)
        elif node not in self.versions.newest.nodes:
            self._depart(node)

    def kill_node(self, node: str) -> bool:
        self._follow_exits()
        if node not in self.running:
            return False
        self.judge((node,), f"node {node} is killed", certain=True)
        self.mark_dead(node)
        return True

    def mark_dead(self, node: str) -> None:
        """Kill the node if it still runs, and take it for dead until its next start."""
        if node not in self._node_states.frozen:
            self._cut_off(node)
        self._node_states.mark_dead(node)
        self._kill_node(node)

    def freeze(self, node: str, duration: int) -> bool:
        if not self.answers(node):
            return False
        self._set_frozen(node, frozen=True)
        what = f"node {node} is frozen for {duration // MS} ms"
        self._hold_up((node,), what, duration)
        self._cut_off(node)
        until = self._node_states.frozen[node] = self.timeline.now + duration

        def thaw() -> None:
            if self._node_states.frozen.get(node) == until:
                del self._node_states.frozen[node]
                self._restore(node)
                self._set_frozen(node, frozen=False)

        self.timeline.at(until, thaw)
        return True

    def stall(self, node: str, duration: int) -> bool:
        """Hang the node's own thread for `duration`. Its actors and owners must do without it."""
        if not self.answers(node):
            return False
        what = f"the thread of node {node} hangs for {duration // MS} ms"
        delay = self._delay_of(node, duration)
        self._delay((node,), f"{what} soon", delay)  # live, it may begin before the answer
        since = self._request(node, requests.Stall(duration))
        self._end_delay(node, self.timeline.now + (0 if since is None else duration))
        if since is None:
            return False
        if self._outlasts_lease(duration):
            self.judge((node,), what, certain=True, since=since)
        failed_at, machines = self._failed_owners.get(node, (-NEVER, []))
        if since < failed_at + 2 * self.lease:  # nobody may be left to start its successor
            self._cut_off_outputs(node, machines)
        until = self._node_states.stalled[node] = self.timeline.now + duration

        def go_on() -> None:
            if self._node_states.stalled.get(node) == until:
                del self._node_states.stalled[node]
                self._restore_outputs(node)

        self.timeline.at(until, go_on)
        return True

    def apply(self, version: StationConfig, nodes: Sequence[str], gap: int) -> bool:
        """Install `version` on these nodes, one after the other. `finish_apply` does the rest."""
        if not all(map(self.answers, self.nodes)) or self._gives_up_a_stray(version):
            return False
        self.versions.begin(version)
        self._follow_versions()
        for node in [node for node in version.nodes if node in self._node_states.departed]:
            self._node_states.departed.remove(node)
            self._edit_to_start(node, version)
            self.start(node)
        for node in nodes:
            self._install(node, version)
            self.timeline.run(gap)
        return True

    def _gives_up_a_stray(self, version: StationConfig) -> bool:
        """True if `version` takes away or rewires a machine whose output has come on by itself.

        Its node takes that output to be off, and would let it go.
        """
        staying = [(each.actor, each.node, each.settings) for each in version.machines]
        return any(
            self.field[each.actor].monitor.machines[each.actor].motor.is_stray
            for each in self.versions.newest.machines
            if (each.actor, each.node, each.settings) not in staying
        )

    def finish_apply(self, patience: int) -> None:
        """Install the newest version on every node, and wait until each has changed over.

        All nodes must be running, and one that is removed must stop by itself.
        """
        give_up = self.timeline.now + patience
        version = self.versions.newest
        while len(self.versions.in_use) > 1:
            nodes = self.nodes
            is_done = all([self._install(node, version) for node in nodes])  # noqa: C419
            if is_done and set(nodes) == set(version.nodes):
                self.versions.settle()
                self._follow_versions()
            elif self.timeline.now > give_up:
                self.bug("apply never finished")
                return
            else:
                self.timeline.run(20 * MS)

    def bug(self, text: str) -> None:
        """Record a failure of the code under test that no safety rule describes."""
        found = Violation(
            "An invariant", "the station", self.timeline.now, text, self._recent_log()
        )
        self._bug = self._bug or found

    def partition(self, sender: str, receiver: str, duration: int, *, keep: bool = True) -> None:
        """Block the bus in one direction for `duration`.

        With `keep`, what is held up arrives afterwards.
        """
        what = f"nothing passes from node {sender} to {receiver} for {duration // MS} ms"
        self._hold_up((sender, receiver), what, duration)
        if not keep:
            self.judge((sender, receiver), "those frames are lost", certain=False)
        pipe = self.pipes[sender, receiver]
        pipe.block()
        self.timeline.at(self.timeline.now + duration, lambda: pipe.unblock(keep=keep))

    def delay(self, sender: str, receiver: str, delay: int) -> None:
        pair = (sender, receiver)
        pipe = self.pipes[pair]
        if pipe.delay:
            self._end_delay(pair, self.timeline.now + pipe.delay)
        if delay:
            what = f"frames from node {sender} to {receiver} take {delay // MS} ms"
            self._delay(pair, what, self._delay_of(pair, delay))
        pipe.delay = delay

    def kill(self, actor: str, *, hang: bool = False) -> bool:
        node = self.versions.places(actor)[-1]
        monitor = self.monitors[point_of(actor)]
        if node is None or not self.answers(node):
            return False
        monitor.disturb(f"{actor} is to {'hang' if hang else 'crash'}", self.timeline.now)
        since = self._request(node, requests.Kill(actor, hang))
        if since is not None and self.versions.is_fixed(actor):
            monitor.fail(f"{actor} has {'hung' if hang else 'crashed'}", self.timeline.now, since)
        return since is not None

    def kill_owner(self, machine: str, *, hang: bool = False) -> bool:
        node = self.versions.places(machine)[-1]
        if node is None or not self.answers(node):
            return False
        self.modules.judge(machine, "is to lose its owner", certain=False)
        if (since := self._request(node, requests.KillOwner(machine, hang))) is not None:
            what = f"has lost its owner to a {'hang' if hang else 'crash'}"
            self.modules.judge_lost_owner(machine, node, what, since)
            for name in self.modules.sharing(machine):
                self.field[name].monitor.expect_successor(name, self.timeline.now)
            failed_at, earlier = self._failed_owners.get(node, (-NEVER, []))
            recent = earlier if since < failed_at + 2 * self.lease else []
            self._failed_owners[node] = (
                self.timeline.now,
                [*recent, *self.modules.sharing(machine)],
            )
        return since is not None

    def inject(self, machine: str, fault: FieldFault) -> None:
        field = self.field[machine]
        versions = self.versions
        field.inject(fault)
        if field.detection is Detection.ERROR:
            is_seen = versions.is_fixed(machine) and versions.is_steady(point_of(machine))
            judge = field.monitor.fail if is_seen else field.monitor.disturb
            judge(f"{machine}: {fault}", self.timeline.now)
        self.notify_inputs(machine)

    def silence(self, machine: str, *, silent: bool) -> bool:
        changed = self.modules.silence(machine, silent=silent)
        self.notify_inputs(machine)
        return changed

    def drop_link(self, point: str) -> None:
        self.monitors[point].disturb("the interlocking drops the link", self.timeline.now)
        self.signallers[point].drop()

    def end_connection(self, point: str, how: Ending) -> bool:
        if self.signallers[point].core.position is None:
            return False
        self.monitors[point].disturb(str(how), self.timeline.now)
        self.signallers[point].end_connection(how)
        return True

    def impair(self, point: str, impairment: AnyImpairment) -> None:
        self.media[point].impairments.add(impairment)
        if self.media[point].may_break(impairment):
            self.monitors[point].disturb(f"the {impairment}", self.timeline.now)

    def reset(self, point: str) -> bool:
        return self._reboot(point, "reset", requests.Reset(point))

    def supply(self, point: str, *, on: bool) -> bool:
        return self._reboot(point, f"power {'on' if on else 'off'}", requests.Supply(point, on))

    def notify_inputs(self, machine: str) -> None:  # noqa: B027
        """Tell the machine's actor that its inputs have changed.

        A driver that polls does not need that.
        """

    @abstractmethod
    def write_file(self, node: str, text: str) -> None:
        """Put this station file on the node's host."""

    @abstractmethod
    def damage(self, node: str, what: str) -> Callable[[], None]:
        """Spoil the station file, or the records in a folder. Return what undoes that."""

    @abstractmethod
    def ask_to_stop(self, node: str) -> None: ...

    @abstractmethod
    def exit_code(self, node: str) -> int | None:
        """Return the exit code of the node's process, or None while it runs."""

    @abstractmethod
    def _start(self, node: str) -> bool:
        """Start the node's process, and return True if it has come up."""

    @abstractmethod
    def _kill_node(self, node: str) -> None: ...

    @abstractmethod
    def _set_frozen(self, node: str, *, frozen: bool) -> None: ...

    @abstractmethod
    def _ask(self, node: str, request: requests.Request) -> Answer | None:
        """Send a tool's request. Return None if it is refused, or gets no answer."""

    def _text_for(self, node: str, version: StationConfig) -> str:
        return version.text

    def _recent_log(self) -> tuple[TimedText, ...]:
        """Return what the nodes have logged lately."""
        return ()

    def _request(self, node: str, request: requests.Request) -> int | None:
        """Return the earliest time at which the request was carried out, or None if it was not."""
        answer = self._ask(node, request)
        return None if answer is None else answer.at

    def _install(self, node: str, version: StationConfig) -> bool:
        """Have the node take this version. Return True if its points have all changed over."""
        text = self._text_for(node, version)
        digest = digest_of(text)

        def reply_to(request: requests.Request) -> requests.Reply | None:
            answer = self._ask(node, request) if self.answers(node) else None
            return answer and answer.reply

        def runs_it() -> bool:
            shares = reply_to(requests.Survey(points=()))
            return isinstance(shares, requests.NodeStatus) and shares.digest == digest

        if not runs_it():
            stage = requests.Stage(0, zlib.compress(text.encode()), last=True)
            while isinstance(reply_to(stage), requests.Working):
                self.timeline.run(2 * MS)
        while isinstance(reply := reply_to(requests.Commit(digest)), requests.Working):
            if runs_it():
                return False
            self.timeline.run(2 * MS)
        return isinstance(reply, requests.Done)

    def _follow_exits(self) -> None:
        """Take note of the nodes that have exited.

        Only a node that `apply` has removed may end by itself.
        """
        for node in sorted(each for each in self.running if self.exit_code(each) is not None):
            has_failed = self.exit_code(node) and not self._has_met_a_full_disk(node)
            if has_failed or all(node in each.nodes for each in self.versions.in_use):
                self.bug(f"node {node} has ended by itself, with {self.exit_code(node)}")
            self.mark_dead(node)
            if node not in self.versions.newest.nodes:
                self._depart(node)
            else:  # it is wanted again, and was not told
                self._edit_to_start(node, self.versions.newest)

    def _edit_to_start(self, node: str, version: StationConfig) -> None:
        """Edit the file of a removed node, which would not start again otherwise."""
        self.write_file(node, self._text_for(node, version) + f"# {self.timeline.now}\n")

    def _has_met_a_full_disk(self, node: str) -> bool:
        """True if a write of the node's present process has failed."""
        return False

    def _depart(self, node: str) -> None:
        self._node_states.mark_departed(node)
        self._restore(node)

    def _reboot(self, point: str, what: str, request: requests.Request) -> bool:
        config = self.station.points[point]
        monitor = self.monitors[point]
        if not self.answers(config.node):
            return False
        monitor.reset(what, self.timeline.now)
        done = self._request(config.node, request) is not None
        monitor.reset(f"{what}: {'done' if done else 'refused'}", self.timeline.now)
        return done

    def answers(self, node: str) -> bool:
        """True if the node runs, and is neither frozen nor stalled."""
        self._follow_exits()
        return self._node_states.answers(node)

    def _follow_versions(self) -> None:
        versions = self.versions
        for name, point in self.station.points.items():
            monitor = self.monitors[name]
            monitor.counted = {m.actor for m in point.machines if all(versions.places(m.actor))}
            if not versions.is_steady(name):
                monitor.change(self.timeline.now)

    def _cut_off(self, node: str) -> None:
        machines = [name for name in self.field if node in self.versions.holders(name)]
        self._cut_off_outputs(node, machines)
        self._mute(node, mute=True)

    def _restore(self, node: str) -> None:
        self._restore_outputs(node)
        self._mute(node, mute=False)

    def _cut_off_outputs(self, node: str, machines: list[str]) -> None:
        self._cut_off_machines.setdefault(node, []).extend(machines)
        for name in machines:
            self.field[name].monitor.unreachable(name, True, self.timeline.now)

    def _restore_outputs(self, node: str) -> None:
        for name in self._cut_off_machines.pop(node, []):
            monitor = self.field[name].monitor
            monitor.unreachable(name, False, self.timeline.now)
            monitor.machines[name].taken_over(self.timeline.now)

    def _mute(self, node: str, *, mute: bool) -> None:
        for point in self.station.points.values():
            if point.node == node:
                self.monitors[point.name].mute(mute, self.timeline.now)

    def judge(
        self, nodes: tuple[str, ...], what: str, *, certain: bool, since: int | None = None
    ) -> None:
        """Tell the monitors of a fault of one node, or of the bus between two.

        With `certain`, the points that depend on it must fall back.
        """
        for name, monitor in self.monitors.items():
            hit = self._hits(name, nodes)
            if certain and all(hit):
                monitor.fail(what, self.timeline.now, since)
            elif certain and 0 < sum(hit) == len(self.versions.of_point(name)):
                monitor.interrupt(what, self.timeline.now, since)  # it is being added or removed
            elif any(hit):
                monitor.disturb(what, self.timeline.now)

    def _hold_up(self, nodes: tuple[str, ...], what: str, duration: int) -> None:
        """Tell the monitors that a node or a bus stands still.

        For less than a lease, that is only a delay.
        """
        now = self.timeline.now
        if self._outlasts_lease(duration):
            self.judge(nodes, what, certain=True)
        else:
            self._delay(nodes, what, self._delay_of((nodes, now), duration), now + duration)

    def _delay_of(self, cause: Hashable, time: int) -> Delay:
        """Return the delay for a node or bus that is held up for `time`.

        The last heartbeat before it is some time old, and so are the samples in that heartbeat.
        """
        parts = (part for each in self.versions.newest.machines for part in each.modbus_parts)
        poll = max((micros(part.settings.poll) for part in parts), default=0)
        return Delay(cause, time, self.lease // _HEARTBEATS_PER_LEASE + poll, is_on_bus=True)

    def _delay(self, nodes: tuple[str, ...], what: str, delay: Delay, until: int = NEVER) -> None:
        for name, monitor in self.monitors.items():
            if any(self._hits(name, nodes)):
                monitor.delay(what, delay, self.timeline.now, until)

    def _end_delay(self, cause: Hashable, at: int) -> None:
        for monitor in self.monitors.values():
            monitor.end_delay(cause, at)

    def _hits(self, name: str, nodes: tuple[str, ...]) -> list[bool]:
        """Return, for each version in use, whether the point depends on that node or bus."""
        return [
            (point := version.points.get(name)) is not None
            and set(nodes) <= set(point.placement.values())
            and (len(nodes) == 1 or point.node in nodes)
            for version in self.versions.in_use
        ]

    def _outlasts_lease(self, duration: int) -> bool:
        return duration > self.lease * 11 // 10  # clocks drift
