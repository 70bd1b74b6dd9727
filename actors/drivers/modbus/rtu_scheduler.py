"""The scheduler of an RTU line, which carries one request at a time and does not number them. Pure.

A late reply could be taken for the answer to the next request, and so for a fresh sample, or for
other contacts (S1). A unit answers in order, so after an unanswered request the next one must have
another function. Where it would not, a read that is made only for that purpose goes in between.
"""

from collections import defaultdict, deque

from actors.drivers.interface import DriverError
from actors.drivers.modbus.module import Module, Need, Start
from actors.drivers.modbus.pdu import READS, Function, Request, decode_answer, reply_size
from actors.drivers.modbus.reads import Rank
from actors.drivers.modbus.scheduler import Frame, Pending, Scheduler
from actors.drivers.modbus.signals import Framing, Line
from actors.drivers.permits import LONG_AGO
from transport.durations import MS, SECOND

_CUT_AFTER = 30 * MS
"""Until then a reply may be on its way, and the two would collide."""
_LATEST_REPLY = 2 * SECOND


def silence(line: Line) -> int:
    """Between two frames: 3.5 characters, and a fixed time above 19,200 baud."""
    return max(line.character_time * 7 // 2, 1750) if line.baud else 0


def transfer_time(line: Line, request: Request) -> int:
    """Of a request and its reply, with the silence after each."""
    asked = 11 if request.function is Function.WRITE_REGISTERS else 8
    return (asked + 3 + reply_size(request)) * line.character_time + 2 * silence(line)


class RtuScheduler(Scheduler):
    REFRESH_AFTER = 0.4

    def __init__(self, line: Line, span: int) -> None:
        super().__init__(line, span)
        self._unanswered: dict[int, deque[Pending]] = defaultdict(lambda: deque(maxlen=256))
        self._answered: dict[int, dict[Function, Request]] = defaultdict(dict)
        """For each unit, a read of each function that it is known to answer."""
        self._late_reply_at: dict[int, int] = {}
        self._quiet_at = self._missed_at = self._broken_at = LONG_AGO

    def received(self, frame: Frame, now: int) -> None:
        """A frame with no PDU is one that was damaged."""
        self._quiet_at = now + silence(self._line)
        number, pending = next(iter(self._pending.items()), (0, None))
        late = self._unanswered[frame.unit] if frame.unit in self._modules else deque()
        if any(_fits(each.request, frame.pdu) for each in late):
            self._late_reply_at[frame.unit] = now
            while not _fits((oldest := late.popleft()).request, frame.pdu):
                pass
            if (
                pending
                and pending.task is oldest.task is None
                and pending.request == oldest.request
            ):
                late.append(self._pending.pop(number))  # one marker is as good as another
            if oldest.asked_at > self._broken_at:
                self._accept(oldest, decode_answer(oldest.request, frame.pdu), now)
            return
        if pending is None:
            return
        try:
            if not frame.pdu:
                raise DriverError("its checksum does not match")
            answer = self._decode(pending, frame)
        except DriverError as error:
            self._give_up(number, f"gave a wrong reply: {error}", now)
            return
        late.clear()
        if pending.request.function in READS and not isinstance(answer, int):
            self._answered[pending.unit][pending.request.function] = pending.request
        self._accept(self._pending.pop(number), answer, now)

    def broken(self, problem: str, now: int) -> None:
        for pending in self._pending.values():  # a gateway may yet pass the reply on
            self._unanswered[pending.unit].append(pending)
        self._broken_at = now
        super().broken(problem, now)

    def _begin_routine(self, needs: list[tuple[int, int, Need]], now: int) -> None:
        """The line is too slow for that to matter."""

    def _free_at(self, need: Need, module: Module) -> int | None:
        at = max(need.due, self._quiet_at)
        if need.rank is not Rank.CUT and module.reply_time > module.timeout:
            at = max(at, self._caught_up_at(module))
        for pending in self._pending.values():
            is_repeated = pending.rank is Rank.CUT and self._unanswered[pending.unit]
            if need.rank is not Rank.CUT or is_repeated or not module.is_answering:
                return None
            patience = max(_CUT_AFTER, 2 * pending.module.reply_time)
            at = max(at, pending.asked_at + transfer_time(self._line, pending.request) + patience)
        return at

    def _caught_up_at(self, module: Module) -> int:
        """S3: requests that come faster than a unit answers would pile up ahead of a cut."""
        for unit, late in self._unanswered.items():
            last = late[-1] if late else None
            # A marker proves no slowness: the reply to a later one is credited to it.
            if last and last.module is module and last.task and last.asked_at > self._broken_at:
                since = max(last.asked_at, self._late_reply_at.get(unit, LONG_AGO))
                return since + min(module.reply_time * 5 // 4, self._span)
        return LONG_AGO

    def _urgency(self, candidate: tuple[int, int, Need]) -> tuple[int, ...]:
        """Each try of a silent unit holds the line up, so all others get a turn between two."""
        _, unit, need = candidate
        is_first_retry = len(self._unanswered[unit]) < 2
        if self._modules[unit].is_answering or (is_first_retry and need.rank is Rank.CUT):
            return need.rank, need.due, 0
        if is_first_retry and self._can_afford(self._modules[unit].timeout):
            return Rank.RECOVER, LONG_AGO, need.rank
        asked_at = self._asked_at.get(unit, LONG_AGO)
        return Rank.ROUTINE, self._missed_at, 1, asked_at, need.rank, need.due

    def _can_afford(self, wait: int) -> bool:
        since = max(self._heard_at, self._missed_at) + wait - self._span * 3 // 4
        return all(each.asked_at > since for each in self._modules.values() if each.is_answering)

    def _ask(self, unit: int, need: Need, now: int) -> None:
        for number in list(self._pending):
            self._give_up(number, "had not answered when a motor had to be switched off", now)
        late = self._unanswered[unit]
        while late and now >= late[0].asked_at + _LATEST_REPLY + self._span:
            late.popleft()
        wanted = Module.function_of(need.task)
        doubtful = {each.request.function for each in late}
        is_cut = need.rank is Rank.CUT and wanted not in READS
        is_first_cut = is_cut and all(
            each.rank is not Rank.CUT or each.task is not need.task for each in late
        )
        if not late or is_first_cut or (wanted is not None and wanted not in doubtful):
            super()._ask(unit, need, now)
            return
        taken = {wanted, *(each.request.function for each in late if each.task is not None)}
        markers = [*self._answered[unit].values(), *(Request(each, 0, 1) for each in READS)]
        marker = next((each for each in markers if each.function not in taken), markers[-1])
        self._send(unit, None, need.rank, marker, now)

    def _timeout(self, module: Module, pending: Pending) -> int:
        return super()._timeout(module, pending) + transfer_time(self._line, pending.request)

    def _may_arrive_late(self, pending: Pending) -> bool:
        return isinstance(pending.task, Start) and self._line.framing is Framing.RTU_OVER_TCP

    def _give_up(self, number: int, problem: str, now: int) -> None:
        self._unanswered[self._pending[number].unit].append(self._pending[number])
        self._missed_at = now
        super()._give_up(number, problem, now)


def _fits(request: Request, pdu: bytes) -> bool:
    try:
        decode_answer(request, pdu)
    except DriverError:
        return False
    return True
