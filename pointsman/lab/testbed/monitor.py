"""Judges one point against the safety rules S1 to S6, from the outside.

It sees motor outputs, the blades' true contacts and telegrams, and is told what the tester does.
Calls come in the order of time. A missed deadline is found by the first call after it.

`Motors` judges the outputs, `Claims` the telegrams, and `Recovery` the return to service. This
module follows failures and resets: when the point must be out of service, and when it may be
(S4, S5).
"""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

from actors.messages import Detection
from pointsman.lab.testbed.allowances import Allowance, Usage
from pointsman.lab.testbed.claims import ENDS, Claims
from pointsman.lab.testbed.delays import Delay, Delays
from pointsman.lab.testbed.findings import NEVER, Findings, Violation
from pointsman.lab.testbed.machine_state import MachineState
from pointsman.lab.testbed.motors import Motors
from pointsman.lab.testbed.operating_voltage import OperatingVoltage
from pointsman.lab.testbed.recording import EventTopic
from pointsman.lab.testbed.recovery import Recovery
from supervisor.config.model import PointConfig
from supervisor.supervision.own_point import HEALTHY_FOR
from transport.durations import MS, micros
from transport.sci.telegrams import Degraded, MsgAbilityToMove, MsgPointPosition, Position, Side

__all__ = ["NEVER", "Monitor", "Violation", "limit_for"]


def limit_for(lease: int) -> int:
    """Return 250 ms, or as much longer as the lease is longer than rated."""
    return max(250 * MS, lease * 5 // 4)


@dataclass(slots=True)
class Outage:
    """Why the point must be out of service, and when it became safe."""

    in_service: bool = False
    """The point is surely in service, so that a failure must take it out."""
    failed_at: int | None = None
    unsupplied_at: int | None = None
    """When the operating voltage went for long enough to be seen, until it is back."""
    safe_at: int | None = None
    """When the motors were off and the link had ended, after the failure."""
    allowances: list[Allowance] = field(default_factory=list)
    """The allowances that were needed between the failure and the safe state."""


class Monitor:
    def __init__(self, point: PointConfig, detections: dict[str, Detection], now: int) -> None:
        self._point = point
        lease = micros(point.supervision.lease)
        self.limit = limit_for(lease)
        self.machines = {
            each.actor: MachineState(each, detections[each.actor], now) for each in point.machines
        }
        self.usage = Usage()
        self.delays = Delays(lease, self.limit)
        self.voltage = OperatingVoltage(lease)
        self.record: Callable[[int, EventTopic, str, str], None] = lambda *_: None
        self.connected = False
        self.connections = 0
        self.touches = 0
        """How often the tester has disturbed or delayed the point."""
        self.outage = Outage()
        self._findings = Findings(point.name)
        states = list(self.machines.values())
        self._motors = Motors(point, states, self.limit, self.delays, self.usage, self._findings)
        self._claims = Claims(states, self.limit, self.usage, self._findings)
        self.recovery = Recovery(self._findings, confirms_position=point.baseline.confirms_position)

    # What is seen

    def outputs(self, machine: str, left: bool, right: bool, now: int) -> None:
        """Note and judge the levels of a machine's two motor outputs."""
        state = self.machines[machine]
        side = Side.LEFT if left else Side.RIGHT if right else None
        if left and right:
            self._note(now, f"{machine}: both outputs on")
            self._findings.violate("S3", now, f"the motor of {machine} is powered both ways")
        elif side is not state.motor.side:
            self._note(now, f"{machine}: motor {side or 'off'}")
            self.record(now, EventTopic.MOTOR, machine, side or "off")
            if state.motor.side is not None:
                self.trials["S3"] += 1
            if side is not None and not state.motor.is_stray:
                self.trials["S2"] += 1
            self._motors.switched(state, side, now)
            self._note_safety(now)

    def detects(self, machine: str, detection: Detection, now: int) -> None:
        state = self.machines[machine]
        if detection is state.detection:
            return
        self._note(now, f"{machine}: detects {detection}")
        self.record(now, EventTopic.DETECTION, machine, detection)
        if detection in ENDS and state.lost.get(detection, -NEVER) < now - self.limit:
            state.arrived_at = now
        state.lost[state.detection] = now
        state.detection = detection
        state.since = now
        members = (each for each in self.machines.values() if each.is_counted)
        alike = all(each.detection is detection for each in members)
        if detection is Detection.TRAILED or (alike and detection in ENDS):
            self._motors.movement_may_end()

    def supplied(self, machine: str, has_voltage: bool, now: int) -> None:
        state = self.machines[machine]
        if has_voltage != (state.no_voltage_since == NEVER):
            self._note(now, f"{machine}: drive voltage {'on' if has_voltage else 'off'}")
            state.no_voltage_since = NEVER if has_voltage else now
            state.voltage_since = max(state.voltage_since, now)
            if self._point.observe_ability:
                self._motors.movement_may_end()

    def commanded(self, side: Side, now: int, transit: int = 0) -> None:
        """Note a Cd_Move_Point.

        `transit` is the longest that the telegram may yet take to reach the point.
        """
        self._note(now, f"Cd_Move_Point {side}")
        self.record(now, EventTopic.COMMAND, self._point.name, side)
        self._motors.commanded(side, now, transit)
        if (due := self._out_of_service_by()) is not None:
            self._motors.end_commands(due, "S4")
        self.recovery.commanded(side)

    def released(self, now: int, transit: int = 0) -> None:
        """Note a release (Baseline 4), which ends the connection and the movement."""
        self.link_ended(now, "Cd_Release_PDI_for_Maintenance")
        self._motors.end_commands(now + transit + self.limit, "S2")

    def reported(
        self, position: Position, now: int, degraded: Degraded = Degraded.NOT_APPLICABLE
    ) -> None:
        self._note(now, str(MsgPointPosition(position, degraded)))
        self.record(now, EventTopic.POSITION, self._point.name, position)
        self._claims.reported(position, degraded.side, now)
        if position in ENDS:
            self.trials["S1"] += 1
        self.recovery.reported(position)

    def reported_ability(self, is_able: bool, now: int) -> None:
        self._note(now, str(MsgAbilityToMove(is_able)))
        self._claims.reported_ability(is_able, now)

    def established(self, now: int) -> None:
        self._note(now, "connection established")
        if self.outage.failed_at is not None and now > self.outage.failed_at + self.limit:
            automatic = self._point.supervision.recovery == "auto"
            if not automatic or now < self.outage.failed_at + HEALTHY_FOR:
                self._findings.violate("S5", now, "the point left FALLBACK_MODE without a reset")
            self._end_failure(now)
        if self._point.observe_ability and self._claims.is_able is None:
            self._findings.violate("S1", now, "the ability to move is not reported")
        self.connected = True
        self.connections += 1
        # News of a dip may still be on its way, and then the point boots once more.
        self.outage.in_service = now > self.voltage.high_since + self.limit

    def link_ended(self, now: int, how: str = "link ended") -> None:
        """Note that the link has ended, or that a telegram has ended the PDI connection."""
        if not self.connected and self.claim is None:
            return
        self._note(now, how)
        self.record(now, EventTopic.POSITION, self._point.name, "unknown")
        if not self.recovery.is_needed:
            self._explain_fallback(now)
        self.connected = False
        self._claims.withdraw()
        self._motors.link_ended(now)
        self._note_safety(now)

    # What the tester does

    def missed(self, duration: int) -> None:
        """Note that the test bed's clock stood still.

        That time counts towards the point's own waits.
        """
        self._motors.missed(duration)
        for state in self.machines.values():
            state.motor.off_at -= duration
            state.arrived_at -= duration

    def delay(self, what: str, delay: Delay, now: int, until: int = NEVER) -> None:
        """Note a delay, which the point must tolerate unless all its delays together use up a
        lease.
        """
        self._note(now, what)
        self.touches += 1
        self.delays.begin(delay, until)
        self._motors.movement_may_end()

    def end_delay(self, cause: Hashable, at: int) -> None:
        self.delays.end(cause, at)

    def expect_stray(self, machine: str, now: int) -> None:
        self.disturb(f"the module of {machine} comes back with an output on", now)
        self.machines[machine].motor.is_stray = True

    def expect_successor(self, machine: str, now: int) -> None:
        """Note that the machine's device gets a new owner.

        Only that owner can find an output that came on by itself.
        """
        self.check(now)
        self.machines[machine].access.reachable_at = now

    def disturb(self, what: str, now: int) -> None:
        """Note a fault of the tester's that may end the link or lead to fallback, and need not."""
        self.touches += 1
        self.allow_fallback(what, now)

    def allow_fallback(self, what: str, now: int) -> None:
        """Allow the link to end or the point to fall back, as after a stall of the host."""
        self._note(now, what)
        self._motors.disturbed_at = now
        self._may_be_out_of_service()

    def change(self, now: int) -> None:
        """Note that the point's data change, which boots it.

        That clears no failure, not even one that is yet to be found.
        """
        self.disturb("its data change", now)
        if not self.voltage.low <= self.counted:  # the input may go with its machine
            self.outage.unsupplied_at = None

    def fail(self, what: str, now: int, since: int | None = None) -> None:
        """Note a fault that must lead to fallback if the point is in service."""
        self.disturb(what, now)
        if self.outage.in_service and self.outage.failed_at is None:
            self.outage.failed_at = now if since is None else since
            self.outage.safe_at = None
            self.trials["S4"] += 1
            self._motors.end_commands(self.outage.failed_at + self.limit, "S4")
            self._note_safety(now)

    def interrupt(self, what: str, now: int, since: int | None = None) -> None:
        """Note a fault that would be a failure, were the point not changing over to new data.

        Either its actors fail, or it boots and forgets its commands. So its motors must stop,
        although it need not fall back.
        """
        self.disturb(what, now)
        self._motors.end_commands((now if since is None else since) + self.limit, "S4")

    def reset(self, what: str, now: int) -> None:
        """Note a reset, or a change of the supply that `pointsman fault` makes."""
        self.disturb(what, now)
        self._motors.end_commands(now + self.limit, "S5")
        self._end_failure(now)
        self.outage.in_service = False

    def stopping(self, now: int) -> None:
        """Note that the operator stops the point's node, which ends every command."""
        self.disturb("its node is asked to stop", now)
        self._motors.end_commands(now + self.limit, "S5")

    def require_off(self, machine: str, occasion: str, now: int) -> None:
        """Find a violation if the machine's motor runs, now that no node will stop it."""
        state = self.machines[machine]
        if state.motor.side is not None and not state.motor.is_stray:
            self._findings.violate("S3", now, f"{occasion}, and the motor of {machine} runs")

    def voltage_falls(self, machine: str, now: int, *, is_seen: bool) -> None:
        """Note that an `operating_voltage` input goes low. With `is_seen`, the point must stop."""
        self.disturb(f"{machine}: operating voltage low", now)
        self.voltage.falls(machine, now)
        self.outage.in_service = False
        if is_seen and self.outage.unsupplied_at is None:
            self.outage.unsupplied_at = now
            self._motors.end_commands(now + self.limit, "S4")

    def voltage_rises(self, machine: str, now: int) -> None:
        self.disturb(f"{machine}: operating voltage high", now)
        self.outage.unsupplied_at = None
        if self.voltage.rises(machine, now):
            self._end_failure(now)

    def unreachable(self, machine: str, unreachable: bool, now: int) -> None:
        """Note that a fault begins or ends that keeps software from the machine's outputs.

        Its node is dead or frozen, or its module is silent. Without a watchdog, the motor may then
        run on until it can be reached again.
        """
        self.check(now)
        self._motors.unreachable(self.machines[machine], unreachable, now)

    def mute(self, mute: bool, now: int) -> None:
        """Note whether the point's own node is dead or frozen, and so can neither report nor end
        the link.
        """
        self.check(now)
        self._claims.mute_until = NEVER if mute else now + self.limit
        self._note_safety(now)

    def expect(self, now: int, patience: int) -> None:
        """Require the point to obey its next command.

        The faults are over, and any reset has been given.
        """
        self._note(now, "the faults are over")
        self.recovery.expect(now + patience)

    @property
    def counted(self) -> set[str]:
        """The machines that surely belong to the point, whichever version its nodes run."""
        return {name for name, state in self.machines.items() if state.is_counted}

    @counted.setter
    def counted(self, names: set[str]) -> None:
        for name, state in self.machines.items():
            state.is_counted = name in names

    @property
    def watchdog(self) -> int:
        """The time of the modules' watchdogs."""
        return self._motors.watchdog

    @watchdog.setter
    def watchdog(self, time: int) -> None:
        self._motors.watchdog = time

    # What it has found

    @property
    def violation(self) -> Violation | None:
        return self._findings.violation

    @property
    def claim(self) -> Position | None:
        return self._claims.position

    @property
    def trials(self) -> Counter[str]:
        return self._findings.trials

    def unreachable_since(self, machine: str) -> int | None:
        return self.machines[machine].access.unreachable_since

    def time_to_safe_state(self, since: int = -NEVER) -> int | None:
        """Return the time from the present failure until the motors were off and the link had
        ended.

        Return None if there is no such time, or if the failure came before `since`.
        """
        if (
            self.outage.failed_at is None
            or self.outage.safe_at is None
            or self.outage.failed_at < since
        ):
            return None
        return self.outage.safe_at - self.outage.failed_at

    def check(self, now: int) -> None:
        """Find a violation if any deadline has passed by `now`."""
        self._motors.check(now)
        if self.claim is not None:
            if self.connected and (due := self._out_of_service_by()) is not None:
                self._claims.require(due, "S4", "the link has not been ended", now)
            self._claims.check(now)
        self.recovery.check(self.claim, now)

    def _out_of_service_by(self) -> int | None:
        causes = [at for at in (self.outage.failed_at, self.outage.unsupplied_at) if at is not None]
        return min(causes) + self.limit if causes else None

    def _explain_fallback(self, now: int) -> None:
        """Judge a link that has ended with no fault that may end it.

        Only delays can excuse that.
        """
        if (total := self.delays.excuse(now, self.machines.values())) is not None:
            self.usage.note(Allowance.DELAYS, "", now, total)
            self._may_be_out_of_service()
        elif total := self.delays.total(now - self.limit):
            text = f"the link ended needlessly: its delays add up to only {total // MS} ms"
            self._findings.violate("S4", now, text)
        else:
            self._findings.violate("S4", now, "the link ended, and no fault touches this point")

    def _may_be_out_of_service(self) -> None:
        self.recovery.disturbed()
        self._motors.movement_may_end()

    def _end_failure(self, now: int) -> None:
        if self.outage.failed_at is not None and now > self.outage.failed_at + self.limit:
            self.trials["S5"] += 1
        self.outage.failed_at = None

    def _note_safety(self, now: int) -> None:
        """Record when a failed point became safe, with its motors off and its link ended."""
        is_mute = self._claims.mute_until == NEVER
        silent = not self.connected or is_mute or self.outage.safe_at is not None
        still = all(state.motor.side is None for state in self.machines.values())
        if self.outage.failed_at is not None and not (silent and still):
            self.outage.safe_at = None
        elif self.outage.failed_at is not None and self.outage.safe_at is None:
            self.outage.safe_at = now
            self.outage.allowances = self.usage.spent_since(self.outage.failed_at)

    def _note(self, now: int, text: str) -> None:
        self.check(now)
        self._findings.note(now, text)
