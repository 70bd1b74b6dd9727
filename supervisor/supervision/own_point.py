"""The group on a point's own node. It grants boots, holds the fallback latch and handles reset."""

from enum import Enum, auto

from actors.core import Topic
from actors.messages import (
    EST,
    SCI,
    Begin,
    Happened,
    Lifecycle,
    State,
    Trigger,
    Withdraw,
    actor_name,
)
from actors.timing import Timing
from supervisor.config.model import PointConfig
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.effects import EndLink, Inform
from supervisor.supervision.peer_messages import Plan, RemoteStatus
from supervisor.supervision.remote_statuses import RemoteStatuses
from supervisor.supervision.restarts import Child, Life
from transport.durations import SECOND, earliest, micros

HEALTHY_FOR = 1 * SECOND

_GRACES = 2
"""What the SCI actor gets to withdraw in. In two parts, so that one stall cannot use it all up."""


class Phase(Enum):
    UNSUPPLIED = auto()
    """The operating voltage is off. A fault stays latched until that has been a whole cycle."""
    INTERRUPTED = auto()
    """The same, and the point was serving. Without a whole cycle, it still is."""
    WAITING = auto()
    """A part is missing, and the point has not been in service since its last reset."""
    SERVING = auto()
    """It has been in service since its last reset, so the loss of any part is a failure."""
    FALLBACK = auto()
    STOPPING = auto()


_UNSUPPLIED = (Phase.UNSUPPLIED, Phase.INTERRUPTED)
_STATES = {
    Phase.UNSUPPLIED: State.NO_OPERATING_VOLTAGE,
    Phase.INTERRUPTED: State.NO_OPERATING_VOLTAGE,
    Phase.FALLBACK: State.FALLBACK_MODE,
}
_BOOTS = (Phase.WAITING, Phase.SERVING)


class OwnPoint(ActorGroup):
    def __init__(self, point: PointConfig, now: int, first_boot: int) -> None:
        super().__init__(point, point.node, now)
        self.peers = point.remote_nodes
        self.phase = Phase.WAITING
        self.boot = self._resets = self._epoch = first_boot
        self.switched_on = True
        """The supply as `pointsman fault` leaves it."""
        self._graces = 0
        """Above 0 while the interlocking may not know that the last boot is over."""
        self._statuses = RemoteStatuses(self.peers)
        self._next_data = self.data
        self._recover_at: int | None = None
        self._cycles = 0
        """Those of the supply that have been acted on."""

    @property
    def state(self) -> State | None:
        """The state, unless a boot is running and EST is the one who knows."""
        return _STATES.get(self.phase, None if self.granted else State.BOOTING)

    @property
    def is_serving(self) -> bool:
        return self.phase in (Phase.SERVING, Phase.INTERRUPTED)

    @property
    def has_left(self) -> bool:
        """Whether it has gone from every node. Others may know of a failure, or a moving motor."""
        return super().has_left and self._staying_remote() is None

    @property
    def needs_link_ended(self) -> bool:
        """Whether only the end of the link would tell of a halt, should the node do no more."""
        if self.granted:
            return False
        return not self._can_withdraw or (self._graces > 0 and self.withdraw_by is None)

    def reason(self) -> str | None:
        """Say why the point is out of service."""
        if self.phase in _UNSUPPLIED:
            return "the operating voltage is off"
        if self.phase is Phase.STOPPING:
            return "its node is stopping"
        if self.granted:
            return None
        missing = self._staying_remote() or self._missing() or self._statuses.missing()
        if self.fault is None:
            return missing and f"waiting: {missing}"
        if missing is None or _repeats(self.fault, missing):
            return self.fault
        return f"{self.fault}; now {missing}"

    def reset(self, now: int) -> None:
        """Clear the fault and the restart limits, and boot again (T3_Reset, SD 2.2.11, S6)."""
        if self.phase is Phase.STOPPING:
            return
        self._clear_limits()
        self.fault = None
        if self.phase in _UNSUPPLIED:  # the actor that would see the voltage may be down
            self.phase = Phase.UNSUPPLIED
            self._new_epoch(now)
            self._plan()
        else:
            self._reboot(Trigger.RESET, "reset", now)

    def switch_supply(self, on: bool) -> None:
        """Follow `pointsman fault`, whose supply makes a cycle however soon it returns."""
        if on and not self.switched_on:
            self._cycles -= 1
        self.switched_on = on

    def fail(self, reason: str) -> None:
        self._recover_at = None
        if self.fault is None and self.phase is not Phase.STOPPING:
            self.fault = reason
            if self.phase in _BOOTS:
                self._fall_back()

    def stop(self) -> None:
        self.phase = Phase.STOPPING
        self._halt(Trigger.RESET)

    def leave_for(self, data: bytes) -> None:
        """Make way for these data. It is called again if the next data change meanwhile."""
        self._next_data = data
        if not self.is_leaving:
            self._end_connection()
            self.leave()
        self._plan()

    def succeed(self, old: "OwnPoint") -> None:
        """Take over from the group that had the point's previous data (S5)."""
        self.phase = old.phase
        self.fault = old.fault
        self.switched_on = old.switched_on
        self._epoch = old._epoch
        self._log(Topic.STATE, f"{self.state}: new data installed")

    def hear_status(self, node: str, status: RemoteStatus, now: int) -> None:
        was_ready = self._is_ready(node)
        self._statuses.hear(node, status)
        if status.is_new:
            self.peer_joined(node, now)
        elif status.epoch == self._epoch and status.fault is not None:
            self.fail(status.fault)
        elif was_ready and not self._is_ready(node) and status.supplied is not False:
            self._begin_again(now)

    def peer_joined(self, node: str, now: int) -> None:
        if self.phase in _BOOTS:
            self._begin_again(now)  # that node may have been in this boot before
        else:
            self._plan()

    def peer_lost(self, node: str, reason: str) -> None:
        if self.is_serving or self._is_ready(node):
            self.fail(reason)
        self._statuses.forget(node)

    def due(self) -> int | None:
        return earliest(super().due(), self._recover_at, self.withdraw_by)

    def tick(self, now: int) -> None:
        super().tick(now)
        if self.withdraw_by is not None and now >= self.withdraw_by:
            self._graces -= 1
            self.withdraw_by = None
            if not self._graces:  # Eu.Gen-SCI.271
                self._effects.append(EndLink(self._sci))

    @property
    def _sci(self) -> str:
        return actor_name(self.point.name, SCI)

    @property
    def _est(self) -> str:
        return actor_name(self.point.name, EST)

    @property
    def _can_withdraw(self) -> bool:
        """Whether the SCI actor can say that a boot is over, so that the link may stay."""
        return self.point.baseline.keeps_link and self.children[self._sci].life is Life.RUNNING

    def _conclude(self, now: int) -> None:
        if self.phase is not Phase.STOPPING:
            self._follow_supply(now)
            self._recover(now)
            self._boot_if_ready(now)
        if self._graces and self.withdraw_by is None:
            self.withdraw_by = now + Timing(micros(self.point.supervision.lease)).withdrawal

    def _follow_supply(self, now: int) -> None:
        is_supplied = (
            self.switched_on
            and self._conditions.is_supplied is not False
            and self._statuses.is_supplied
        )
        if self.phase not in _UNSUPPLIED and not is_supplied:  # SD 2.2.10
            self.phase = Phase.INTERRUPTED if self.is_serving else Phase.UNSUPPLIED
            self._halt(Trigger.POWER_OFF)
            self._log(Topic.STATE, f"{State.NO_OPERATING_VOLTAGE}: power off")
        if (cycles := self._conditions.cycles + self._statuses.cycles) != self._cycles:
            self._cycles = cycles
            if self.phase in _UNSUPPLIED:
                self.phase = Phase.UNSUPPLIED
                self.fault = None
                self._clear_limits()
                self._new_epoch(now)
        if self.phase in _UNSUPPLIED and is_supplied:
            self.phase = Phase.SERVING if self.is_serving else Phase.WAITING
            self.boot += 1
            self._halt(Trigger.POWER_ON)
            self._log(Topic.STATE, f"{State.BOOTING}: power on")
            if self.fault is not None:
                self._fall_back()

    def _recover(self, now: int) -> None:
        if self.phase is not Phase.FALLBACK or not self._may_recover():
            self._recover_at = None
        elif self._recover_at is None:
            self._recover_at = now + HEALTHY_FOR
        elif now >= self._recover_at:
            self._reboot(Trigger.RESET, "automatic recovery", now)

    def _boot_if_ready(self, now: int) -> None:
        is_free = self.phase in _BOOTS and not self.granted and not self._graces
        if is_free and not self._missing() and all(map(self._is_ready, self.peers)):
            self._grant(now)
            self.phase = Phase.SERVING
            self._tell(self._est, Begin(), self.boot)

    def _may_recover(self) -> bool:
        return (
            self.point.supervision.recovery == "auto"
            and not (self._missing() or self._statuses.missing())
            and not (self._conditions.is_contradictory or self._statuses.is_contradictory)
        )

    def _is_ready(self, node: str) -> bool:
        return self._statuses.is_ready(node, self.boot)

    def _staying_remote(self) -> str | None:
        return self._statuses.staying(self._next_data) if self.is_leaving else None

    def _started(self, child: Child) -> None:
        if child.name == self._est and self.phase not in _UNSUPPLIED:  # it knows nothing
            self._tell(self._est, Happened(Trigger.POWER_ON))
            if self.phase is Phase.FALLBACK:
                self._tell(self._est, Happened(Trigger.SIL_NOT_FULFILLED))
        elif child.name == self._sci and self.phase is Phase.FALLBACK:
            self._admit_callers()

    def _fall_back(self) -> None:  # SD 2.2.1
        self.phase = Phase.FALLBACK
        self._log(Topic.FAULT, f"{State.FALLBACK_MODE}: {self.fault}")
        self._halt(Trigger.SIL_NOT_FULFILLED)
        self._admit_callers()

    def _admit_callers(self) -> None:
        """Let a Baseline 4 interlocking connect, to be told that the point is not available."""
        if self.point.baseline.keeps_link:
            self._tell(self._sci, Lifecycle(State.FALLBACK_MODE))

    def _withdrawn(self) -> None:
        self._graces = 0
        self.withdraw_by = None

    def _clear_limits(self) -> None:
        self._resets += 1
        self._clear_failures()

    def _new_epoch(self, now: int) -> None:
        """Stop counting failures that began before now."""
        self._epoch += 1
        self.reset_at = now

    def _reboot(self, trigger: Trigger, cause: str, now: int) -> None:
        self.phase = Phase.WAITING
        self.fault = None
        self._recover_at = None
        self.boot += 1
        self._new_epoch(now)
        self._halt(trigger)
        self._log(Topic.STATE, f"{State.BOOTING}: {cause}")

    def _begin_again(self, now: int) -> None:
        if self.phase in _BOOTS:
            self.boot += 1
            self._halt(Trigger.RESET)

    def _halt(self, trigger: Trigger) -> None:
        self._end_connection()
        self._withdraw()
        self._tell(self._est, Happened(trigger))
        self._plan()

    def _end_connection(self) -> None:
        if not self.granted:
            return
        if self._can_withdraw:
            self._graces = _GRACES
            self._tell(self._sci, Withdraw())
        else:
            self._effects.append(EndLink(self._sci))

    def _plan(self) -> None:
        """Tell the point's other nodes which boot to prepare for, or to halt."""
        boot = self.boot if self.phase in _BOOTS and not self.is_leaving else 0
        plan = Plan(
            self.point.name,
            boot,
            self._resets,
            self._epoch,
            self.css,
            self._next_data,
            self.is_leaving,
        )
        self._effects += [Inform(node, plan) for node in self.peers]


def _repeats(fault: str, missing: str) -> bool:
    """Whether `missing` names the same actor and the same problem as `fault` does."""
    actor, _, problem = missing.partition(": ")
    is_same_problem = fault.startswith(f"{actor} ") and fault.endswith(f": {problem}")
    return missing == fault or is_same_problem
