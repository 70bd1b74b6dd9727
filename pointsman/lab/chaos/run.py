"""`pointsman chaos`."""

import contextlib
import sys
import tempfile
from pathlib import Path

from pointsman.lab.chaos.layout import MAX_MACHINES, lay_out
from pointsman.lab.chaos.live import live_rig
from pointsman.lab.testbed.campaign import Campaign, Tally
from pointsman.terminal.progress import progress


def run_chaos(config: Path | None, seed: int, faults: int) -> Tally:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pointsman-")))
        layout = lay_out(config, folder)
        if layout.left_out:
            limit = f"chaos takes {MAX_MACHINES} machines"
            sys.stderr.write(
                f"pointsman: {limit}, so the last {layout.left_out} points are left out\n"
            )
        rig = stack.enter_context(live_rig(layout, folder))
        advance = stack.enter_context(progress(f"faults, seed {seed}", faults))
        tally = Campaign(rig, seed).run(faults, advance)
        if tally.violation is not None:
            sys.stderr.write(f"The nodes' last words:\n{rig.log_tail(60)}\n")
        if rig.stalls:
            stalls = f"{rig.stalls} times, for {rig.stalled // 1000} ms in all"
            sys.stderr.write(f"pointsman: the host held the field up {stalls}: not counted\n")
        return tally
