"""Keeps a station's points moving, injects seeded faults, and has the points recover.

It goes in episodes: some commands and one or more faults in quick succession, time for the safe
state, the repair, one reset, and a throw that must succeed.
"""

import random
from collections import Counter
from collections.abc import Callable, Sequence

from actors.drivers.sim.blades import FieldFault
from pointsman.lab.testbed.aim import CRASH, HANG, actors_by_kind
from pointsman.lab.testbed.injector import Injector, Kinds
from pointsman.lab.testbed.rig import Rig
from pointsman.lab.testbed.tally import NO_ALLOWANCE, SEVERAL, Tally
from pointsman.lab.testbed.traffic import Traffic
from transport.durations import MS, SECOND, micros
from transport.sci.telegrams import Position, Side

_FAULTS_PER_REPAIR = 6
_MOST_MISSES = 50
"""Episodes in a row without a fault that could be injected."""
_START_PATIENCE = 30 * SECOND
_RECOVERY_PATIENCE = 8 * SECOND
"""How long a point may take to recover, on top of the throw itself."""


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
        more_kinds: Callable[[Injector], Kinds] = lambda injector: {},
        evenly: bool = False,
        opens_with_actors: bool = False,
        tally: Tally | None = None,
    ) -> None:
        """Prepare a campaign.

        `sizes` are the numbers of faults that an episode may have, and `only` their kinds.

        The kinds in `without` are left out. Faults hit the actors in `victims`, or else their
        machines, points and nodes. `evenly` has a fault hit every target before it hits any again.
        With the `tally` of an earlier campaign, this one counts on from there, and does not repeat
        its opening.
        """
        self.rig = rig
        self.tally = tally or Tally()
        self._random = random.Random(seed)
        self._sizes = sizes
        station = rig.station
        self._points = list(station.points)
        self._opening = [
            (kind, actors)
            for actors in (actors_by_kind(station) if opens_with_actors else ())
            for kind in (CRASH, HANG)
        ][self.tally.total :]
        self.limit = rig.monitors[self._points[0]].limit
        waits = (
            max(m.motion.start_delay, m.motion.dead_time) for m in rig.versions.newest.machines
        )
        self._travel = micros(max(m.settings.travel for m in station.machines) + max(waits))
        self._tmax = max(micros(point.tmax) for point in station.points.values())
        self._kinds_to_come: list[str] = []
        self._traffic = Traffic(rig, self._random, self.tally)
        self._injector = Injector(rig, self._traffic, victims, evenly=evenly)
        self._injector.kinds |= more_kinds(self._injector)
        self.kinds = list(self._injector.kinds)
        drawn = [kind for kind in only if kind in self.kinds] or [*self.kinds, "field fault"]
        self._drawn = [kind for kind in drawn if kind not in without]

    def narrow(self, count: int) -> None:
        """Draw from only `count` kinds of fault from now on, which are chosen by chance."""
        self._drawn = self._random.sample(self._drawn, min(count, len(self._drawn)))

    def run(self, faults: int, progress: Callable[[int], None] = lambda done: None) -> Tally:
        """Run episodes until the tally has `faults` faults.

        The tally stays correct if the run is broken off.
        """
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
        nodes = list(rig.station.nodes)
        for node in self._random.sample(nodes, len(nodes)):
            rig.start(node)
        self._require_recovery(_START_PATIENCE)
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
                self._traffic.command(point)
        kinds = []
        self._traffic.pause(self._travel * 5 // 4)
        for count in range(size):
            if count and count % _FAULTS_PER_REPAIR == 0:
                self._repair_without_waiting()
            self._traffic.maybe_command()
            if kind := self._inject_next():
                kinds.append(kind)
            self._traffic.pause(rig.lease // 2)
            self._traffic.maybe_command()
        self._wait(max(self._injector.over_at - rig.timeline.now, 0) + self.limit + 10 * MS)
        if chance.random() < 0.15:  # long enough for a timeout, or a point that leaves fallback
            self._wait(4 * self._travel)
        label = SEVERAL if len(kinds) > 1 else "".join(kinds)
        self._repair()
        if len(kinds) == 1:
            self.tally.alone[label] += 1
        if len(kinds) > 1:
            self.tally.faults[SEVERAL] += 1
            self.tally.together.update(kinds)
        for monitor in rig.monitors.values():  # a point that `apply` has removed is never reset
            if (took := monitor.time_to_safe_state(began)) is not None:
                self.tally.to_safe_state[label][-(-took // MS)] += 1
                if took > monitor.limit:
                    names = [*map(str, monitor.outage.allowances)] or [NO_ALLOWANCE]
                    worst = Counter(dict.fromkeys(names, -(-took // MS)))
                    self.tally.beyond_limit[label] |= worst
        for took in self._require_recovery(_RECOVERY_PATIENCE):
            self.tally.to_recovery[label][-(-took // MS)] += 1

    def _inject_next(self) -> str | None:
        """Inject the next fault. Return its kind, or None if it cannot be injected just now."""
        if self._opening:
            kind, actors = self._opening[0]
            if not self._injector.inject(kind, actors):
                return None
            del self._opening[0]
            return kind
        if not self._kinds_to_come:  # every kind comes up before any comes again
            self._kinds_to_come = self._random.sample(self._drawn, len(self._drawn))
        kind = self._kinds_to_come.pop()
        return kind if self._injector.inject(kind) else None

    def _repair_without_waiting(self) -> None:
        """Repair and reset the points in mid-episode.

        Otherwise most faults of a long episode would strike points that are down already.
        """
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
            self.rig.notify_inputs(machine.actor)
            if self.rig.field[machine.actor].blades.faults:
                self.rig.inject(machine.actor, FieldFault.CLEAR)

    def _reset(self, point: str) -> None:
        if point in self._injector.unpowered:
            self._injector.unpowered.remove(point)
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

    def _require_recovery(self, patience: int) -> list[int]:
        """Reset the disturbed points, and require every point to obey a command (S6).

        Return how long each point that was reset took to be connected again.
        """
        rig = self.rig
        timeline = self.rig.timeline
        reset_at: dict[str, int] = {}
        for point in rig.versions.newest.points:
            monitor = rig.monitors[point]
            if monitor.recovery.is_needed and self.tally.violation is None:
                reset_at[point] = timeline.now
                self._reset(point)
            monitor.expect(timeline.now, patience + 2 * self._travel)
        waiting = dict.fromkeys(rig.versions.newest.points, -1)
        times = []

        def may_command(point: str) -> bool:
            monitor = rig.monitors[point]
            ready = monitor.connected and rig.signallers[point].core.position is not None
            return ready and monitor.connections != waiting[point]

        def is_over(point: str) -> bool:
            return not rig.monitors[point].recovery.is_expected

        def has_news() -> bool:
            return any(may_command(each) or is_over(each) for each in waiting)

        while waiting and self.tally.violation is None:
            for point in list(waiting):
                monitor = rig.monitors[point]
                if is_over(point):
                    del waiting[point]
                elif may_command(point):
                    waiting[point] = monitor.connections
                    if point in reset_at:
                        times.append(timeline.now - reset_at.pop(point))
                        self._traffic.last_side[point] = (
                            Side.RIGHT if monitor.claim is Position.RIGHT else Side.LEFT
                        )
                    self._traffic.command(point)
                    is_silent = not rig.station.points[point].baseline.confirms_position
                    if is_silent and monitor.claim is Position(self._traffic.last_side[point]):
                        self._traffic.command(point)  # no telegram would show that it has obeyed
            self._wait(100 * MS if waiting else 0, has_news)
        return times

    def _wait(self, duration: int, done: Callable[[], bool] | None = None) -> None:
        self.rig.timeline.run(duration, done)
        self.tally.violation = self.tally.violation or self.rig.verdict()
