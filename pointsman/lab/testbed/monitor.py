"""Judges one point against the safety rules S1 to S6, from the outside. Pure.

It sees motor outputs, the blades' true contacts and telegrams, and is told what the tester does.
Calls come in the order of time. A missed deadline is found by the first call after it.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from actors.machine import LONGEST_OVERRUN
from actors.messages import Detection
from pointsman.lab.field.watchdogs import WATCHDOG
from pointsman.lab.testbed.recording import Topic
from supervisor.config.model import PointConfig
from supervisor.supervision.own_point import HEALTHY_FOR
from transport.durations import MS, SECOND, micros
from transport.sci.telegrams import Degraded, MsgPointPosition, Position, Side

NEVER = 1 << 62
_TIMELINE = 60
_ENDS = ("left", "right")
_DRIFT = 0.99
"""A node's clock may be a little fast."""


class Violation(NamedTuple):
    rule: str
    point: str
    at: int
    text: str
    timeline: tuple[tuple[int, str], ...]

    def __str__(self) -> str:
        lines = [f"{(at - self.at) / SECOND:+9.3f} s  {text}" for at, text in self.timeline]
        return "\n".join([f"{self.rule} is violated at {self.point}: {self.text}", *lines])


@dataclass(slots=True)
class _Command:
    side: Side
    due: int
    """By when it must have started its motors, and ended the other direction."""
    until: int = NEVER
    """From when it justifies nothing."""
    ended_by: str = "S2"
    """The rule that says so."""


@dataclass(slots=True)
class _Machine:
    detection: Detection
    since: int
    lost: dict[Detection, int]
    """When it last stopped detecting each thing."""
    dead_time: int
    debounce: int
    start_delay: int
    is_crucial: bool
    no_voltage_since: int = NEVER
    arrived_at: int = -NEVER
    """When it first touched an end position that it had long been away from."""
    last_ran: Side | None = None
    off_at: int = -NEVER
    motor: Side | None = None
    on_at: int = -NEVER
    used: int = 0
    """Running time of this movement before `on_at`."""
    hindrances: int = 0
    unreachable_since: int | None = None
    excused_until: int = -NEVER
    """Software cannot reach its outputs, so the I/O module's watchdog has until then."""
    reachable_at: int = -NEVER
    slack: int = 0
    """How much later than asked a slow module may switch it."""
    stray_slack: int = 0
    """And how much longer it may take to switch off all its outputs, one after the other."""
    is_stray: bool = False
    """Its module has switched it on, or is about to, and nobody asked for that."""


class Monitor:
    def __init__(self, point: PointConfig, detections: dict[str, Detection], now: int) -> None:
        self._point, self._tmax = point, micros(point.tmax)
        self.limit = max(250 * MS, micros(point.supervision.lease) * 5 // 4)
        """250 ms, or as much longer as the lease is longer than rated."""
        self._margin = self.limit // 5
        self.watchdog = max(WATCHDOG, 2 * self.limit)
        self.violation: Violation | None = None
        """The first one. What follows from it says nothing new."""
        self.record: Callable[[int, Topic, str, str], None] = lambda *_: None
        self.connected = False
        self.claim: Position | None = None
        self.degraded: Side | None = None
        """The degraded position that comes with the claim."""
        self.connections = 0
        self.disturbed = False
        """Whether anything since the last recovery may have put the point out of service."""
        self.counted = set(detections)
        """The machines that surely belong to the point, whichever version its nodes run."""
        self._safe_at: int | None = None
        self._machines: dict[str, _Machine] = {}
        for machine in point.machines:
            motion, seen = machine.motion, detections[machine.actor]
            times = (micros(motion.dead_time), micros(motion.debounce), micros(motion.start_delay))
            self._machines[machine.actor] = _Machine(seen, now, {}, *times, motion.crucial)
        self._commanded_since = -NEVER
        """When the first command came of those that may still be under way."""
        self._timeline: deque[tuple[int, str]] = deque(maxlen=_TIMELINE)
        self._commands: list[_Command] = []
        self._movement_from: int | None = None
        """Set while every command is surely a repeat of the one sent at that time."""
        self._in_service = False
        self._failed_at: int | None = None
        self._ridden_out = 0
        self._mute_until = -NEVER
        self._expected_by: int | None = None
        self._expected: Position | None = None

    # What is seen

    def outputs(self, machine: str, left: bool, right: bool, now: int) -> None:
        state = self._machines[machine]
        side = Side.LEFT if left else Side.RIGHT if right else None
        if left and right:
            self._note(now, f"{machine}: both outputs on")
            self._violate("S3", now, f"the motor of {machine} is powered both ways")
        elif side is not state.motor:
            self._note(now, f"{machine}: motor {side or 'off'}")
            self.record(now, Topic.MOTOR, machine, side or "off")
            if state.motor is not None:
                state.used += now - state.on_at
                if not state.is_stray:
                    state.last_ran, state.off_at = state.motor, now
            state.motor = side
            if side is None:
                state.is_stray = False
            elif state.is_stray:
                state.on_at = now
            else:
                self._started(machine, side, now)
            self._note_safety(now)

    def detects(self, machine: str, detection: Detection, now: int) -> None:
        state = self._machines[machine]
        if detection is not state.detection:
            self._note(now, f"{machine}: detects {detection}")
            self.record(now, Topic.DETECTION, machine, detection)
            if detection in _ENDS and state.lost.get(detection, -NEVER) < now - self.limit:
                state.arrived_at = now
            state.lost[state.detection], state.detection, state.since = now, detection, now
            alike = all(each.detection is detection for _, each in self._members())
            if detection is Detection.TRAILED or (alike and detection in _ENDS):
                self._movement_from = None

    def supplied(self, machine: str, has_voltage: bool, now: int) -> None:
        state = self._machines[machine]
        if has_voltage != (state.no_voltage_since == NEVER):
            self._note(now, f"{machine}: drive voltage {'on' if has_voltage else 'off'}")
            state.no_voltage_since = NEVER if has_voltage else now
            if self._point.observe_ability:  # it ends a movement, and a command may begin another
                self._movement_from = None

    def commanded(self, side: Side, now: int, transit: int = 0) -> None:
        """`transit` is the longest that the telegram may yet take to reach the point."""
        self._note(now, f"Cd_Move_Point {side}")
        self.record(now, Topic.COMMAND, self._point.name, side)
        slack = max(state.slack for state in self._machines.values())
        self._commands = commands = [each for each in self._commands if each.until > now - slack]
        command = _Command(side, now + transit + self.limit)
        if not commands or commands[-1].due + self._tmax < now:
            self._commanded_since = now
        if self._failed_at is not None:
            command.until, command.ended_by = self._failed_at + self.limit, "S4"
        if self._is_unable(now):
            self._movement_from = None
        elif not commands or commands[-1].side is not side:
            self._movement_from = now if all(each.due <= now for each in commands) else None
        self._commands = [each for each in commands if each.side is not side or each.due > now]
        self._end_commands(command.due, "S2")
        self._commands.append(command)
        if self.expecting:
            self._expected = Position(side)

    def released(self, now: int, transit: int = 0) -> None:
        """Baseline 4: a release ends the connection and the movement."""
        self.link_ended(now, "Cd_Release_PDI_for_Maintenance")
        self._end_commands(now + transit + self.limit, "S2")

    def reported(
        self, position: Position, now: int, degraded: Degraded = Degraded.NOT_APPLICABLE
    ) -> None:
        self._note(now, str(MsgPointPosition(position, degraded)))
        self.record(now, Topic.POSITION, self._point.name, position)
        self.claim, self.degraded = position, degraded.side
        self._check_degraded(now)
        if position in _ENDS:
            for name, state in self._members():
                if self._absent_since(state, position) < now - self.limit:
                    text = f"{position} is reported, and {name} detects {state.detection}"
                    self._violate("S1", now, text)
                elif (
                    state.detection.at(Side(position))
                    and now < state.arrived_at + _DRIFT * state.debounce
                ):
                    self._violate("S1", now, f"{position} is reported before {name} has held it")
            if position is self._expected:
                self._expected, self._expected_by, self.disturbed = None, None, False

    def established(self, now: int) -> None:
        self._note(now, "connection established")
        if self._failed_at is not None and now > self._failed_at + self.limit:
            automatic = self._point.supervision.recovery == "auto"
            if not automatic or now < self._failed_at + HEALTHY_FOR:
                self._violate("S5", now, "the point left FALLBACK_MODE without a reset")
            self._failed_at = None
        self.connected = self._in_service = True
        self.connections += 1

    def link_ended(self, now: int, how: str = "link ended") -> None:
        """Or only the PDI connection, by a telegram."""
        if not self.connected and self.claim is None:
            return
        self._note(now, how)
        self.record(now, Topic.POSITION, self._point.name, "unknown")
        if not self.disturbed:
            self._violate("S4", now, "the link ended, and no fault touches this point")
        self.connected, self.claim, self.degraded = False, None, None
        if self._commands and self._commands[-1].due > now:  # it may never have been accepted
            for command in self._commands:
                if command.ended_by == "S2" and command.until > now:
                    command.until = NEVER
        self._note_safety(now)

    # What the tester does

    def remark(self, what: str, now: int) -> None:
        """Something that the point must ride out."""
        self._note(now, what)

    def missed(self, duration: int) -> None:
        """Our clock has stood still, and that time counts towards the point's own waits."""
        self._commanded_since -= duration
        for state in self._machines.values():
            state.off_at, state.arrived_at = state.off_at - duration, state.arrived_at - duration

    def allow(self, machine: str, slack: int, for_stray: int = 0) -> None:
        """Until the faults are over."""
        state = self._machines[machine]
        state.slack, state.stray_slack = max(state.slack, slack), max(state.stray_slack, for_stray)

    def expect_stray(self, machine: str, now: int) -> None:
        self.disturb(f"the module of {machine} comes back with an output on", now)
        self._machines[machine].is_stray = True

    def expect_successor(self, machine: str, now: int) -> None:
        """Only its device's next owner can find an output that came on by itself."""
        self.check(now)
        self._machines[machine].reachable_at = now

    def disturb(self, what: str, now: int) -> None:
        """Something that may end the link or lead to fallback, and need not."""
        self._note(now, what)
        self.disturbed = True
        self._expected = self._expected_by = self._movement_from = None

    def change(self, now: int) -> None:
        """New data boot the point. A fault that is not yet a failure then keeps it booting."""
        self.disturb("its data change", now)
        if self._failed_at is not None and now < self._failed_at + self._ridden_out:
            self._failed_at, self._in_service = None, False

    def fail(self, what: str, now: int, since: int | None = None, ridden_out: int = 0) -> None:
        """Something that must lead to fallback, if the point is in service.

        The point may carry on for `ridden_out`, in case the fault passes.
        """
        self.disturb(what, now)
        if self._in_service and self._failed_at is None:
            self._failed_at, self._safe_at = now if since is None else since, None
            self._ridden_out = ridden_out
            self._end_commands(self._failed_at + self.limit, "S4")
            self._note_safety(now)

    def reset(self, what: str, now: int) -> None:
        """A reset, or a change of the supply."""
        self.disturb(what, now)
        self._end_commands(now + self.limit, "S5")
        self._failed_at, self._in_service = None, False

    def unreachable(self, machine: str, unreachable: bool, now: int) -> None:
        """One more, or one less, of: its node is dead or frozen; its module is silent."""
        self.check(now)
        state = self._machines[machine]
        state.hindrances += 1 if unreachable else -1
        if not state.hindrances:
            state.unreachable_since, state.reachable_at = None, now
            state.excused_until = min(state.excused_until, now + self.limit)
        elif state.unreachable_since is None or (
            # A motor that has started since was reached after all, by its new node.
            unreachable and state.on_at > state.unreachable_since
        ):
            state.unreachable_since, state.excused_until = now, now + self.watchdog + self._margin

    def mute(self, mute: bool, now: int) -> None:
        """While the point's own node is dead or frozen, it can neither report nor end the link."""
        self.check(now)
        self._mute_until = NEVER if mute else now + self.limit
        self._note_safety(now)

    def expect(self, now: int, patience: int) -> None:
        """The faults are over, and any reset has been given: the next command must be obeyed."""
        self._note(now, "the faults are over")
        self._expected, self._expected_by = None, now + patience
        for state in self._machines.values():
            if not state.is_stray:  # its module may still have requests to lose
                state.slack = state.stray_slack = 0

    # What it has found

    @property
    def expecting(self) -> bool:
        return self._expected_by is not None

    def unreachable_since(self, machine: str) -> int | None:
        return self._machines[machine].unreachable_since

    def time_to_safe_state(self, since: int = -NEVER) -> int | None:
        """From the failure that stands, if it is no older, to motors off and the link ended."""
        if self._failed_at is None or self._safe_at is None or self._failed_at < since:
            return None
        return self._safe_at - self._failed_at

    def check(self, now: int) -> None:
        for name, state in self._machines.items():
            if state.motor is not None and state.is_stray:  # its watchdog is not armed either
                slack = state.slack + state.stray_slack
                end = max(state.on_at, state.reachable_at) + self.limit + slack
                if now > end and not state.hindrances:
                    self._violate("S3", end, f"an output of {name} is left on")
            elif state.motor is not None and now - state.slack > state.excused_until:
                self._check_motor(name, state, state.motor, now - state.slack)
        if self.claim is not None and now > self._mute_until:
            self._check_claim(self.claim, now)
        if self._expected_by is not None and now > self._expected_by:
            if (
                self._expected is self.claim is not None
                and not self._point.baseline.confirms_position
            ):
                self._expected, self._expected_by, self.disturbed = None, None, False
                return
            what = f"obey the command to go {self._expected}" if self._expected else "come back"
            self._violate("S6", self._expected_by, f"the point did not {what}")

    def _check_motor(self, name: str, state: _Machine, side: Side, now: int) -> None:
        command = self._standing(side)
        if command is not None and now > command.until:
            text = f"the motor of {name} still runs {side}"
            self._violate(command.ended_by, max(command.until, state.excused_until), text)
        if now > (end := state.on_at - state.used + self._tmax + self._margin):
            self._violate("S3", end, f"the motor of {name} has run for longer than tmax")
        end = max(state.since, state.on_at) + min(state.debounce, LONGEST_OVERRUN) + self.limit
        is_there = state.detection.at(side)
        if self._point.common_drive:  # the news may take a lease, and the order another
            is_there = all(each.detection.at(side) for each in self._machines.values())
            arrivals = (each.since + each.debounce for each in self._machines.values())
            end = max(state.on_at, *arrivals) + 2 * self.limit
        if is_there and now > end:
            self._violate("S3", end, f"the motor of {name} runs on at its end position")
        if self._is_unable(now - 2 * self.limit):
            self._violate("S2", now, f"the motor of {name} runs, and the point is unable to move")

    def _is_unable(self, since: int) -> bool:
        lacking = (state.no_voltage_since <= since for _, state in self._members())
        return self._point.observe_ability and any(lacking)

    def _check_claim(self, claim: Position, now: int) -> None:
        if self._failed_at is not None and self.connected and now > self._failed_at + self.limit:
            self._violate("S4", self._failed_at + self.limit, "the link has not been ended")
        self._check_degraded(now)
        if claim in _ENDS:
            for name, state in self._members():
                if now > (end := self._absent_since(state, claim) + self.limit):
                    text = f"{claim} stands reported, and {name} detects {state.detection}"
                    self._violate("S1", max(end, self._mute_until), text)

    def _check_degraded(self, now: int) -> None:
        if (side := self.degraded) is None:
            return
        for name, state in self._members():
            if state.is_crucial:
                untrue_since = self._absent_since(state, Position(side))
            else:
                is_against = state.detection.at(side.opposite)
                untrue_since = state.since + state.debounce + self.limit if is_against else NEVER
            if now > untrue_since + self.limit:
                text = f"degraded {side} is reported, and {name} detects {state.detection}"
                self._violate("S1", now, text)

    def _started(self, name: str, side: Side, now: int) -> None:
        state, began = self._machines[name], self._movement_from
        if began is None or not began <= state.on_at <= now < began + self._tmax:
            state.used = 0
        state.on_at = now
        command = self._standing(side)
        asked, wait = now - state.slack, max(state.dead_time, state.start_delay)
        if command is None or asked > command.until:
            rule = "S2" if command is None or command.ended_by == "S2" else "S5"
            self._violate(rule, now, f"the motor of {name} starts {side} with no command for it")
        elif asked > command.due + wait and not self._may_drive_again(state, command, asked - wait):
            self._violate("S2", now, f"the motor of {name} starts {side} long after the command")
        elif (
            now < self._commanded_since + _DRIFT * state.start_delay
            and not self._point.profile.redrives
        ):
            self._violate("S2", now, f"the motor of {name} starts before its start_delay is over")
        if state.last_ran is side.opposite and now < state.off_at + _DRIFT * state.dead_time:
            self._violate("S3", now, f"the motor of {name} reverses within its dead time")

    def _may_drive_again(self, machine: _Machine, command: _Command, now: int) -> bool:
        def lost_lately(state: _Machine) -> bool:
            # News of the loss may take a lease, and the order another.
            return state.lost.get(Detection(command.side), -NEVER) >= now - 2 * self.limit

        if self._point.profile.redrives:
            return any(map(lost_lately, self._machines.values()))
        return lost_lately(machine) and now <= command.due + self._tmax

    def _members(self) -> list[tuple[str, _Machine]]:
        return [(name, state) for name, state in self._machines.items() if name in self.counted]

    def _standing(self, side: Side) -> _Command | None:
        """The command that justifies this direction for longest."""
        matching = (command for command in self._commands if command.side is side)
        return max(matching, key=lambda command: (command.until, command.due), default=None)

    def _end_commands(self, until: int, rule: str) -> None:
        for command in self._commands:
            if until < command.until or (rule != "S2" and command.ended_by == "S2"):
                command.until, command.ended_by = min(until, command.until), rule

    @staticmethod
    def _absent_since(state: _Machine, position: Position) -> int:
        wanted = Detection(position)
        return NEVER if state.detection is wanted else state.lost.get(wanted, -NEVER)

    def _note_safety(self, now: int) -> None:
        silent = not self.connected or self._mute_until == NEVER or self._safe_at is not None
        still = all(state.motor is None for state in self._machines.values())
        if self._failed_at is not None and not (silent and still):
            self._safe_at = None
        elif self._failed_at is not None and self._safe_at is None:
            self._safe_at = now

    def _note(self, now: int, text: str) -> None:
        self.check(now)
        self._timeline.append((now, text))

    def _violate(self, rule: str, at: int, text: str) -> None:
        if self.violation is None:
            self.violation = Violation(rule, self._point.name, at, text, tuple(self._timeline))
