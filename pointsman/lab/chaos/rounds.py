"""Divides a large station into groups of points, which take turns in rounds."""

import random
from collections.abc import Collection, Sequence

from supervisor.config.model import StationConfig

MAX_MACHINES = 32
"""The most machines in one round.

Each is polled 100 times a second, and the field is one thread.
"""


def group_points(station: StationConfig, aimed_at: Collection[str], seed: int) -> list[list[str]]:
    """Return groups that hold each point of `aimed_at` once, or else each point of the station.

    Other points fill the room that is left, since a fault must not touch them (S4).
    """
    names = random.Random(seed).sample(list(station.points), len(station.points))
    names.sort(key=lambda name: name not in aimed_at)
    groups: list[list[str]] = []
    room: list[int] = []
    for name in names:
        size = len(station.points[name].machines)
        index = next((i for i, left in enumerate(room) if size <= left), None)
        if index is not None:
            groups[index].append(name)
            room[index] -= size
        elif name in aimed_at or not aimed_at:
            groups.append([name])
            room.append(MAX_MACHINES - size)
    return groups


def share_faults(faults: int, weights: Sequence[int]) -> list[int]:
    """Share the faults in proportion to the weights. None gets a second before all have one."""
    shares = [1 if index < faults else 0 for index in range(len(weights))]
    for _ in range(faults - sum(shares)):
        index = min(range(len(weights)), key=lambda i: shares[i] / weights[i])
        shares[index] += 1
    return shares
