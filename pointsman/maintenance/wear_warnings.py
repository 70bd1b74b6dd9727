"""Adds what the wear monitor says to a point's status, which the nodes alone cannot give."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pointsman.maintenance.wear.condition import WearCondition, WearState
from pointsman.maintenance.wear.station import StationWear
from pointsman.maintenance.wear.store import Store
from supervisor.config.model import StationConfig


def stored_wear(station: StationConfig, state: Path) -> dict[str, WearCondition]:
    """Return what the maintenance process has saved on this host, or raise `StateError`."""
    store = Store(state)
    if not (station.maintenance.journal and (records := store.records())):
        return {}
    now = time.time()
    wear = StationWear(station, records, now)
    wear.obey(store.orders(), now)
    return {name: machine.condition(now) for name, machine in wear.machines.items()}


def with_wear(
    name: str, point: Mapping[str, Any], wear: Mapping[str, WearCondition]
) -> dict[str, Any]:
    conditions = filter(None, (wear.get(f"{name}/{machine}") for machine in point["machines"]))
    texts = [each.reason for each in conditions if each.state is WearState.WARNING]
    return {**point, "warnings": [*point["warnings"], *texts]}
