"""`pointsman chaos`."""

import contextlib
import sys
import tempfile
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from pointsman.lab.chaos.layout import MAX_MACHINES, lay_out
from pointsman.lab.chaos.live import live_rig
from pointsman.lab.testbed.aim import CRASH, HANG, matching_actors, matching_kinds
from pointsman.lab.testbed.campaign import Campaign
from pointsman.lab.testbed.recording import Recording
from pointsman.lab.testbed.tally import Tally
from pointsman.terminal.progress import progress
from supervisor.config.model import StationConfig
from transport.durations import SECOND


class Run(NamedTuple):
    station: StationConfig
    seed: int
    tally: Tally
    recording: Recording
    started: str
    seconds: float
    limit: int
    """The monitor's limit for a safe state."""
    shortfall: str | None


def run_chaos(
    config: Path | None,
    seed: int,
    faults: int,
    only: Sequence[str] = (),
    actors: Sequence[str] = (),
    *,
    with_timeline: bool = False,
) -> Run:
    started = datetime.now().astimezone().isoformat(timespec="seconds")
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pointsman-")))
        layout = lay_out(config, folder)
        if layout.left_out:
            limit = f"chaos takes {MAX_MACHINES} machines"
            sys.stderr.write(
                f"pointsman: {limit}, so the last {layout.left_out} points are left out\n"
            )
        victims = matching_actors(layout.simulated, actors)
        rig = stack.enter_context(live_rig(layout, folder))
        recording = Recording(rig.timeline.now)
        if with_timeline:
            rig.record_into(recording)
        if only or victims:
            kinds = matching_kinds(Campaign(rig, seed).kinds, only or (CRASH, HANG))
            campaign = Campaign(rig, seed, [1], kinds, victims, evenly=True)
        else:
            campaign = Campaign(rig, seed, opens_with_actors=True)
        advance = stack.enter_context(progress(f"faults, seed {seed}", faults))
        tally = campaign.run(faults, advance)
        if tally.violation is not None:
            sys.stderr.write(f"The nodes' last words:\n{rig.log_tail(60)}\n")
        if rig.stalls:
            stalls = f"{rig.stalls} times, for {rig.stalled // 1000} ms in all"
            sys.stderr.write(f"pointsman: the host held the field up {stalls}: not counted\n")
        shortfall = None
        if tally.violation is None and tally.total < faults:
            shortfall = f"only {tally.total} of {faults} faults could be injected. Allow more kinds"
        seconds = (rig.timeline.now - recording.began) / SECOND
        return Run(rig.station, seed, tally, recording, started, seconds, campaign.limit, shortfall)
