"""Adds what the wear monitor says to a point's status, which the nodes alone cannot give."""

from collections.abc import Mapping
from typing import Any

from pointsman.maintenance.wear.condition import Condition, WearState


def with_wear(name: str, point: Mapping[str, Any], wear: Mapping[str, Condition]) -> dict[str, Any]:
    conditions = filter(None, (wear.get(f"{name}/{machine}") for machine in point["machines"]))
    texts = [each.reason for each in conditions if each.state is WearState.WARNING]
    return {**point, "warnings": [*point["warnings"], *texts]}
