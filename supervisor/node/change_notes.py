"""Notes for the journal what an `apply` changes. Each change is noted by one node."""

from typing import NamedTuple

from supervisor.config.changes import changes_beside_points, changes_of_point
from supervisor.config.model import StationConfig

_MAX_LINES = 20
"""For each point, and for the rest of the file."""


class Change(NamedTuple):
    source: str
    text: str


def changes_noted_by(node: str, old: StationConfig, new: StationConfig) -> list[Change]:
    """Return the changes of the node's own points. The maintenance node adds those of no point."""
    found = []
    if node == new.maintenance.node:
        found += _bounded(f"node {node}", changes_beside_points(old, new))
    for name, point in (old.points | new.points).items():
        if point.node == node:
            found += _bounded(name, changes_of_point(old, new, name))
    return found


def _bounded(source: str, lines: list[str]) -> list[Change]:
    if len(lines) > _MAX_LINES:
        lines = [*lines[:_MAX_LINES], f"and {len(lines) - _MAX_LINES} more changes"]
    return [Change(source, line) for line in lines]
