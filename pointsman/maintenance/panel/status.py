"""The board as it may be shown: what a silent node said last is no longer believed."""

from typing import Any

from pointsman.maintenance.board import Board
from pointsman.overview import describe_point

STALE_AFTER = 1.5
"""Seconds. A node that is well answers about every 50 ms."""

_UNKNOWN_MACHINE = {"detection": "unknown", "motor": "unknown", "drive_voltage": None}


def silent_nodes(board: Board) -> frozenset[str]:
    return frozenset(
        node
        for node in board.station.nodes
        if board.age(node) > STALE_AFTER or not board.nodes.get(node, {}).get("running")
    )


def point_status(board: Board, name: str, silent: frozenset[str]) -> dict[str, Any]:
    status = board.points.get(name)
    if status is None or status["node"] in silent:
        status = describe_point(board.station, name, {}, ())
    counts = board.turn_counts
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


def node_status(board: Board, node: str, silent: frozenset[str]) -> dict[str, Any]:
    if node not in silent:
        return board.nodes[node]
    reason = board.nodes.get(node, {}).get("reason") or f"node {node} does not answer"
    return {"running": False, "pid": None, "reason": reason}


def station_status(board: Board) -> dict[str, Any]:
    """The shape of `status --json`, with a `turn_count` for each point."""
    silent = silent_nodes(board)
    return {
        "points": {name: point_status(board, name, silent) for name in board.station.points},
        "nodes": {node: node_status(board, node, silent) for node in board.station.nodes},
    }
