"""Resets several points. One that cannot be reset does not stop the others."""

import contextlib
import time
from collections.abc import Sequence
from typing import Any

from pointsman.errors import OperationError
from pointsman.operation.overview import describe_point
from pointsman.operation.remote import Remote, Unreachable, find_point
from supervisor.storage.folder import StateError

_BOOT_PATIENCE = 1.5


def reset_points(remote: Remote, names: Sequence[str]) -> dict[str, str | None]:
    """Return for each point why it was not reset, or None. A bad name resets nothing."""
    points = [find_point(remote.station, name) for name in dict.fromkeys(names)]
    refusals: dict[str, str | None] = {}
    silent: dict[str, str] = {}
    for point in points:
        refusals[point.name] = silent.get(point.node)
        if point.node in silent:  # asking again would cost seconds for each of its points
            continue
        try:
            remote.reset(point.name)
        except (OperationError, StateError) as error:
            refusals[point.name] = str(error)
            if isinstance(error, Unreachable):
                silent[point.node] = str(error)
    return refusals


def reset_failed(remote: Remote) -> dict[str, str | None]:
    """Reset the points in fallback. One whose state is unknown may be, so it counts as refused."""
    status = remote.status()["points"]
    failed = [name for name, point in status.items() if point["state"] == "FALLBACK_MODE"]
    unknown = {
        name: point["reason"] for name, point in status.items() if point["state"] == "UNKNOWN"
    }
    return reset_points(remote, failed) | unknown


def status_after_boot(remote: Remote, names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Return each point's status, once none is booting or that has taken too long."""
    give_up = time.monotonic() + _BOOT_PATIENCE
    found = {name: describe_point(remote.station, name, {}, ()) for name in names}
    with contextlib.suppress(Unreachable):  # no node answers, so the states are unknown
        while names:
            points = remote.status(names[0] if len(names) == 1 else None)["points"]
            found = {name: points[name] for name in names}
            is_booting = any(point["state"] == "BOOTING" for point in found.values())
            if not is_booting or time.monotonic() > give_up:
                break
            time.sleep(0.02)
    return found
