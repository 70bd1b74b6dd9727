"""A route: several points, each with a side, that are thrown together."""

import time
from collections.abc import Mapping

from pointsman.errors import OperationError
from pointsman.interlocking.connection import Interlocking
from transport.sci.telegrams import Side


def unconnected(links: Mapping[str, Interlocking], patience: float) -> dict[str, str]:
    """Wait for all the connections at once. Return the points that have none, with the cause."""
    give_up = time.monotonic() + patience
    failures = {}
    for name, link in links.items():
        try:
            link.wait_connected(max(0, give_up - time.monotonic()))
        except OperationError as error:
            failures[name] = str(error)
    return failures


def throw(
    links: Mapping[str, Interlocking], route: Mapping[str, Side], limit: float | None = None
) -> dict[str, str]:
    """Command every point, and then wait for all. Return those that failed, with the cause."""
    failures = {}
    arrivals = {}
    for name, side in route.items():
        try:
            arrivals[name] = links[name].begin_move(side, limit)
        except OperationError as error:
            failures[name] = str(error)
    for name, await_arrival in arrivals.items():
        try:
            await_arrival()
        except OperationError as error:
            failures[name] = str(error)
    if len(route) > 1:  # an early point may have lost its position while the others moved
        for name, side in route.items():
            if (position := links[name].position) != side:
                failures.setdefault(name, f"{name} reached {side}, but is now {position}")
    return failures
