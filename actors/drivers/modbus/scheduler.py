"""One connection: whose request goes next, how long to wait, and when to dial again. Pure.

One request is under way at a time, with two exceptions. A cut follows a request that is slow to be
answered, and so does a request to another unit, so that a silent unit holds up no other.
"""

from collections import defaultdict
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from actors.drivers.interface import DriverError
from actors.drivers.modbus.module import Module, Need, Start, Task
from actors.drivers.modbus.pdu import Answer, Request, decode_answer, encode_request
from actors.drivers.modbus.reads import Rank, Read, ReadBack, Sampling
from actors.drivers.modbus.routine import Poll, Routine
from actors.drivers.modbus.settings import Part
from actors.drivers.modbus.signals import Line
from actors.drivers.permits import LONG_AGO, MachineIo
from transport.durations import MS, SECOND

_OVERTAKE_AFTER, _REPEAT_CUT_AFTER = 15 * MS, 25 * MS
_CUT_TIMEOUT = _DIAL_TIMEOUT = 100 * MS
_FIRST_REDIAL, _LONGEST_REDIAL = 5 * MS, 50 * MS
_REMEMBERED = 64
_LONGEST_ROUTINE = 1 * SECOND
_WARMING_UP = 1 * SECOND
"""Some modules ignore a new connection at first, and would ignore the next one too."""

Wiring = Sequence[tuple[MachineIo, Part]]


class Frame(NamedTuple):
    number: int
    unit: int
    pdu: bytes


class Action(Enum):
    DIAL = auto()
    HANG_UP = auto()


class Pending(NamedTuple):
    unit: int
    module: Module
    task: Task | None
    rank: Rank
    request: Request
    asked_at: int
    timeout: int = 0


class Scheduler:
    REFRESH_AFTER = 0.75
    """The share of a lease after which a new sample goes ahead of switching on."""

    def __init__(self, line: Line, span: int) -> None:
        self._line, self._span = line, span
        self._modules: dict[int, Module] = {}
        self._pending: dict[int, Pending] = {}
        self._given_up: dict[int, Pending | None] = {}
        """None once a later request has been answered, since its own answer is then outdated."""
        self._number = self._misses = 0
        self._dialled_at: int | None = None
        self._is_open = False
        self._dial_at = self._heard_at = LONG_AGO
        self._redial = 0
        self._asked_at: dict[int, int] = {}
        self._last_was_answering = True
        self._effects: list[Frame | Action] = []
        self.routine: Routine | None = None
        self.due = 0
        self.hurries_until = LONG_AGO
        """S3: a successor has little time left to switch off what has come on by itself."""
        self.is_behind = self._has_cuts = False

    def wire(self, wiring: Wiring, now: int) -> None:
        units = defaultdict(list)
        for io, part in wiring:
            units[part.unit.number].append((io, part))
        self._modules = {
            unit: self._modules.get(unit)
            or Module(
                f"unit {unit} at {self._line}", self._span, int(self._span * self.REFRESH_AFTER)
            )
            for unit in units
        }
        for unit, module in self._modules.items():
            module.wire(units[unit], now)

    def end_routine(self) -> None:
        """Before anything else is asked of it. A read that is under way goes on the long way."""
        routine, self.routine = self.routine, None
        if routine is not None and (poll := routine.asked) is not None:
            module, read = self._modules[poll.unit], poll.read
            self._pending[self._number] = Pending(
                poll.unit, module, read, Rank.ROUTINE, read.request, read.asked_at, module.timeout
            )

    def poll(self, routine: Routine, now: int) -> Frame | None:
        if (poll := routine.ask(now)) is None:
            return None
        self._asked_at[poll.unit] = now
        patience = min(_OVERTAKE_AFTER, self._modules[poll.unit].timeout)
        self.due = min(now + patience, routine.until)
        return Frame(self._next_number(), poll.unit, poll.pdu)

    def confirm(self, routine: Routine, frames: list[Frame], now: int) -> int | None:
        """The time of the oldest sample, if these frames are just the usual reply."""
        poll = routine.asked
        if poll is None or frames != [(self._number, poll.unit, poll.reply)]:
            return None
        self._modules[poll.unit].reply_time, self._heard_at = now - poll.read.asked_at, now
        oldest, self.due = routine.confirm(poll, now), routine.due
        return oldest

    def opened(self) -> None:
        self._is_open = True

    def broken(self, problem: str, now: int) -> None:
        """Hanging up discards what is unsent: an "on" must not arrive after a partition."""
        self._effects.append(Action.HANG_UP)
        self._pending.clear()
        self._given_up.clear()
        self._dialled_at, self._is_open, self._misses = None, False, 0
        self._dial_at = now + self._redial
        self._redial = min(max(2 * self._redial, _FIRST_REDIAL), _LONGEST_REDIAL)
        for module in self._modules.values():
            module.unanswered(problem, may_have_restarted=True)

    def received(self, frame: Frame, now: int) -> None:
        number = frame.number
        pending = self._pending.get(number) or self._given_up.get(number)
        if not self._is_open or (pending is None and number in self._given_up):
            return
        try:
            if pending is None:
                raise DriverError(f"transaction id {number}, expected {self._number}")
            answer = self._decode(pending, frame)
        except DriverError as error:
            self.broken(f"gave a wrong reply: {error}", now)
            return
        self._pending.pop(number, None)
        for other, earlier in list(self._pending.items()):
            if earlier.module is pending.module and earlier.asked_at < pending.asked_at:
                self._give_up(other, "left a request unanswered", now)
        for other, late in self._given_up.items():
            if late and late.module is pending.module and late.asked_at <= pending.asked_at:
                self._given_up[other] = None
        self._accept(pending, answer, now)
        if isinstance(pending.task, Read):
            # S1: a reply whose sample was dropped must not confirm the sample before it.
            is_taken = not isinstance(answer, int) and pending.module.takes_samples
            pending.task.reply = frame.pdu if is_taken else None

    def effects(self, now: int, *, may_feed: bool) -> list[Frame | Action]:
        """`due` then says when to ask again."""
        self._time_out(now)
        needs = self._needs(now, may_feed)
        if self._dialled_at is None and now >= self._dial_at:
            self._dialled_at = now
            self._effects.append(Action.DIAL)
        self.is_behind = any(module.is_behind(now) for module in self._modules.values())
        if may_feed and (routine := self._begin_routine(needs, now)) is not None:
            self.routine, self.due = routine, routine.due
            return []
        while self._is_open and (ready := [each for each in needs if each[0] <= now]):
            _, unit, need = min(ready, key=self._urgency) if ready[1:] else ready[0]
            self._ask(unit, need, now)
            is_all = self._pending and len(self._modules) == 1 and not self._has_cuts
            needs = [] if is_all else self._needs(now, may_feed)
        instants = [now + self._span // 4]
        if self._is_open:
            instants += [at for at, _, _ in needs]
            instants += [each.asked_at + each.timeout for each in self._pending.values()]
        else:
            instants.append(self._dial_at if self._dialled_at is None else self._dial_by())
        for module in self._modules.values():
            instants += module.expiries()
        effects, self._effects, self.due = self._effects, [], min(instants)
        return effects

    def _begin_routine(self, needs: list[tuple[int, int, Need]], now: int) -> Routine | None:
        if self._pending or self._effects or not self._is_open:
            return None
        if any(need.rank is not Rank.ROUTINE for _, _, need in needs):
            return None
        polls, until = [], now + _LONGEST_ROUTINE
        for _, unit, (_, due, task) in needs:
            if isinstance(task, Sampling | ReadBack):
                known = task.slots() if isinstance(task, Sampling) else []
                if known is None or task.reply is None:
                    return None
                polls.append(Poll(unit, task, encode_request(task.request), known))
            else:
                until = min(until, due)
        modules = self._modules.values()
        if until <= now or not polls or not all(module.is_calm() for module in modules):
            return None
        running = [machine for module in modules for machine in module.active if machine.permit]
        until = min([until, *(at for module in modules for at in module.expiries())])
        return Routine(polls, running, until)

    def _next_number(self) -> int:
        self._number = self._number % 0xFFFF + 1
        self._given_up.pop(self._number, None)
        return self._number

    @staticmethod
    def _decode(pending: Pending, frame: Frame) -> Answer:
        if frame.unit != pending.unit:
            raise DriverError(f"unit {frame.unit}, expected {pending.unit}")
        return decode_answer(pending.request, frame.pdu)

    def _accept(self, pending: Pending, answer: Answer, now: int) -> None:
        """A late answer counts too. It is as old as its request."""
        module = pending.module
        module.reply_time = now - max(pending.asked_at, self._heard_at)
        self._heard_at, self._misses, self._redial = now, 0, 0
        if pending.task is None:
            module.is_answering = True
        else:
            module.answered(pending.task, pending.request, answer, pending.asked_at, now)

    def _needs(self, now: int, may_feed: bool) -> list[tuple[int, int, Need]]:
        """Each with the time from which it may go."""
        found, self._has_cuts = [], False
        for unit, module in self._modules.items():
            needs = module.follow(now)
            self._has_cuts |= bool(needs)
            if all(each.module is not module for each in self._pending.values()):
                needs += module.needs(now, may_feed=may_feed)
            found += [(at, unit, n) for n in needs if (at := self._free_at(n, module)) is not None]
        return found

    def _free_at(self, need: Need, module: Module) -> int | None:
        at, is_repeated = need.due, False
        for pending in self._pending.values():
            is_ahead = need.rank is Rank.CUT and pending.rank is not Rank.CUT
            patience = 0 if is_ahead else 3 * pending.module.reply_time
            if pending.task is need.task:  # only a cut is repeated so soon, and only once
                if need.rank is not Rank.CUT or is_repeated or not module.is_answering:
                    return None
                patience, is_repeated = _REPEAT_CUT_AFTER + 2 * pending.module.reply_time, True
            at = max(at, pending.asked_at + max(_OVERTAKE_AFTER, patience))
        return at

    def _urgency(self, candidate: tuple[int, int, Need]) -> tuple[int, ...]:
        """Units that do not answer take turns, and those that do get theirs in between."""
        _, unit, need = candidate
        if self._modules[unit].is_answering:
            return False, need.rank, need.due
        asked_at = self._asked_at.get(unit, LONG_AGO)
        return not self._last_was_answering, need.rank, asked_at, need.due

    def _ask(self, unit: int, need: Need, now: int) -> None:
        if (request := self._modules[unit].request(need.task, now)) is not None:
            self._send(unit, need.task, need.rank, request, now)

    def _send(self, unit: int, task: Task | None, rank: Rank, request: Request, now: int) -> None:
        module = self._modules[unit]
        self._asked_at[unit], self._last_was_answering = now, module.is_answering
        self._next_number()
        pending = Pending(unit, module, task, rank, request, now)
        self._pending[self._number] = pending._replace(timeout=self._timeout(module, pending))
        self._effects.append(Frame(self._number, unit, encode_request(request)))

    def _timeout(self, module: Module, pending: Pending) -> int:
        if isinstance(pending.task, Start):
            return min(module.timeout, self._span // 2)
        if pending.rank is Rank.CUT and module.is_answering:
            return min(module.timeout, max(_CUT_TIMEOUT, 3 * module.reply_time))
        is_hurried = pending.rank is Rank.SWITCH and pending.asked_at < self.hurries_until
        if is_hurried and module.is_answering:
            return min(module.timeout, _REPEAT_CUT_AFTER + 2 * module.reply_time)
        return module.timeout

    def _may_arrive_late(self, pending: Pending) -> bool:
        """S2: an "on" that is held up in the network must be discarded with its connection."""
        return isinstance(pending.task, Start)

    def _time_out(self, now: int) -> None:
        if self._dialled_at is None:
            return
        if not self._is_open and now >= self._dial_by():
            self.broken("cannot be reached: timed out", now)
            return
        for number, pending in list(self._pending.items()):
            if now < pending.asked_at + pending.timeout:
                continue
            problem = f"gave no valid answer within {pending.timeout / SECOND:.3g} s"
            self._misses += self._heard_at < pending.asked_at
            is_warm = self._heard_at >= self._dialled_at or now >= self._dialled_at + _WARMING_UP
            if self._may_arrive_late(pending) or (is_warm and self._misses > len(self._modules)):
                self.broken(problem, now)
                return
            self._give_up(number, problem, now)

    def _give_up(self, number: int, problem: str, now: int) -> None:
        pending = self._given_up[number] = self._pending.pop(number)
        if len(self._given_up) > _REMEMBERED:
            del self._given_up[next(iter(self._given_up))]
        pending.module.unanswered(problem, may_have_restarted=False)

    def _dial_by(self) -> int:
        assert self._dialled_at is not None
        timeouts = (module.timeout for module in self._modules.values())
        return self._dialled_at + min(max(_DIAL_TIMEOUT, *timeouts), _WARMING_UP)
