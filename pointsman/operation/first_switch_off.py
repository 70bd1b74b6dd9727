"""What `pointsman run` does before it reads its station file."""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from supervisor.node.live_platform import LivePlatform
from supervisor.node.start import switch_off_recorded
from supervisor.storage.folder import StateError
from supervisor.storage.output_record import recorded_nodes


def switch_off_first(state: Path, node: str | None, *, is_alone: bool) -> None:
    """Switch off what the last run of this node, or of any node, may have left on (S3).

    A node that is started alone, and has never run here, may be another one under a new name.
    """
    if is_alone and node not in [each.stem for each in state.glob("config/*.json")]:
        node = None
    platform = LivePlatform(state)

    def switch_off(name: str) -> None:
        with contextlib.suppress(StateError):  # the start itself is going to say the same
            switch_off_recorded(state, name, platform)

    if nodes := [name for name in recorded_nodes(state) if node in (None, name)]:
        platform.log_writer.start()
        try:
            with ThreadPoolExecutor(len(nodes)) as pool:
                list(pool.map(switch_off, nodes))
        finally:
            platform.log_writer.stop()
