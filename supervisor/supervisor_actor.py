"""The actor that makes one position of a point's machines."""

from typing import cast

from actors.runtime.actor import PointActor
from actors.runtime.snapshots import SupervisorSnapshot
from supervisor.point import SupervisorCore


class SupervisorActor(PointActor):
    def snapshot(self) -> SupervisorSnapshot:
        core = cast(SupervisorCore, self.guard.core)
        return SupervisorSnapshot(
            self.guard.boot, core.position, core.degraded, core.target, core.is_able
        )
