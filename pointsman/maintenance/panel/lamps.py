"""The local status display, P1 (Eu.P.1124)."""

from collections.abc import Mapping
from typing import Any

from supervisor.profiles import Profile


def lamps(status: Mapping[str, Any], profile: Profile) -> dict[str, bool]:
    position = status["position"]
    lit = {
        "left": position == "left",  # Eu.P.894
        "moving": status["moving"] is not None,  # Eu.P.896
        "right": position == "right",  # Eu.P.1377
    }
    if profile.reports_trailed:
        lit["trailed"] = position == "trailed"  # Eu.P.3037
    return lit
