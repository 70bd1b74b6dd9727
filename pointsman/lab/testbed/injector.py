"""The kinds of fault that a campaign can draw, and how each chooses its target and its length."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeVar

from actors.drivers.modbus.pdu import ExceptionCode
from actors.drivers.sim.blades import FieldFault
from actors.messages import Detection, point_of
from pointsman.lab.testbed.aim import CRASH, HANG
from pointsman.lab.testbed.medium import AnyImpairment
from pointsman.lab.testbed.module_faults import Glitch
from pointsman.lab.testbed.operating_voltage import CYCLE
from pointsman.lab.testbed.operations import DamagedFile, start_damaged, stop_node
from pointsman.lab.testbed.recording import EventTopic, RecordedEvent
from pointsman.lab.testbed.rig import Rig
from pointsman.lab.testbed.signaller import Ending
from pointsman.lab.testbed.traffic import Traffic
from supervisor.config.model import StationConfig
from transport.durations import MS
from transport.sci.telegrams import Side

_REFUSALS = (ExceptionCode.FAILURE, ExceptionCode.BUSY, ExceptionCode.ADDRESS)

Form = TypeVar("Form", bound=StrEnum)

Kinds = dict[str, Callable[[], bool]]
"""The kinds of fault by name. Each function injects one, or returns False if it cannot just now."""


@dataclass(slots=True)
class _Choice:
    """What has been chosen so far for the fault that is being injected."""

    kind: str = ""
    actors: Sequence[str] = ()
    target: str = "the station"
    detail: str = ""


class Injector:
    def __init__(self, rig: Rig, traffic: Traffic, victims: Sequence[str], *, evenly: bool) -> None:
        """Draw from the random numbers of `traffic`, and count in its tally."""
        station = rig.station
        self.rig = rig
        self.tally = traffic.tally
        self._traffic = traffic
        self._random = traffic.random
        self._points = list(station.points)
        self._nodes = list(station.nodes)
        placement = {a: node for p in station.points.values() for a, node in p.placement.items()}
        self._actors = list(victims or placement)
        self._victims = {*victims, *map(point_of, victims)}
        self._victims |= {f"node {placement[actor]}" for actor in victims}
        self._evenly = evenly
        self._choice = _Choice()
        self._pairs = [(p.node, other) for p in station.points.values() for other in p.remote_nodes]
        self._keeping_links = [name for name, p in station.points.items() if p.baseline.keeps_link]
        self.unpowered: set[str] = set()
        """The points whose supply a fault has switched off."""
        self.over_at = 0
        """When the last of the faults that end by themselves is over."""
        self.kinds = self._possible_kinds()

    def _possible_kinds(self) -> Kinds:
        rig = self.rig
        kinds: Kinds = {
            CRASH: lambda: rig.kill(self._actor()),
            HANG: lambda: rig.kill(self._actor(), hang=True),
            "node killed": lambda: rig.kill_node(self.node()),
            "node frozen": lambda: rig.freeze(self.node(), self._duration()),
            "link dropped": self._drop_link,
            "field fault": self._field_fault,
            "module silent": lambda: rig.silence(self._machine(), silent=True),
            "reset": lambda: rig.reset(self.aim_at(self._points)),
            "supply switched": self._switch_supply,
            "node stopped": lambda: stop_node(rig, self.node()),
            "damaged start": lambda: start_damaged(rig, self.node(), self._form([*DamagedFile])),
        }
        if rig.modules.modules:
            modules = rig.modules
            chance = self._random
            kinds |= {
                "node hangs": lambda: rig.stall(self.node(), self._duration()),
                "owner crashes": lambda: rig.kill_owner(self._machine()),
                "owner hangs": lambda: rig.kill_owner(self._machine(), hang=True),
                "module slow": self._slow_module,
                "module lags": lambda: modules.lag(self._on_modbus(), self._share(0.02, 0.2)),
                "module glitch": lambda: modules.glitch(self._on_modbus(), self._form([*Glitch])),
                "module restarts": self._restart,
                "replies lost": lambda: modules.lose_replies(self._on_modbus(), self.long_time()),
                "writes refused": lambda: modules.refuse_writes(
                    self._on_modbus(), self.long_time(), chance.choice(_REFUSALS)
                ),
                "apply": lambda: self._apply(rig.versions.edited(chance)),
                "rewiring": lambda: self._apply(rig.versions.rewired(chance)),
                "nodes change": lambda: self._apply(rig.versions.with_other_nodes(chance)),
                "rollback": lambda: self._apply(rig.versions.previous),
            }
        if rig.modules.measuring:
            kinds |= {
                "voltage dips": lambda: self._cut_voltage(0.02, 0.8),
                "voltage cycled": lambda: self._cut_voltage(1.2, 1.5),
                "module reads 0": self._restart_blank,
            }
        if self._pairs:
            kinds |= {
                "bus cut": functools.partial(self._partition, 2),
                "bus one-way": functools.partial(self._partition, 1),
                "bus delayed": self._delay,
            }
        for medium in rig.media.values():
            kinds |= {str(how): functools.partial(self._impair, how) for how in medium.kinds}
        if self._keeping_links:
            kinds |= {str(how): functools.partial(self._end_connection, how) for how in Ending}
        return kinds

    def inject(self, kind: str, actors: Sequence[str] = ()) -> bool:
        """Inject and count one fault, or return False if that cannot be done just now.

        A crash or a hang hits one of `actors`, if any are given.
        """
        at = self.rig.timeline.now
        self._choice = _Choice(kind, actors)
        touches = {name: monitor.touches for name, monitor in self.rig.monitors.items()}
        if not self.kinds[kind]():
            return False
        target = self._choice.target
        points = tuple(
            name
            for name, monitor in self.rig.monitors.items()
            if monitor.touches > touches[name] or name in (target, point_of(target))
        )
        self._count(RecordedEvent(at, EventTopic.FAULT, target, kind, self._choice.detail, points))
        return True

    def aim_at(self, targets: Sequence[str]) -> str:
        """Choose the fault's target among `targets`, and prefer the victims."""
        if self._victims:
            near = [each for each in targets if each.partition("/")[0] in self._victims]
            targets = [each for each in targets if each in self._victims] or near or targets
        if self._evenly:
            hits = self.tally.targets[self._choice.kind]
            fewest = min(hits[each] for each in targets)
            targets = [each for each in targets if hits[each] == fewest]
        self._choice.target = self._random.choice(targets)
        return self._choice.target

    def node(self) -> str:
        return self.aim_at([f"node {node}" for node in self._nodes]).removeprefix("node ")

    def long_time(self) -> int:
        """Choose how long a lasting fault takes: from two leases to well beyond tmax and the
        watchdog.
        """
        lease = self.rig.lease
        return self._lasting(self._random.randint(2 * lease, 12 * lease))

    def _count(self, fault: RecordedEvent) -> None:
        tally = self.tally
        tally.faults[fault.value] += 1
        tally.targets[fault.value][fault.target] += 1
        if fault.detail:
            tally.details[fault.value][fault.detail] += 1
        tally.touched.update(fault.points)
        tally.last_faults.append(str(fault))
        self.rig.record_event(fault)

    def _form(self, forms: Sequence[Form]) -> Form:
        """Choose one form of the present kind of fault, and note it for the report."""
        form = self._random.choice(forms)
        self._choice.detail = str(form)
        return form

    def _duration(self) -> int:
        """Choose how long a fault lasts: less than a lease, about a lease, or beyond the watchdog's
        time.
        """
        lease = self.rig.lease
        longest = self._random.choice((1, 2, 4)) * lease
        return self._lasting(self._random.randint(lease // 10, longest))

    def _lasting(self, duration: int) -> int:
        """Return `duration`, and put the repair off until that has passed."""
        self.over_at = max(self.over_at, self.rig.timeline.now + duration)
        return duration

    def _actor(self) -> str:
        return self.aim_at(self._choice.actors or self._actors)

    def _machine(self) -> str:
        return self.aim_at(list(self.rig.field))

    def _on_modbus(self) -> str:
        return self.aim_at(self.rig.modules.wired)

    def _direction(self) -> list[str]:
        near = [pair for pair in self._pairs if any(f"node {n}" in self._victims for n in pair)]
        nodes = self._random.sample(self._random.choice(near or self._pairs), 2)
        self._choice.target = "node {} to {}".format(*nodes)
        return nodes

    def _partition(self, ways: int) -> bool:
        one, other = self._direction()
        duration = self._duration()
        keep = self._random.random() < 0.7
        for sender, receiver in [(one, other), (other, one)][:ways]:
            self.rig.partition(sender, receiver, duration, keep=keep)
        return True

    def _delay(self) -> bool:
        sender, receiver = self._direction()
        self.rig.delay(sender, receiver, self._random.randint(MS, self.rig.lease))
        return True

    def _impair(self, impairment: AnyImpairment) -> bool:
        media = self.rig.media
        point = self.aim_at([name for name in media if impairment in media[name].kinds])
        self.rig.impair(point, impairment)
        self._traffic.command(point)
        self._duration()
        return True

    def _share(self, least: float, most: float) -> int:
        """Return a random time between `least` and `most` times the lease."""
        return int(self.rig.lease * self._random.uniform(least, most))

    def _apply(self, version: StationConfig) -> bool:
        """Apply a version of the station. Now and then one node is left with the version before."""
        nodes = self._random.sample(self._nodes, len(self._nodes))
        if len(nodes) > 1 and self._random.random() < 0.15:
            nodes.pop()
        gap = self._share(0, 0.2) if self._random.random() < 0.5 else 0
        return version is not self.rig.versions.newest and self.rig.apply(version, nodes, gap)

    def _slow_module(self) -> bool:
        """Make a module slow.

        Half of the time it answers just within the timeout, and the contacts change meanwhile.
        """
        machine = self._on_modbus()
        is_hard = self._random.random() < 0.5
        self.rig.modules.slow_down(machine, self._share(*(0.4, 0.5) if is_hard else (0.02, 0.6)))
        if is_hard:
            self._traffic.pause(2 * self.rig.lease)
            self.rig.inject(machine, FieldFault.LOSE_DETECTION)
        return True

    def _cut_voltage(self, least: float, most: float) -> bool:
        """Cut the operating voltage for between `least` and `most` times the length of a supply
        cycle.
        """
        duration = self._lasting(int(CYCLE * self._random.uniform(least, most)))
        return self.rig.modules.cut_voltage(self.aim_at(self.rig.modules.measuring), duration)

    def _restart(self) -> bool:
        machine = self._on_modbus()
        comes_back_on = self._random.choice([None, *Side])
        return self.rig.modules.restart(machine, self._restart_time(machine), comes_back_on)

    def _restart_time(self, machine: str) -> int:
        """Choose how long a module takes to restart.

        Behind a gateway that stays up it takes over a lease, because a restart between two polls
        could not be noticed.
        """
        shortest = self.rig.lease * 3 // 2 if self.rig.modules.other_units(machine) else 0
        return self._lasting(max(shortest, self._duration()))

    def _restart_blank(self) -> bool:
        machine = self.aim_at(self.rig.modules.measuring)
        down_for = self._restart_time(machine)
        blank_for = self._random.randint(CYCLE // 20, CYCLE * 6 // 10)
        self._lasting(down_for + blank_for)
        return self.rig.modules.restart(machine, down_for, blank_for=blank_for)

    def _drop_link(self) -> bool:
        self.rig.drop_link(self.aim_at(self._points))
        return True

    def _end_connection(self, how: Ending) -> bool:
        point = self.aim_at(self._keeping_links)
        timeline = self.rig.timeline
        if done := self.rig.end_connection(point, how):
            timeline.at(timeline.now + self._duration(), self.rig.signallers[point].resume)
        return done

    def _field_fault(self) -> bool:
        machine = self._machine()
        fault = self._form([*FieldFault])
        if self.rig.field[machine].detection is Detection.ERROR:
            return False  # it must stand for long enough to be seen
        has_effect = fault is not FieldFault.CLEAR or bool(self.rig.field[machine].blades.faults)
        self.rig.inject(machine, fault)
        return has_effect

    def _switch_supply(self) -> bool:
        point = self.aim_at(self._points)
        if done := self.rig.supply(point, on=point in self.unpowered):
            self.unpowered ^= {point}
        return done
