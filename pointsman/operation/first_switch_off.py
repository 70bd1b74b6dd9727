"""Switches recorded outputs off at the start of `pointsman run`, before anything can fail."""

import contextlib
import logging
import time
from pathlib import Path

from pointsman.errors import OperationError
from pointsman.operation.exclusion import running_simulation
from supervisor.storage.folder import StateError
from supervisor.storage.output_record import outputs_unconfirmed, recorded_nodes

logger = logging.getLogger("pointsman")


def nodes_to_switch_off(state: Path, node: str | None, *, is_alone: bool = True) -> list[str]:
    """Return the nodes whose outputs to switch off when `node` starts. None stands for all.

    A node that is started alone, and has never run here, may be another one under a new name.
    """
    if is_alone and node not in [each.stem for each in state.glob("config/*.json")]:
        node = None
    return [name for name in recorded_nodes(state) if node in (None, name)]


def switch_off_first(state: Path, node: str | None, *, is_alone: bool) -> None:
    """Switch off what the last run of this node, or of any node, may have left on (S3)."""
    if not (nodes := nodes_to_switch_off(state, node, is_alone=is_alone)):
        return
    # These bring in a whole node, of which the launcher has no other need.
    from concurrent.futures import ThreadPoolExecutor

    from supervisor.node.live_platform import LivePlatform
    from supervisor.node.start import switch_off_recorded

    platform = LivePlatform(state)

    def switch_off(name: str) -> None:
        with contextlib.suppress(StateError):  # the start itself is going to say the same
            switch_off_recorded(state, name, platform)

    platform.log_writer.start()
    try:
        with ThreadPoolExecutor(len(nodes)) as pool:
            list(pool.map(switch_off, nodes))
    finally:
        platform.log_writer.stop()


def refuse_beside_simulation(config: Path, state: Path, node: str | None) -> None:
    """Raise if the simulation runs, but not before the real outputs are confirmed off (S3)."""
    has_warned = False
    while (folder := running_simulation(config)) is not None:
        problem = f"the station is being simulated, with the state folder {folder}"
        if not any(outputs_unconfirmed(state, each) for each in nodes_to_switch_off(state, node)):
            raise OperationError(f"{problem}. Stop `run --simulate` first")
        if not has_warned:
            remark = "Until that stops, this run only switches off what its last one left on"
            logger.warning("%s. %s", problem, remark)
            has_warned = True
        time.sleep(0.1)
        switch_off_first(state, node, is_alone=True)
