"""Keeps a station's points moving, injects seeded faults, and has the points recover.

It goes in episodes: some commands and one or more faults in quick succession, time for the safe
state, the repair, one reset, and a throw that must succeed.
"""

import functools
import random
from collections import Counter
from collections.abc import Callable, Sequence
from enum import StrEnum
from typing import TypeVar

from actors.drivers.modbus.pdu import Refusal
from actors.drivers.sim.blades import FieldFault
from actors.messages import Detection, point_of
from pointsman.lab.testbed.aim import CRASH, HANG, actors_by_kind
from pointsman.lab.testbed.medium import AnyImpairment
from pointsman.lab.testbed.module_faults import Glitch
from pointsman.lab.testbed.operating_voltage import CYCLE
from pointsman.lab.testbed.operations import Damage, start_damaged, stop_node
from pointsman.lab.testbed.recording import Event, Topic
from pointsman.lab.testbed.rig import Rig
from pointsman.lab.testbed.signaller import Ending
from pointsman.lab.testbed.tally import NO_ALLOWANCE, SEVERAL, Tally
from supervisor.config.model import StationConfig
from transport.durations import MS, SECOND, micros
from transport.sci.telegrams import Position, Side

_FAULTS_PER_REPAIR = 6
_MOST_MISSES = 50
"""Episodes in a row without a fault that could be injected."""
_REFUSALS = (Refusal.FAILURE, Refusal.BUSY, Refusal.ADDRESS)
_START_PATIENCE = 30 * SECOND
_RECOVERY_PATIENCE = 8 * SECOND
"""Beyond the throw itself."""

Form = TypeVar("Form", bound=StrEnum)

Kinds = dict[str, Callable[[], bool]]
"""Each injects one fault, and returns False if that cannot be done just now."""


class Campaign:
    def __init__(
        self,
        rig: Rig,
        seed: int,
        sizes: Sequence[int] = (1, 1, 1, 2, 3, 4),
        only: Sequence[str] = (),
        victims: Sequence[str] = (),
        *,
        without: Sequence[str] = (),
        more_kinds: Callable[["Campaign"], Kinds] = lambda campaign: {},
        evenly: bool = False,
        opens_with_actors: bool = False,
        tally: Tally | None = None,
    ) -> None:
        """`sizes` are the numbers of faults that an episode may have, and `only` their kinds.

        The kinds in `without` are left out.
        Faults hit the actors in `victims`, or else their machines, points and nodes. `evenly`
        has a fault hit every target before it hits any again. With the `tally` of an earlier
        campaign, this one counts on from there, and does not repeat its opening.
        """
        self.rig = rig
        self.tally = tally or Tally()
        self._random = random.Random(seed)
        self._sizes = sizes
        station = rig.station
        self._points = list(station.points)
        self._nodes = list(station.nodes)
        placement = {a: node for p in station.points.values() for a, node in p.placement.items()}
        self._actors = list(victims or placement)
        self._victims = {*victims, *map(point_of, victims)}
        self._victims |= {f"node {placement[actor]}" for actor in victims}
        self._evenly = evenly
        self._kind = ""
        self._target = ""
        self._detail = ""
        self._opening = [
            (kind, actors)
            for actors in (actors_by_kind(station) if opens_with_actors else ())
            for kind in (CRASH, HANG)
        ][self.tally.total :]
        self._pairs = [(p.node, other) for p in station.points.values() for other in p.remote_nodes]
        self.limit = rig.monitors[self._points[0]].limit
        waits = (
            max(m.motion.start_delay, m.motion.dead_time) for m in rig.versions.newest.machines
        )
        self._travel = micros(max(m.settings.travel for m in station.machines) + max(waits))
        self._tmax = max(micros(point.tmax) for point in station.points.values())
        self._last: dict[str, Side] = dict.fromkeys(self._points, Side.LEFT)
        self._unpowered: set[str] = set()
        self._over_at = 0
        self._deck: list[str] = []
        self.kinds: Kinds = {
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
            "damaged start": lambda: start_damaged(rig, self.node(), self._form([*Damage])),
        }
        if rig.modules.modules:
            modules = rig.modules
            chance = self._random
            self.kinds |= {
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
            self.kinds |= {
                "voltage dips": lambda: self._cut_voltage(0.02, 0.8),
                "voltage cycled": lambda: self._cut_voltage(1.2, 1.5),
                "module reads 0": self._restart_blank,
            }
        if self._pairs:
            self.kinds |= {
                "bus cut": functools.partial(self._partition, 2),
                "bus one-way": functools.partial(self._partition, 1),
                "bus delayed": self._delay,
            }
        for medium in rig.media.values():
            self.kinds |= {str(how): functools.partial(self._impair, how) for how in medium.kinds}
        self._keeping_links = [name for name, p in station.points.items() if p.baseline.keeps_link]
        if self._keeping_links:
            self.kinds |= {str(how): functools.partial(self._end_connection, how) for how in Ending}
        self.kinds |= more_kinds(self)
        drawn = [kind for kind in only if kind in self.kinds] or [*self.kinds, "field fault"]
        self._drawn = [kind for kind in drawn if kind not in without]

    def narrow(self, count: int) -> None:
        """From now on it draws only so many kinds, which it chooses by chance."""
        self._drawn = self._random.sample(self._drawn, min(count, len(self._drawn)))

    def run(self, faults: int, progress: Callable[[int], None] = lambda done: None) -> Tally:
        """Go on until the tally has so many faults. It is true even if the run is broken off."""
        try:
            self._run(faults, progress)
        finally:
            for monitor in self.rig.monitors.values():
                self.tally.allowances.add(monitor.usage)
        return self.tally

    def _run(self, faults: int, progress: Callable[[int], None]) -> None:
        rig = self.rig
        tally = self.tally
        tally.last_faults = []
        for node in self._random.sample(self._nodes, len(self._nodes)):
            rig.start(node)
        self._prove(_START_PATIENCE)
        misses = 0
        while tally.violation is None and tally.total < faults and misses < _MOST_MISSES:
            before = tally.total
            size = 1 if self._opening else self._random.choice(self._sizes)
            tally.episodes += 1
            tally.last_faults = []
            rig.begin_episode(tally.episodes)
            trials = self._trials()
            self._episode(min(size, faults - before))
            if tally.total > before:
                tally.trials += self._trials() - trials
            misses = misses + 1 if tally.total == before else 0
            progress(tally.total)

    def _trials(self) -> Counter[str]:
        return sum((monitor.trials for monitor in self.rig.monitors.values()), Counter())

    def _episode(self, size: int) -> None:
        rig = self.rig
        chance = self._random
        began = self.rig.timeline.now
        for point in self._points:
            if chance.random() < 0.8:
                self._command(point)
        kinds = []
        self._pause(self._travel * 5 // 4)
        for count in range(size):
            if count and count % _FAULTS_PER_REPAIR == 0:
                self._repair_in_haste()
            self._stir()
            if self._strike():
                kinds.append(self._kind)
            self._pause(rig.lease // 2)
            self._stir()
        self._wait(max(self._over_at - rig.timeline.now, 0) + self.limit + 10 * MS)
        if chance.random() < 0.15:  # long enough for a timeout, or a point that leaves fallback
            self._wait(4 * self._travel)
        label = SEVERAL if len(kinds) > 1 else "".join(kinds)
        self._repair()
        self.tally.alone[label] += len(kinds) == 1
        if len(kinds) > 1:
            self.tally.faults[SEVERAL] += 1
            self.tally.together.update(kinds)
        for monitor in rig.monitors.values():  # a point that `apply` has removed is never reset
            if (took := monitor.time_to_safe_state(began)) is not None:
                self.tally.to_safe_state[label][-(-took // MS)] += 1
                if took > monitor.limit:
                    names = [*map(str, monitor.allowed_until_safe)] or [NO_ALLOWANCE]
                    worst = Counter(dict.fromkeys(names, -(-took // MS)))
                    self.tally.beyond_limit[label] |= worst
        for took in self._prove(_RECOVERY_PATIENCE):
            self.tally.to_recovery[label][-(-took // MS)] += 1

    def _strike(self) -> bool:
        if self._opening:
            self._kind = self._opening[0][0]
        else:
            if not self._deck:  # every kind comes up before any comes again
                self._deck = self._random.sample(self._drawn, len(self._drawn))
            self._kind = self._deck.pop()
        at = self.rig.timeline.now
        self._target = "the station"
        self._detail = ""
        touches = {name: monitor.touches for name, monitor in self.rig.monitors.items()}
        if not self.kinds[self._kind]():
            return False
        points = tuple(
            name
            for name, monitor in self.rig.monitors.items()
            if monitor.touches > touches[name] or name in (self._target, point_of(self._target))
        )
        self._count(Event(at, Topic.FAULT, self._target, self._kind, self._detail, points))
        del self._opening[:1]
        return True

    def _count(self, fault: Event) -> None:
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
        self._detail = str(form)
        return form

    def _repair_in_haste(self) -> None:
        """Or most faults of a long episode would strike points that are down already."""
        self._repair_nodes()
        for point in self._points:
            if self.rig.answers(self.rig.station.points[point].node):
                self._repair_field(point)
                self._reset(point)

    def _repair(self) -> None:
        for point in self._points:
            self._repair_field(point)
        self._repair_nodes()
        if down := [node for node in self.rig.nodes if node not in self.rig.running]:
            self.rig.bug(f"node {down[0]} does not start")
        self.rig.finish_apply(_RECOVERY_PATIENCE + self._tmax)
        # Delayed frames are still on their way, and a point must not come back by itself.
        self._wait(self.limit)

    def _repair_field(self, point: str) -> None:
        for machine in self.rig.station.points[point].machines:
            self.rig.modules.repair(machine.actor)
            self.rig.nudge(machine.actor)
            if self.rig.field[machine.actor].blades.faults:
                self.rig.inject(machine.actor, FieldFault.CLEAR)

    def _reset(self, point: str) -> None:
        if point in self._unpowered:
            self._unpowered.remove(point)
            self.rig.supply(point, on=True)
        self.rig.signallers[point].resume()
        self.rig.reset(point)

    def _repair_nodes(self) -> None:
        rig = self.rig
        for medium in rig.media.values():
            medium.impairments.clear()
        for sender, receiver in rig.pipes:
            rig.delay(sender, receiver, 0)
        for node in rig.nodes:
            if node not in rig.running:
                rig.start(node)

    def _prove(self, patience: int) -> list[int]:
        """S6. Returns how long each point that was reset took to be connected again."""
        rig = self.rig
        timeline = self.rig.timeline
        reset_at: dict[str, int] = {}
        for point in rig.versions.newest.points:
            monitor = rig.monitors[point]
            if monitor.disturbed and self.tally.violation is None:
                reset_at[point] = timeline.now
                self._reset(point)
            monitor.expect(timeline.now, patience + 2 * self._travel)
        waiting = dict.fromkeys(rig.versions.newest.points, -1)
        times = []

        def may_command(point: str) -> bool:
            monitor = rig.monitors[point]
            ready = monitor.connected and rig.signallers[point].core.position is not None
            return ready and monitor.connections != waiting[point]

        def has_news() -> bool:
            return any(may_command(each) or not rig.monitors[each].expecting for each in waiting)

        while waiting and self.tally.violation is None:
            for point in list(waiting):
                monitor = rig.monitors[point]
                if not monitor.expecting:
                    del waiting[point]
                elif may_command(point):
                    waiting[point] = monitor.connections
                    if point in reset_at:
                        times.append(timeline.now - reset_at.pop(point))
                        self._last[point] = (
                            Side.RIGHT if monitor.claim is Position.RIGHT else Side.LEFT
                        )
                    self._command(point)
                    is_silent = not rig.station.points[point].baseline.confirms_position
                    if is_silent and monitor.claim is Position(self._last[point]):
                        self._command(point)  # no telegram would show that it has obeyed
            self._wait(100 * MS if waiting else 0, has_news)
        return times

    def _wait(self, duration: int, done: Callable[[], bool] | None = None) -> None:
        self.rig.timeline.run(duration, done)
        self.tally.violation = self.tally.violation or self.rig.verdict()

    def _pause(self, longest: int) -> None:
        """Races need short gaps, so those come up more often."""
        self.rig.timeline.run(int(longest * self._random.random() ** 2))

    def _stir(self) -> None:
        chance = self._random
        point = chance.choice(self._points)
        roll = chance.random()
        if roll < 0.4:
            self._command(point, repeat=roll < 0.1)
            self._pause(self.rig.lease // 4)

    def _command(self, point: str, *, repeat: bool = False) -> None:
        side = self._last[point] if repeat else self._last[point].opposite
        if self.rig.signallers[point].move(side):
            self._last[point] = side
            self.tally.commands += 1

    def _duration(self) -> int:
        """Shorter than the lease, about as long, or longer than the watchdog."""
        lease = self.rig.lease
        longest = self._random.choice((1, 2, 4)) * lease
        return self._lasting(self._random.randint(lease // 10, longest))

    def long_time(self) -> int:
        """From two leases to well beyond tmax and the watchdog's time."""
        lease = self.rig.lease
        return self._lasting(self._random.randint(2 * lease, 12 * lease))

    def _lasting(self, duration: int) -> int:
        """Return `duration`, and put the repair off until that has passed."""
        self._over_at = max(self._over_at, self.rig.timeline.now + duration)
        return duration

    def aim_at(self, targets: Sequence[str]) -> str:
        if self._victims:
            near = [each for each in targets if each.partition("/")[0] in self._victims]
            targets = [each for each in targets if each in self._victims] or near or targets
        if self._evenly:
            hits = self.tally.targets[self._kind]
            fewest = min(hits[each] for each in targets)
            targets = [each for each in targets if hits[each] == fewest]
        self._target = self._random.choice(targets)
        return self._target

    def _actor(self) -> str:
        return self.aim_at(self._opening[0][1] if self._opening else self._actors)

    def _machine(self) -> str:
        return self.aim_at(list(self.rig.field))

    def _on_modbus(self) -> str:
        return self.aim_at(self.rig.modules.wired)

    def node(self) -> str:
        return self.aim_at([f"node {node}" for node in self._nodes]).removeprefix("node ")

    def _direction(self) -> list[str]:
        near = [pair for pair in self._pairs if any(f"node {n}" in self._victims for n in pair)]
        nodes = self._random.sample(self._random.choice(near or self._pairs), 2)
        self._target = "node {} to {}".format(*nodes)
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
        self._command(point)
        self._duration()
        return True

    def _share(self, least: float, most: float) -> int:
        return int(self.rig.lease * self._random.uniform(least, most))

    def _apply(self, version: StationConfig) -> bool:
        """Now and then it breaks off, and leaves a node with the version before."""
        nodes = self._random.sample(self._nodes, len(self._nodes))
        if len(nodes) > 1 and self._random.random() < 0.15:
            nodes.pop()
        gap = self._share(0, 0.2) if self._random.random() < 0.5 else 0
        return version is not self.rig.versions.newest and self.rig.apply(version, nodes, gap)

    def _slow_module(self) -> bool:
        """The hardest replies come just within the timeout, and hide a change of the contacts."""
        machine = self._on_modbus()
        is_hard = self._random.random() < 0.5
        self.rig.modules.slow_down(machine, self._share(*(0.4, 0.5) if is_hard else (0.02, 0.6)))
        if is_hard:
            self._pause(2 * self.rig.lease)
            self.rig.inject(machine, FieldFault.LOSE_DETECTION)
        return True

    def _cut_voltage(self, least: float, most: float) -> bool:
        """The times are shares of the time that makes a cycle of the supply."""
        duration = self._lasting(int(CYCLE * self._random.uniform(least, most)))
        return self.rig.modules.cut_voltage(self.aim_at(self.rig.modules.measuring), duration)

    def _restart(self) -> bool:
        machine = self._on_modbus()
        comes_back_on = self._random.choice([None, *Side])
        return self.rig.modules.restart(machine, self._restart_time(machine), comes_back_on)

    def _restart_time(self, machine: str) -> int:
        """Behind a gateway that stays up, a restart between two polls could not be noticed."""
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
        if done := self.rig.supply(point, on=point in self._unpowered):
            self._unpowered ^= {point}
        return done
