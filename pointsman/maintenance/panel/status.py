"""The snapshot in the shape of `status --json`."""

from typing import Any

from pointsman.maintenance.snapshot import StationSnapshot
from pointsman.maintenance.wear_warnings import with_wear
from pointsman.operation.overview import describe_point


def point_status(snapshot: StationSnapshot, name: str) -> dict[str, Any]:
    status = with_wear(name, snapshot.points[name], snapshot.wear)
    if status["state"] == "UNKNOWN":  # one machine's end position could be taken for the point's
        status = status | {"machines": describe_point(snapshot.station, name, {}, ())["machines"]}
    counts = snapshot.turn_counts
    return status | {"turn_count": None if counts is None else counts.get(name, 0)}


def station_status(snapshot: StationSnapshot) -> dict[str, Any]:
    """Return the status as in `status --json`, with a `turn_count` for each point."""
    return {
        "points": {name: point_status(snapshot, name) for name in snapshot.station.points},
        "nodes": {node: snapshot.nodes[node] for node in snapshot.station.nodes},
        "journal_trouble": snapshot.journal_trouble,
        "simulated": snapshot.station.is_simulated,
    }
