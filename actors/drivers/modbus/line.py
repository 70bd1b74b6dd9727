"""One connection and its units: whose request goes next, how long to wait, when to dial again.

An "off" goes first. Otherwise the units take turns, each with the next request of its cycle.
An "off" that is sent again goes first too, unless the last request was such a repeat.

Only the first request on a connection is sure to be carried out: the others may wait behind it, in
a slow module or in a gateway with a dead unit, and be lost when we hang up. So the "off" that has
*led* on one connection goes last on the next, and so does its unit (S3).
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from msgspec import Struct

from actors.drivers.interface import DriverError
from actors.drivers.modbus.connection_state import ConnectionState
from actors.drivers.modbus.exchange import Exchange
from actors.drivers.modbus.image import Image
from actors.drivers.modbus.pdu import Answer, Frame, decode_answer
from actors.drivers.modbus.reads import Attachment
from actors.drivers.modbus.scan import Module
from actors.drivers.modbus.signals import Line
from actors.drivers.owner import NodeView
from actors.drivers.permits import LONG_AGO, NEVER
from transport.durations import SECOND


class LineAction(Enum):
    DIAL = auto()
    HANG_UP = auto()


class Pending(Struct, frozen=True):
    unit: int
    module: Module
    exchange: Exchange
    asked_at: int


class _NextOff(NamedTuple):
    """A unit's next "off". The lowest goes first."""

    free_at: int
    is_unanswered: bool
    due: int
    led_at: int
    unheard_for: int
    unit: int


class LineCore(ABC):
    def __init__(self, line: Line, node: NodeView) -> None:
        self._line = line
        self._node = node
        self._modules: dict[int, Module] = {}
        """In the order of their next turns."""
        self._images: Sequence[Image] = ()
        """Those of the modules. It is replaced as a whole, so any thread may read it."""
        self._pending: dict[int, Pending] = {}
        self._number = 0
        self._look_every = node.timing.longest_poll
        """It takes a step at least this often, with the polls. No request times out sooner."""
        self.connection = ConnectionState()
        self._has_repeated = False
        """The last request was an "off" that had been sent before."""
        self._effects: list[Frame | LineAction] = []
        self.due = 0
        self.steady_until = LONG_AGO
        """Until then its requests are routine: nobody waits, and no permit ends (S3)."""

    def wire(self, attachments: Sequence[Attachment], now: int) -> None:
        units = defaultdict(list)
        for attachment in attachments:
            units[attachment.unit].append(attachment)
        self._modules = {unit: self._module(unit) for unit in units}
        for unit, module in self._modules.items():
            module.wire(units[unit], now)
        self._images = [module.image for module in self._modules.values()]
        polls = [read.interval for image in self._images for read in image.samplings]
        timeouts = [image.pace.timeout for image in self._images]
        self._look_every = min([self._node.timing.longest_poll, *polls, *timeouts])

    def take_over(self, former: "LineCore") -> None:
        """Keep what the former owner knew of the registers, so that an "off" can go blind."""
        for unit, old in former._modules.copy().items():
            module = self._modules[unit] = self._module(unit)
            module.image.writes.take_over(old.image.writes)

    def _module(self, unit: int) -> Module:
        return self._modules.get(unit) or Module(f"unit {unit} at {self._line}", self._node)

    def broken(self, problem: str, now: int) -> None:
        """Hang up, which discards what is unsent: an "on" must not arrive after a partition."""
        self._effects.append(LineAction.HANG_UP)
        for pending in self._pending.values():
            pending.exchange.missed()
        self._pending.clear()
        self.connection.hang_up(now)
        self.steady_until = LONG_AGO
        for module in self._modules.values():
            module.unanswered(problem, now, is_disconnected=True)

    def note_news(self) -> None:
        for image in self._images:
            image.note_news()

    def oldest_sample(self) -> int:
        """Return a time that no sample is older than. The node asks, even during a step."""
        oldest = NEVER
        for image in self._images:
            for read in image.samplings:
                if (asked_at := read.reading.asked_at) < oldest:
                    oldest = asked_at
        return oldest

    def must_read(self, now: int) -> bool:
        """Whether to look for input before the next `effects`."""
        return True

    @abstractmethod
    def received(self, frame: Frame, now: int) -> None: ...

    def effects(self, now: int) -> list[Frame | LineAction]:
        """Return what is to be done now. `due` then says when to ask again."""
        connection = self.connection
        due = now - now % self._look_every + self._look_every
        if self._pending or connection.unanswered_since < NEVER or not connection.is_open:
            self._time_out(now)
            dead_at = connection.dead_at(self._node.timing.lease)
            due = min(due, dead_at, *map(self._expiry, self._pending.values()))
        follow_at = NEVER
        is_steady = True
        for module in self._modules.values():
            if (at := module.follow(now)) < follow_at:
                follow_at = at
            is_steady &= module.image.is_steady
        self.steady_until = follow_at if is_steady else LONG_AGO
        if not connection.is_open:
            next_request = self._dial(now)
        elif is_steady:  # no "off" is due
            next_request = self._send_in_turn(now)
        else:
            if self._has_repeated:
                self._send_offs(now, with_repeats=False)
                self._send_in_turn(now)
            next_request = min(self._send_offs(now), self._send_in_turn(now))
        self.due = min(due, follow_at, next_request)
        effects = self._effects
        self._effects = []
        return effects

    @abstractmethod
    def _free_for_off(self, module: Module) -> int:
        """Return from when an "off" for this module may be sent."""

    @abstractmethod
    def _free_for_cycle(self, module: Module) -> int:
        """Return from when the next request of this module's cycle may be sent."""

    def _next_in_cycle(self, unit: int, now: int) -> Exchange | None:
        return self._modules[unit].next_in_cycle()

    def _send_offs(self, now: int, *, with_repeats: bool = True) -> int:
        """Send each "off" that can go now, and return when the next one can."""
        while True:
            offs = [
                self._next_off(unit, due, now)
                for unit, module in self._modules.items()
                if (due := module.cuts.due()) < NEVER
                and (with_repeats or not module.cuts.only_repeats())
            ]
            if not offs:
                return NEVER
            first = min(offs)
            if first.free_at > now:
                return first.free_at
            cuts = self._modules[first.unit].cuts
            is_repeat = cuts.only_repeats()
            self._send(first.unit, cuts.ask(leads=self.connection.is_unused), now)
            self._has_repeated = is_repeat

    def _next_off(self, unit: int, due: int, now: int) -> _NextOff:
        module = self._modules[unit]
        free_at = NEVER if self._must_leave_a_turn(module) else self._free_for_off(module)
        return _NextOff(
            free_at=max(due, free_at, now),
            is_unanswered=module.pace.misses > 0,
            due=due,
            led_at=module.cuts.led_at(),
            unheard_for=now - module.pace.heard_at,
            unit=unit,
        )

    def _must_leave_a_turn(self, module: Module) -> bool:
        """Whether its repeat would overtake another, so that no cycle would ever get the line."""
        if not (self._pending and self._has_repeated and module.cuts.only_repeats()):
            return False
        return not all(each.takes_only_offs for each in self._modules.values())

    def _send_in_turn(self, now: int) -> int:
        """Return when the next request of a cycle can go."""
        due = NEVER
        for unit, module in self._modules.items():
            if (free_at := self._free_for_cycle(module)) > now:
                due = min(due, free_at)
            elif (exchange := self._next_in_cycle(unit, now)) is None:
                if module.due < due:
                    due = module.due
            else:
                self._send(unit, exchange, now)
                if len(self._modules) > 1:
                    self._modules[unit] = self._modules.pop(unit)
                    return min(map(self._free_for_cycle, self._modules.values()))
        return due

    def _send(self, unit: int, exchange: Exchange, now: int) -> None:
        module = self._modules[unit]
        if self.connection.unanswered_since == NEVER:
            self.connection.unanswered_since = now
        self._has_repeated = False
        number = self._number = self._number % 0xFFFF + 1
        self._pending[number] = Pending(unit, module, exchange, now)
        self._effects.append(Frame(number, unit, exchange.pdu))

    def _timeout(self, module: Module, exchange: Exchange) -> int:
        """Return how long to wait for a reply.

        A module whose last reply was late gets as long again, or requests would pile up.
        """
        timing = self._node.timing
        timeout = min(max(module.pace.timeout, module.pace.reply_time * 5 // 4), timing.lease)
        return min(timeout, timing.start_timeout) if exchange.may_switch_on else timeout

    def _expiry(self, pending: Pending) -> int:
        """Return when to give the request up.

        A unit works through its requests in order, so each reply starts the wait anew.
        """
        since = pending.asked_at
        if not pending.exchange.may_switch_on:
            since = max(since, pending.module.pace.heard_at)
        return since + self._timeout(pending.module, pending.exchange)

    @staticmethod
    def _decode(pending: Pending, frame: Frame) -> Answer:
        if frame.unit != pending.unit:
            raise DriverError(f"unit {frame.unit}, expected {pending.unit}")
        return decode_answer(pending.exchange.request, frame.pdu)

    def _accept(self, pending: Pending, answer: Answer, now: int) -> None:
        pending.module.pace.has_just_sampled = False
        if self._modules.get(pending.unit) is pending.module:
            pending.module.answered(pending.exchange, answer, pending.asked_at, now)

    def _time_reply(self, pending: Pending, now: int) -> None:
        """Learn the module's pace from a reply that surely belongs to this request."""
        pace = pending.module.pace
        pace.reply_time = pace.turn_time = now - max(pending.asked_at, self.connection.heard_at)
        if len(self._modules) > 1:
            pace.turn_time = max(pace.reply_time, self._round_time())
        self._hear(pending, now)

    def _hear(self, pending: Pending, now: int) -> None:
        pending.module.heard(pending.asked_at, now)
        self.connection.heard(now)

    def _round_time(self) -> int:
        """Return how long one request to each unit that answers takes."""
        return sum(each.pace.reply_time for each in self._modules.values() if not each.pace.misses)

    def _may_arrive_late(self, pending: Pending) -> bool:
        """Whether it is an "on" that the network may hold up, so we must hang up (S2)."""
        return pending.exchange.may_switch_on and not isinstance(self._line.place, str)

    def _time_out(self, now: int) -> None:
        connection = self.connection
        lease = self._node.timing.lease
        if connection.dialled_at is None:
            return
        if not connection.is_open and now >= self._open_by():
            self.broken("cannot be reached: timed out", now)
            return
        for number, pending in list(self._pending.items()):
            if now < self._expiry(pending):
                continue
            timeout = self._timeout(pending.module, pending.exchange)
            problem = f"gave no valid answer within {timeout / SECOND:.3g} s"
            if connection.heard_at < pending.asked_at and not pending.exchange.is_urgent:
                connection.misses += 1
            is_dead = connection.misses > len(self._modules) and now >= connection.warm_at()
            if is_dead or self._may_arrive_late(pending):
                self.broken(problem, now)
                return
            self._give_up(number, problem, now)
        if now >= connection.dead_at(lease):
            self.broken(f"gave no valid answer within {lease / SECOND:.3g} s", now)

    def _give_up(self, number: int, problem: str, now: int) -> None:
        pending = self._pending.pop(number)
        pending.exchange.missed()
        pending.module.unanswered(problem, now)
        for module in self._modules.values():  # they have waited, and may have to wait again
            if module is not pending.module:
                module.pace.has_just_sampled = False
                module.pace.turn_time = max(module.pace.turn_time, now - pending.asked_at)
        if pending.unit in self._modules:  # it has had its turn, even if that was for an "off"
            self._modules[pending.unit] = self._modules.pop(pending.unit)

    def _dial(self, now: int) -> int:
        """Dial if it is time, and return when to look again.

        Even a call can feed a watchdog, so there is none during a silence.
        """
        connection = self.connection
        if connection.dialled_at is None:
            cuts = (each.cuts for each in self._modules.values())
            needed_at = min(min(each.silent_until, each.due()) for each in cuts)
            if now < (dial_at := max(connection.redial_at, needed_at)):
                return dial_at
            connection.dialled_at = now
            self._effects.append(LineAction.DIAL)
        return self._open_by()

    def _open_by(self) -> int:
        return self.connection.open_by(max(each.pace.timeout for each in self._modules.values()))
