"""`pointsman move`: connect, throw the point, and leave."""

import contextlib
from typing import Any

from pointsman.errors import OperationError
from pointsman.interlocking.connection import Interlocking, side_of
from pointsman.operation.remote import Remote, find_point
from supervisor.storage.folder import StateError

_CONNECT_PATIENCE = 4.0


def move_once(
    remote: Remote, point: str, side: str, checksum: bytes | None = None
) -> dict[str, Any]:
    target = side_of(side)
    reason = None
    with Interlocking(find_point(remote.station, point), checksum=checksum) as interlocking:
        try:
            interlocking.wait_connected(_CONNECT_PATIENCE)
            interlocking.move(target)
        except OperationError as error:
            reason = str(error) + ("" if interlocking.connected else _explanation(remote, point))
        return {
            "point": point,
            "position": interlocking.position if reason else str(target),
            "degraded_position": interlocking.degraded_position,
            "able_to_move": interlocking.able_to_move,
            "reached": reason is None,
            "reason": reason,
            "simulated": remote.station.is_simulated,
        }


def _explanation(remote: Remote, point: str) -> str:
    """The link does not say why it is refused, but a node of ours does."""
    with contextlib.suppress(OperationError, StateError):
        found = remote.status(point)["points"][point]
        if found["connection"] == "ESTABLISHED":
            return ". Another interlocking is connected to it"
        if found["reason"]:
            return f". It is in {found['state']}: {found['reason']}"
        return ""
    return ". Is the station running?"
