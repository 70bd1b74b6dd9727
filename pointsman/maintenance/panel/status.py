"""The snapshot as it may be shown: what a silent node said last is no longer believed."""

from typing import Any

from pointsman.maintenance.snapshot import Snapshot
from pointsman.operation.overview import describe_point

STALE_AFTER = 1.5
"""Seconds. A node that is well answers about every 50 ms."""

_UNKNOWN_MACHINE = {"detection": "unknown", "motor": "unknown", "drive_voltage": None}


def silent_nodes(snapshot: Snapshot) -> frozenset[str]:
    return frozenset(
        node
        for node in snapshot.station.nodes
        if snapshot.age(node) > STALE_AFTER or not snapshot.nodes.get(node, {}).get("running")
    )


def point_status(snapshot: Snapshot, name: str, silent: frozenset[str]) -> dict[str, Any]:
    status = snapshot.points.get(name)
    if status is None or status["node"] in silent:
        status = describe_point(snapshot.station, name, {}, ())
    counts = snapshot.turn_counts
    return status | {
        "machines": {
            machine: each | _UNKNOWN_MACHINE if each["node"] in silent else each
            for machine, each in status["machines"].items()
        },
        "actors": {
            actor: each for actor, each in status["actors"].items() if each["node"] not in silent
        },
        "turn_count": None if counts is None else counts.get(name, 0),
    }


def node_status(snapshot: Snapshot, node: str, silent: frozenset[str]) -> dict[str, Any]:
    if node not in silent:
        return snapshot.nodes[node]
    reason = snapshot.nodes.get(node, {}).get("reason") or f"node {node} does not answer"
    return {"running": False, "pid": None, "reason": reason}


def station_status(snapshot: Snapshot) -> dict[str, Any]:
    """The shape of `status --json`, with a `turn_count` for each point."""
    silent = silent_nodes(snapshot)
    return {
        "points": {name: point_status(snapshot, name, silent) for name in snapshot.station.points},
        "nodes": {node: node_status(snapshot, node, silent) for node in snapshot.station.nodes},
        "journal_trouble": snapshot.journal_trouble,
        "simulated": snapshot.station.is_simulated,
    }
