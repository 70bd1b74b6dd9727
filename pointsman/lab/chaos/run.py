"""`pointsman chaos`: one campaign for each group of points, which all add to one tally."""

import contextlib
import hashlib
import tempfile
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from actors.messages import point_of
from pointsman.errors import OperationError
from pointsman.lab.chaos.clock import Interrupted
from pointsman.lab.chaos.layout import BUILT_IN, lay_out
from pointsman.lab.chaos.live import LiveRig, live_rig
from pointsman.lab.chaos.outcome import ChaosRun, Options, Round
from pointsman.lab.chaos.rounds import group_points, share_faults
from pointsman.lab.testbed.aim import CRASH, HANG, matching_actors, matching_kinds
from pointsman.lab.testbed.campaign import Campaign
from pointsman.lab.testbed.recording import Recording
from pointsman.terminal.progress import progress
from supervisor.config.loading import load
from transport import clock
from transport.durations import SECOND

_LOG_LINES = 60
_MOST_WARNINGS = 12


class _Group(NamedTuple):
    points: Sequence[str]
    victims: Sequence[str]
    kinds: Sequence[str]
    """The kinds of fault to inject. It is empty if the run may draw any."""


def run_chaos(
    options: Options, is_interrupted: Callable[[], bool], *, with_timeline: bool = False
) -> ChaosRun:
    path = options.config or BUILT_IN
    station = load(path)
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    started = datetime.now().astimezone().isoformat(timespec="seconds")
    run = ChaosRun(options, station, digest, started, Recording(clock.now()))
    try:
        _Rounds(run, is_interrupted, with_timeline=with_timeline).play()
    except Interrupted:
        run.shortfall = f"interrupted after {run.tally.total} of {options.faults} faults"
    except OperationError as error:
        run.shortfall = str(error)
    if run.tally.violation is None and run.shortfall is None and run.tally.total < options.faults:
        done = f"only {run.tally.total} of {options.faults} faults"
        run.shortfall = f"{done} could be injected. Allow more kinds"
    run.seconds = (clock.now() - run.recording.began) / SECOND
    return run


class _Rounds:
    def __init__(
        self, run: ChaosRun, is_interrupted: Callable[[], bool], *, with_timeline: bool
    ) -> None:
        self._run = run
        self._is_interrupted = is_interrupted
        self._with_timeline = with_timeline

    def play(self) -> None:
        options = self._run.options
        groups = self._groups()
        weights = [len(each.victims or each.points) for each in groups]
        due = 0
        with progress(f"faults, seed {options.seed}", options.faults) as advance:
            for group, share in zip(groups, share_faults(options.faults, weights), strict=True):
                due += share
                if self._run.tally.total < due and self._run.tally.violation is None:
                    self._play_round(group, due, advance)

    def _groups(self) -> list[_Group]:
        """Return the groups in which one of the wanted kinds of fault can be injected."""
        station = self._run.station
        options = self._run.options
        victims = matching_actors(station, options.actors)
        groups = [
            _Group(
                points,
                [actor for actor in victims if point_of(actor) in points],
                self._kinds_of(points) if options.only else (CRASH, HANG) if victims else (),
            )
            for points in group_points(station, set(map(point_of, victims)), options.seed)
        ]
        if not options.only:
            return groups
        wanted = matching_kinds((kind for each in groups for kind in each.kinds), options.only)
        groups = [each._replace(kinds=[k for k in wanted if k in each.kinds]) for each in groups]
        return [each for each in groups if each.kinds]

    def _kinds_of(self, points: Sequence[str]) -> list[str]:
        with self._rig(points) as rig:
            return list(Campaign(rig, seed=0).kinds)

    @contextlib.contextmanager
    def _rig(self, points: Sequence[str]) -> Iterator[LiveRig]:
        if self._is_interrupted():
            raise Interrupted
        with tempfile.TemporaryDirectory(prefix="pointsman-") as folder:
            layout = lay_out(self._run.station, Path(folder), points)
            with live_rig(layout, Path(folder), self._is_interrupted) as rig:
                yield rig

    def _play_round(self, group: _Group, due: int, advance: Callable[[int], None]) -> None:
        run = self._run
        seed = run.options.seed + len(run.rounds)
        with self._rig(group.points) as rig:
            began = rig.timeline.now
            commands = run.tally.commands
            if self._with_timeline:
                rig.record_into(run.recording)
            if group.kinds:
                campaign = Campaign(
                    rig, seed, [1], group.kinds, group.victims, evenly=True, tally=run.tally
                )
            else:
                campaign = Campaign(rig, seed, opens_with_actors=True, tally=run.tally)
            try:
                campaign.run(due, advance)
            finally:
                run.tally.violation = run.tally.violation or rig.verdict()
                if run.tally.commands > commands or run.tally.violation is not None:
                    run.rounds.append(Round(list(rig.station.points), began, rig.timeline.now))
                run.stalls.add(rig.stalls)
                if run.tally.violation is not None:
                    self._keep_log(rig, run.tally.violation.point)

    def _keep_log(self, rig: LiveRig, point: str) -> None:
        """Keep the nodes' log and warnings for the report.

        Of too many warnings, keep the first that name the point.
        """
        warnings = [line for line in rig.episode_log() if " WARNING " in line or " ERROR " in line]
        own = [line for line in warnings if any(f" {point}{end}" in line for end in " :/")]
        kept = warnings if len(warnings) <= _MOST_WARNINGS else own or warnings
        self._run.warnings = kept[:_MOST_WARNINGS]
        self._run.log = rig.log.tail(_LOG_LINES).splitlines()
