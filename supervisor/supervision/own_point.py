"""The group on a point's own node. It grants boots, holds the fallback latch and handles reset."""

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
from supervisor.config.model import PointConfig
from supervisor.supervision.actor_group import ActorGroup
from supervisor.supervision.effects import EndLink, Inform
from supervisor.supervision.peer_messages import Plan, Standing
from supervisor.supervision.restarts import Child, Life
from transport.durations import SECOND, earliest, micros

HEALTHY_FOR = 1 * SECOND

_GRACES, _GRACES_PER_LEASE = 2, 50
"""What the SCI actor gets to withdraw in. In two parts, so that one stall cannot use it all up."""


class OwnPoint(ActorGroup):
    def __init__(self, point: PointConfig, now: int, first_boot: int) -> None:
        super().__init__(point, point.node, now)
        self.peers = point.remote_nodes
        self.boot = self._resets = self._epoch = first_boot
        self._has_served = False
        """Since the last reset, under these data or earlier ones."""
        self._next_data = self.data
        self.powered = True
        self.switched_on = True
        """The supply as `pointsman fault` leaves it."""
        self._est, self._sci = actor_name(point.name, EST), actor_name(point.name, SCI)
        self._graces = 0
        """Above 0 while the interlocking may not know that the last boot is over."""
        self.withdraw_by: int | None = None
        self._standings: dict[str, Standing | None] = dict.fromkeys(self.peers)
        self._unsupplied: frozenset[str] = frozenset()
        """Remote nodes that last said they had no operating voltage."""
        self._recover_at: int | None = None
        self._suspended_fault: str | None = None
        """From before the supply went. New wiring must not pass for the end of that cycle (S5)."""
        self._has_seen_no_supply = self._is_stopping = False
        self._unconfirmed: frozenset[str] = frozenset()
        """Remote nodes that were lost while a motor of theirs may have been on."""

    @property
    def state(self) -> State | None:
        """The state, unless a boot is running and EST is the one who knows."""
        if not self.powered:
            return State.NO_OPERATING_VOLTAGE
        if self.fault is not None:
            return State.FALLBACK_MODE
        return None if self.granted else State.BOOTING

    def reason(self) -> str | None:
        """Why the point is out of service."""
        if not self.powered:
            return "the operating voltage is off"
        if self.granted:
            return None
        missing = self._staying_remote() or self._missing() or self._missing_remote()
        if self.fault is None:
            return missing and f"waiting: {missing}"
        return self.fault if missing in (None, self.fault) else f"{self.fault}; now {missing}"

    def reset(self, now: int) -> None:
        """T3_Reset (SD 2.2.11, S6)."""
        self._clear_limits()
        self._suspended_fault = None
        if self.powered:
            self._reboot(Trigger.RESET, "reset", now)
        else:  # the actor that would see the voltage return may be down
            self._plan()

    def leave_for(self, data: bytes) -> None:
        """It comes again if the next data change meanwhile."""
        self._next_data = data
        if not self.is_leaving:
            self._end_connection()
            self.leave()
        self._plan()

    @property
    def has_left(self) -> bool:
        """The other nodes go first: they may know of a failure, or hold a machine that moves."""
        return super().has_left and self._staying_remote() is None

    @property
    def is_serving(self) -> bool:
        return self._has_served

    @property
    def has_unconfirmed_remotes(self) -> bool:
        standings = [each for each in self._standings.values() if each is not None]
        is_awaited = self._is_stopping and any(each.boot for each in standings)
        return is_awaited or bool(self._unconfirmed) or any(each.may_be_on for each in standings)

    @property
    def latch(self) -> str | None:
        return self.fault or self._suspended_fault

    def prepare_to_stop(self) -> None:
        """Halts the remote machines, whose nodes then say when their outputs are off."""
        self._is_stopping = True
        self._halt(Trigger.RESET)

    def succeed(self, old: "OwnPoint") -> None:
        self.switched_on, self.powered, self.fault = old.switched_on, old.powered, old.fault  # S5
        self._suspended_fault, self._unconfirmed = (
            old._suspended_fault,
            old._unconfirmed & {*self.peers},
        )
        self._epoch, self._has_served = old._epoch, old._has_served
        self._log(Topic.STATE, f"{self.state}: new data installed")

    def fail(self, reason: str) -> None:
        self._recover_at = None
        if self.powered and self.fault is None:  # SD 2.2.1
            self.fault = reason
            self._halt(Trigger.SIL_NOT_FULFILLED)
            self._admit_callers()
            self._log(Topic.FAULT, f"{State.FALLBACK_MODE}: {reason}")

    def standing(self, node: str, standing: Standing, now: int) -> None:
        was_ready = self._is_ready(node)
        self._standings[node] = standing
        if standing.missing is None:  # it has started its machines, so it has switched them off
            self._unconfirmed -= {node}
        if standing.supplied is not None:
            others = self._unsupplied - {node}
            self._unsupplied = others if standing.supplied else others | {node}
        if standing.is_new:
            self.peer_joined(node, now)
        elif standing.epoch == self._epoch and standing.fault is not None:
            self.fail(standing.fault)
        elif was_ready and not self._is_ready(node) and standing.supplied is not False:
            self._begin_again(now)

    def peer_joined(self, node: str, now: int) -> None:
        if self.state in (State.BOOTING, None):
            self._begin_again(now)  # that node may have been in this boot before
        else:
            self._plan()

    def peer_lost(self, node: str, reason: str) -> None:
        if self.is_serving or self._is_ready(node):
            self.fail(reason)
        if (standing := self._standings[node]) is not None and standing.may_be_on:
            self._unconfirmed |= {node}
        self._standings[node] = None

    def due(self) -> int | None:
        return earliest(super().due(), self._recover_at, self.withdraw_by)

    def tick(self, now: int) -> None:
        super().tick(now)
        if self.withdraw_by is not None and now >= self.withdraw_by:
            self._graces, self.withdraw_by = self._graces - 1, None
            if not self._graces:  # Eu.Gen-SCI.271
                self._effects.append(EndLink(self._sci))

    def _conclude(self, now: int) -> None:
        self._advance(now)
        if self._graces and self.withdraw_by is None:
            self.withdraw_by = now + micros(self.point.supervision.lease) // _GRACES_PER_LEASE

    def _advance(self, now: int) -> None:
        if self._is_stopping:
            return
        self._follow_supply(now)
        if self.state is State.FALLBACK_MODE and self._may_recover():
            if self._recover_at is None:
                self._recover_at = now + HEALTHY_FOR
            elif now >= self._recover_at:
                self._reboot(Trigger.RESET, "automatic recovery", now)
        else:
            self._recover_at = None
        if self.state is State.BOOTING and not self._missing() and not self._graces:
            ready = all(map(self._is_ready, self.peers))
            self.granted = self.boot if ready else 0
            if ready:
                self._has_served = True
                self._tell(self._est, Begin(), self.boot)

    def _follow_supply(self, now: int) -> None:
        supplied = self.switched_on and self._supplied() is not False and not self._unsupplied
        is_cycle, self._has_seen_no_supply = self._has_seen_no_supply, not supplied
        if supplied == self.powered:
            return
        latch, self._suspended_fault = self._suspended_fault, self.fault
        self.powered, self.fault = supplied, None
        if supplied:
            self._clear_limits()
            self._reboot(Trigger.POWER_ON, "power on", now)
            if latch is not None and not is_cycle:
                self.fail(latch)
        else:  # SD 2.2.10
            self._halt(Trigger.POWER_OFF)
            self._log(Topic.STATE, f"{State.NO_OPERATING_VOLTAGE}: power off")

    def _may_recover(self) -> bool:
        return (
            self.point.supervision.recovery == "auto"
            and not (self._missing() or self._missing_remote() or self._contradictory())
            and not any(each and each.contradictory for each in self._standings.values())
        )

    def _is_ready(self, node: str) -> bool:
        return (
            (standing := self._standings[node]) is not None
            and standing.boot == self.boot
            and standing.missing is None
            and standing.fault is None
        )

    def _staying_remote(self) -> str | None:
        for node, standing in self._standings.items() if self.is_leaving else ():
            if standing is not None and standing.left_for != self._next_data:
                return standing.missing or f"node {node} is making way for new data"
        return None

    def _missing_remote(self) -> str | None:
        for node, standing in self._standings.items():
            if standing is None:
                return f"node {node} is missing"
            if standing.missing is not None:
                return standing.missing
        return None

    def _started(self, child: Child) -> None:
        if child.name == self._est and self.powered:  # a new EST knows nothing
            self._tell(self._est, Happened(Trigger.POWER_ON))
            if self.fault is not None:
                self._tell(self._est, Happened(Trigger.SIL_NOT_FULFILLED))
        elif child.name == self._sci and self.fault is not None:
            self._admit_callers()

    def _admit_callers(self) -> None:
        """So that they can be told that the point is not available."""
        if self.point.baseline.keeps_link:
            self._tell(self._sci, Lifecycle(State.FALLBACK_MODE))

    def _withdrawn(self) -> None:
        self._graces, self.withdraw_by = 0, None

    def _clear_limits(self) -> None:
        self._resets += 1
        self._forgive()

    def _reboot(self, trigger: Trigger, cause: str, now: int) -> None:
        self.fault = self._recover_at = None
        self.boot += 1
        self._epoch += 1
        self.reset_at, self._has_served = now, False
        self._halt(trigger)
        self._log(Topic.STATE, f"{State.BOOTING}: {cause}")

    def _begin_again(self, now: int) -> None:
        if self.powered and self.fault is None:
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
        if self.point.baseline.keeps_link and self.children[self._sci].life is Life.RUNNING:
            self._graces = _GRACES
            self._tell(self._sci, Withdraw())
        else:
            self._effects.append(EndLink(self._sci))

    def _plan(self) -> None:
        is_halted = self.fault is not None or self.is_leaving or self._is_stopping
        boot = self.boot if self.powered and not is_halted else 0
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
