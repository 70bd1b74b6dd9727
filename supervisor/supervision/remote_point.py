"""The group on a node that carries machines of another node's point."""

from actors.core import Topic
from supervisor.config.model import PointConfig
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.effects import Inform
from supervisor.supervision.peer_messages import Plan, RemoteStatus
from transport.durations import SECOND, earliest

_INSTALLING_TAKES = 1 * SECOND
"""During an `apply`, one node has the new data a moment before the other."""


class RemotePoint(ActorGroup):
    def __init__(self, point: PointConfig, node: str, now: int) -> None:
        super().__init__(point, node, now)
        self.peers = (point.node,)
        self._node = node
        self.planned_data: bytes | None = None
        """What the point's own node runs, or is about to."""
        self._resets: int | None = None
        self._epoch: int | None = None
        self._refusal: str | None = None
        self._complain_at: int | None = None
        self._reported: RemoteStatus | None = None

    def plan(self, plan: Plan, now: int) -> None:
        self._withdraw()
        self.boot = plan.boot
        self.planned_data = plan.data
        if plan.epoch != self._epoch:
            self._epoch = plan.epoch
            self.fault = None
            self.reset_at = now
        if plan.is_leaving and not self.is_leaving:
            self.leave()
        if plan.resets != self._resets:
            self._resets = plan.resets
            self._clear_failures()
        refusal = None
        if plan.css != self.css:
            refusal = (
                f"node {self._node} has other safety data for {self.point.name} than node "
                f"{self.point.node} (CSS {self.css.hex()[:8]} and {plan.css.hex()[:8]})"
            )
            if refusal != self._refusal:
                self._complain_at = now + _INSTALLING_TAKES
        self._refusal = refusal

    def due(self) -> int | None:
        complains = self._refusal is not None and not self.is_leaving
        return earliest(super().due(), self._complain_at if complains else None)

    def fail(self, reason: str) -> None:
        self._withdraw()
        if self._epoch is not None and self.fault is None:
            self.fault = reason
            if self.boot:
                self._log(Topic.FAULT, f"machines halted: {reason}")

    def stop(self) -> None:
        self.fail(f"node {self._node} was stopped")
        self._refusal = f"node {self._node} is stopping"

    def peer_joined(self, node: str, now: int) -> None:
        self._reported = None

    def peer_lost(self, node: str, reason: str) -> None:
        self._withdraw()
        self.boot = 0
        self.fault = None
        self._epoch = None
        self.planned_data = None

    def _begin_again(self, now: int) -> None:
        if self.granted:  # leaving the boot makes the point's node plan another
            self._withdraw()
            self.boot = 0

    def _conclude(self, now: int) -> None:
        if self._refusal and self._complain_at is not None and now >= self._complain_at:
            self._complain_at = None
            self._log(Topic.FAULT, f"{self._refusal}: give both the same file")
        missing = self._refusal or self._missing()
        supplied = self._conditions.is_supplied
        if supplied is False:
            self._withdraw()
            self.boot = 0
        if missing is None and self.fault is None and self.granted != self.boot:
            self._grant(now)
        status = RemoteStatus(
            self.point.name,
            self.boot,
            missing,
            self.fault,
            self._epoch,
            supplied,
            self._conditions.is_contradictory,
            self._conditions.cycles,
        )
        if status != self._reported:
            self._reported = status
            self._effects.append(Inform(self.point.node, status))
