"""The maintainer's web panel (P1), with Prometheus metrics and a JSON status beside it."""

from pointsman.maintenance.panel.actions import Action, Actions, ButtonPress
from pointsman.maintenance.panel.server import serve

__all__ = ["Action", "Actions", "ButtonPress", "serve"]
