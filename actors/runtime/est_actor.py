"""The actor that keeps a point's lifecycle."""

from typing import cast

from actors.est import EstCore
from actors.runtime.actor import PointActor
from actors.runtime.snapshots import EstSnapshot


class EstActor(PointActor):
    def snapshot(self) -> EstSnapshot:
        core = cast(EstCore, self.guard.core)
        return EstSnapshot(self.guard.boot, core.state, core.substate)
