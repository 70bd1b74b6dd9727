"""Judges the motors of one point: why each starts, and by when it must be off (S2, S3)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from actors.machine import LONGEST_OVERRUN
from actors.messages import Detection
from pointsman.lab.field.watchdogs import WATCHDOG
from pointsman.lab.testbed.allowances import Allowance, Extension, Usage
from pointsman.lab.testbed.delays import Delays
from pointsman.lab.testbed.findings import NEVER, Findings
from pointsman.lab.testbed.machine_state import DRIFT, LONGEST_SILENCE, MachineState
from supervisor.config.model import PointConfig
from transport.durations import MS, micros
from transport.sci.telegrams import Side

_READ_BACK = 100 * MS
_REQUESTS_AHEAD = 2
"""How many requests a module may have to work through before a write that switches off."""


@dataclass(slots=True)
class _Command:
    side: Side
    due: int
    """By when it must have started its motors, and ended the other direction."""
    until: int = NEVER
    """From when it no longer justifies a running motor."""
    ended_by: str = "S2"
    """The rule that is broken by a motor that runs after `until`."""


class _Deadline(NamedTuple):
    at: int
    rule: str
    text: str
    is_relayed: bool = False
    """True if it follows from news that goes from one machine through the supervisor to another."""


class Motors:
    def __init__(
        self,
        point: PointConfig,
        machines: Sequence[MachineState],
        limit: int,
        delays: Delays,
        usage: Usage,
        findings: Findings,
    ) -> None:
        self._point = point
        self._machines = machines
        self._limit = limit
        self._delays = delays
        self._usage = usage
        self._findings = findings
        self._tmax = micros(point.tmax)
        self._lease = micros(point.supervision.lease)
        self._margin = limit // 5
        self.watchdog = max(WATCHDOG, 2 * limit)
        self.disturbed_at = -NEVER
        self._commands: list[_Command] = []
        self._commanded_since = -NEVER
        """When the oldest command came that may still be under way."""
        self._movement_from: int | None = None
        """Set while every command is surely a repeat of the one sent at that time."""

    # Commands

    def commanded(self, side: Side, now: int, transit: int) -> None:
        """Note a command, which justifies its own direction and soon ends the other."""
        for state in self._machines:
            wait = max(state.traits.dead_time, state.traits.start_delay)
            state.motor.worked_until = now + transit + wait + self._limit
        since = now - self._limit
        latest = max(self._with_requests(state, now, since)[-1].until for state in self._machines)
        commands = [each for each in self._commands if each.until + (latest - now) > now]
        command = _Command(side, now + transit + self._limit)
        if not commands or commands[-1].due + self._tmax < now:
            self._commanded_since = now
        if self._unable_since() <= now:
            self._movement_from = None
        elif not commands or commands[-1].side is not side:
            self._movement_from = now if all(each.due <= now for each in commands) else None
        self._commands = [each for each in commands if each.side is not side or each.due > now]
        self.end_commands(command.due, "S2")
        self._commands.append(command)

    def end_commands(self, until: int, rule: str) -> None:
        """Let no command so far justify a motor after `until`, on pain of breaking `rule`."""
        for command in self._commands:
            if until < command.until or (rule != "S2" and command.ended_by == "S2"):
                command.until = min(until, command.until)
                command.ended_by = rule

    def link_ended(self, now: int) -> None:
        """Let earlier commands stand again, since the last one may never have been accepted."""
        if self._commands and self._commands[-1].due > now:
            for command in self._commands:
                if command.ended_by == "S2" and command.until > now:
                    command.until = NEVER

    def movement_may_end(self) -> None:
        """Let a repeated command begin a new movement from now on, with a tmax of its own."""
        self._movement_from = None

    def missed(self, duration: int) -> None:
        self._commanded_since -= duration

    # Outputs

    def switched(self, state: MachineState, side: Side | None, now: int) -> None:
        if state.motor.side is not None:
            state.motor.used += now - state.motor.on_at
            if not state.motor.is_stray:
                state.motor.last_ran = state.motor.side
                state.motor.off_at = now
        state.motor.side = side
        state.motor.worked_until = max(state.motor.worked_until, now + self._limit)
        if side is None:
            state.motor.is_stray = False
        elif state.motor.is_stray:
            state.motor.on_at = now
        else:
            self._started(state, side, now)

    def unreachable(self, state: MachineState, unreachable: bool, now: int) -> None:
        state.access.blocking_faults += 1 if unreachable else -1
        if not state.access.blocking_faults:
            state.access.unreachable_since = None
            state.access.reachable_at = now
            state.access.excused_until = min(state.access.excused_until, now + self._limit)
        elif state.access.unreachable_since is None or (
            # A motor that has started since was reached after all, by its new node.
            unreachable and state.motor.on_at > state.access.unreachable_since
        ):
            state.access.unreachable_since = now
            expiry = now + self.watchdog + self._margin
            state.access.excused_until = expiry if state.traits.has_watchdog else NEVER

    def check(self, now: int) -> None:
        for state in self._machines:
            if state.motor.side is None:
                continue
            if state.motor.is_stray:
                self._check_stray(state, now)
                continue
            missed = [each for each in self._deadlines(state, state.motor.side) if now > each.at]
            for at, rule, text, is_relayed in sorted(missed):
                extensions = self._extensions(state, at, min(missed).at, is_relayed=is_relayed)
                end = self._usage.spend(state.name, state.motor.on_at, at, extensions, now)
                if now > end:
                    self._findings.violate(rule, end, f"the motor of {state.name} {text}")

    def _deadlines(self, state: MachineState, side: Side) -> Iterator[_Deadline]:
        """Yield each time by which the running motor must be off, before any allowance."""
        if (command := self._standing(side)) is not None:
            yield _Deadline(command.until, command.ended_by, f"still runs {side}")
        end = state.motor.on_at - state.motor.used + self._tmax + self._margin
        yield _Deadline(end, "S3", "has run for longer than tmax")
        text = "runs on at its end position"
        if self._point.common_drive:
            if all(each.detection.at(side) for each in self._machines):
                arrivals = (each.since + each.traits.debounce for each in self._machines)
                end = max(state.motor.on_at, *arrivals) + self._limit
                yield _Deadline(end, "S3", text, is_relayed=True)
        elif state.detection.at(side):
            overrun = min(state.traits.debounce, LONGEST_OVERRUN)
            yield _Deadline(max(state.since, state.motor.on_at) + overrun + self._limit, "S3", text)
        end = self._unable_since() + self._limit
        yield _Deadline(end, "S2", "runs, and the point is unable to move", is_relayed=True)

    def _check_stray(self, state: MachineState, now: int) -> None:
        """Check that an output that came on by itself is switched off in time.

        The module has restarted, so its watchdog is not armed.
        """
        found_by = state.motor.on_at + _READ_BACK + self._margin
        workable_at = max(
            state.access.reachable_at, state.access.writable_at, state.access.readable_at
        )
        reached_by = NEVER if state.access.blocking_faults else workable_at + self._limit
        due = max(found_by, reached_by)
        if state.access.writable_at >= state.motor.on_at or (
            state.traits.has_watchdog and state.access.may_owe_an_off
        ):
            due += LONGEST_SILENCE
        requests = _REQUESTS_AHEAD + len(Side) * state.motors_on_line
        extensions = [
            Extension(Allowance.STRAY_OUTPUT, found_by),
            Extension(Allowance.NO_WATCHDOG, reached_by),
            Extension(Allowance.SILENCE, due),
            *self._with_requests(state, due, state.motor.on_at, requests),
        ]
        end = self._usage.spend(state.name, state.motor.on_at, state.motor.on_at, extensions, now)
        if now > end:
            self._findings.violate("S3", end, f"an output of {state.name} is left on")

    def _started(self, state: MachineState, side: Side, now: int) -> None:
        began = self._movement_from
        if began is None or not began <= state.motor.on_at <= now < began + self._tmax:
            state.motor.used = 0
        state.motor.on_at = now
        motor = f"the motor of {state.name}"
        command = self._standing(side)
        if command is None or self._starts_late(state, command.until, now):
            rule = "S2" if command is None or command.ended_by == "S2" else "S5"
            self._findings.violate(rule, now, f"{motor} starts {side} with no command for it")
        elif self._starts_long_after(state, command, now):
            self._findings.violate("S2", now, f"{motor} starts {side} long after the command")
        elif (
            now < self._commanded_since + DRIFT * state.traits.start_delay
            and not self._point.profile.redrives
        ):
            self._findings.violate("S2", now, f"{motor} starts before its start_delay is over")
        if (
            state.motor.last_ran is side.opposite
            and now < state.motor.off_at + DRIFT * state.traits.dead_time
        ):
            self._findings.violate("S3", now, f"{motor} reverses within its dead time")

    def _starts_long_after(self, state: MachineState, command: _Command, now: int) -> bool:
        """True unless the command, or a loss of its end position, came just before."""
        wait = max(state.traits.dead_time, state.traits.start_delay)
        wanted = Detection(command.side)
        if self._point.profile.redrives:
            cause = max(each.lost.get(wanted, -NEVER) for each in self._machines)
        else:
            cause = min(state.lost.get(wanted, -NEVER), command.due + self._tmax)
        if cause + self._limit <= command.due:
            return self._starts_late(state, command.due, now - wait)
        return self._starts_late(state, cause + self._limit, now - wait, is_relayed=True)

    def _starts_late(
        self, state: MachineState, due: int, now: int, *, is_relayed: bool = False
    ) -> bool:
        if now <= due:
            return False
        since = due - self._limit
        news = Extension(Allowance.LATE_NEWS, due + self._news_time(since) if is_relayed else due)
        extensions = [news, *self._with_requests(state, news.until, since)]
        return now > self._usage.spend(state.name, state.motor.on_at, due, extensions, now)

    # Allowances

    def _extensions(
        self, state: MachineState, due: int, first_due: int, *, is_relayed: bool
    ) -> list[Extension]:
        """Return what may put off a deadline for switching this motor off, in order."""
        since = due - self._limit
        end = due + self._news_time(since) if is_relayed else due
        found = [Extension(Allowance.LATE_NEWS, end)]
        end = max(end, state.access.excused_until)
        found.append(
            Extension(
                Allowance.WATCHDOG if state.traits.has_watchdog else Allowance.NO_WATCHDOG, end
            )
        )
        owed_for = state.access.silent_until - (first_due - self._limit)
        if state.traits.has_watchdog and owed_for >= DRIFT * self._lease:
            # The node may have left the module to its watchdog, which nothing has fed since.
            end = max(end, state.access.silent_from + self.watchdog + self._margin)
            found.append(Extension(Allowance.SILENCE, end))
        writable_at = state.access.writable_at
        if state.traits.is_in_register and (
            state.access.reachable_at > state.motor.on_at or state.access.blocking_faults
        ):
            # A new owner, also that of a node's first switching off, must read the register first.
            writable_at = max(writable_at, state.access.readable_at)
        if writable_at >= first_due - self._limit:
            # A new owner has to find out for itself that the writes are refused.
            tried_by = max(end, state.access.reachable_at + self._limit)
            expiry = tried_by + self._lease + self.watchdog if state.traits.has_watchdog else NEVER
            end = max(end, min(expiry, writable_at + self._limit))
            found.append(Extension(Allowance.REFUSED_WRITES, end))
            if state.access.writable_at >= first_due - self._limit + self._lease // 2:
                end = max(
                    end, min(expiry, state.access.writable_at + self._limit + LONGEST_SILENCE)
                )
                found.append(Extension(Allowance.SILENCE, end))
            elif state.traits.has_watchdog and self._was_unreadable_for_a_lease(state, first_due):
                end = max(end, min(expiry, writable_at + self.watchdog + self._margin))
                found.append(Extension(Allowance.SILENCE, end))
        if state.costs.reply_times.longest(since):  # a new owner begins the work again
            end = max(end, state.access.reachable_at + self._limit)
        return found + self._with_requests(state, end, since)

    def _was_unreadable_for_a_lease(self, state: MachineState, due: int) -> bool:
        """True if a new owner may have tried in vain for a lease to read the motor's register."""
        access = state.access
        lost_at = access.unreachable_since
        tried_from = max(due - self._limit, access.reachable_at if lost_at is None else lost_at)
        return access.readable_at - tried_from >= DRIFT * self._lease

    def _with_requests(
        self, state: MachineState, due: int, since: int, requests: int | None = None
    ) -> list[Extension]:
        """Return the extensions for slow and lost requests. `requests` is for a stray output."""
        reply_time = state.costs.reply_times.longest(since)
        losses = state.costs.losses.times(since)
        if requests is None:
            requests = _REQUESTS_AHEAD + state.motors_on_line - 1
            if not reply_time:
                losses = losses[1:]  # the rules' own times allow for one
        slow = due + (requests + len(losses)) * reply_time
        lost = slow + sum(losses)
        shared = lost + state.costs.line_waits.longest(since)
        return [
            Extension(Allowance.SLOW_MODULE, slow),
            Extension(Allowance.LOST_REQUEST, lost),
            Extension(Allowance.SHARED_LINE, shared),
            Extension(
                Allowance.DEAD_CONNECTION, shared + sum(state.costs.dead_connections.times(since))
            ),
        ]

    def _news_time(self, since: int) -> int:
        """Return how long faults may have held news up. Any longer would end the lease."""
        if self.disturbed_at >= since - self._limit:
            return self._lease
        return min(self._lease, self._delays.total(since))

    def _unable_since(self) -> int:
        if not self._point.observe_ability:
            return NEVER
        counted = (
            each for each in self._machines if each.is_counted and each.traits.measures_voltage
        )
        return min((each.no_voltage_since for each in counted), default=NEVER)

    def _standing(self, side: Side) -> _Command | None:
        """Return the command that justifies this direction for longest."""
        matching = (command for command in self._commands if command.side is side)
        return max(matching, key=lambda command: (command.until, command.due), default=None)
