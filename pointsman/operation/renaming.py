"""Notices a station whose file was moved while it runs. Commands then look in the wrong place."""

import contextlib
import shlex
from pathlib import Path

from pointsman.operation.exclusion import is_in_use
from supervisor.storage.folder import StateError, chosen_folder
from supervisor.storage.installed import read_with_origin, running_here
from supervisor.storage.simulation import real_folder, simulated_folder


def advice_on_moved_file(config: Path, state: Path) -> str | None:
    """Say how to reach a running station that may be this file's, whose own file is gone.

    Commands never use that station by themselves, since a reset could then hit the wrong one.
    """
    if chosen_folder():
        return None
    with contextlib.suppress(OSError):
        if is_in_use(state):
            return None if config.exists() else _advice(config, state)
        for other in sorted(state.parent.iterdir()) if config.exists() else ():
            former = _former_path(config, other) or _former_path(config, simulated_folder(other))
            if former is not None:
                return _advice(former, other)
    return None


def _former_path(config: Path, state: Path) -> Path | None:
    """Return the lost file of the station on this folder, if it had this name or this folder."""
    with contextlib.suppress(OSError, StateError):  # another station's trouble is not ours
        for node in running_here(state):
            path = Path(read_with_origin(state, node).origin.station or config)
            is_alike = path.name == config.name or path.parent == config.resolve().parent
            if is_alike and not path.exists():
                return path
    return None


def _advice(former: Path, state: Path) -> str:
    return (
        f"a station is still running that was started as {former}, and that file is gone. "
        "If you have renamed the file or its folder, rename it back, or use the new name with "
        f"POINTSMAN_STATE_DIR={shlex.quote(str(real_folder(state)))}"
    )
