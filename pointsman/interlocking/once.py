"""`pointsman move`: connect, throw the points, and leave."""

import contextlib
from collections.abc import Mapping
from typing import Any

from pointsman.errors import OperationError
from pointsman.interlocking.connection import Interlocking
from pointsman.interlocking.route import throw, unconnected
from pointsman.operation.remote import Remote
from supervisor.node.capacity import allow_descriptors
from supervisor.storage.folder import StateError
from transport.sci.telegrams import Side

_CONNECT_PATIENCE = 4.0


def move_once(
    remote: Remote, route: Mapping[str, Side], checksum: bytes | None = None
) -> dict[str, dict[str, Any]]:
    """Throw the route, and return each point's result.

    No point is commanded unless all are connected.
    """
    allow_descriptors(64 + 8 * len(route), f"{len(route)} points")
    with contextlib.ExitStack() as stack:
        links = {
            name: stack.enter_context(Interlocking(remote.station.points[name], checksum=checksum))
            for name in route
        }
        absent = unconnected(links, _CONNECT_PATIENCE)
        failures = absent or throw(links, route)
        cut_off = [name for name in failures if not links[name].connected]
        status = _status(remote, cut_off)
        reasons = dict(failures)
        for name in cut_off:
            reasons[name] += _explanation(status.get(name))
        if absent:
            why = f"was not commanded, as {next(iter(absent))} has no connection"
            reasons = {name: reasons.get(name, f"{name} {why}") for name in route}
        return {
            name: {
                "point": name,
                "position": link.position if name in reasons else str(route[name]),
                "degraded_position": link.degraded_position,
                "able_to_move": link.able_to_move,
                "reached": name not in reasons,
                "reason": reasons.get(name),
                "simulated": remote.station.is_simulated,
            }
            for name, link in links.items()
        }


def _status(remote: Remote, names: list[str]) -> Mapping[str, Any]:
    with contextlib.suppress(OperationError, StateError):
        if names:
            return dict(remote.status(names[0] if len(names) == 1 else None)["points"])
    return {}


def _explanation(found: Mapping[str, Any] | None) -> str:
    """Return a sentence on why a point has no connection, from its node's status."""
    if found is None:
        return ". Is the station running?"
    if found["connection"] == "ESTABLISHED":
        return ". Another interlocking is connected to it"
    if found["reason"]:
        way_out = ". `pointsman reset` brings it back" if found["state"] == "FALLBACK_MODE" else ""
        return f". It is in {found['state']}: {found['reason']}{way_out}"
    return ""
