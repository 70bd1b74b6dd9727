"""The local status display, P1 (Eu.P.1124)."""

from collections.abc import Mapping
from typing import Any

from supervisor.config.model import PointConfig


def lamps(status: Mapping[str, Any], point: PointConfig) -> dict[str, bool]:
    position = status["position"]
    lit = {
        "left": position == "left",  # Eu.P.894
        "moving": status["moving"] is not None,  # Eu.P.896
        "right": position == "right",  # Eu.P.1377
    }
    if point.profile.reports_trailed:  # Eu.P.3037
        lit[point.baseline.displaced] = position == point.baseline.displaced
    return lit
