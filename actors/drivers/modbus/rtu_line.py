"""An RTU line, which carries one request at a time and does not number them.

A late reply could be taken for the answer to the next request, and so for a fresh sample, or for
other contacts (S1). A unit answers in order, so after an unanswered request its cycle goes on only
once it has answered a *marker*: a read with another function.
"""

from collections import defaultdict, deque
from collections.abc import Sequence

from msgspec.structs import replace

from actors.drivers.interface import DriverError
from actors.drivers.modbus.connection_state import LATEST_REPLY
from actors.drivers.modbus.exchange import Exchange
from actors.drivers.modbus.line import LineCore, Pending
from actors.drivers.modbus.pdu import (
    READS,
    Answer,
    AnyRequest,
    Frame,
    Function,
    Request,
    decode_answer,
    encode_request,
    reply_size,
)
from actors.drivers.modbus.reads import Attachment
from actors.drivers.modbus.scan import Module
from actors.drivers.modbus.signals import Line
from actors.drivers.owner import NodeView
from actors.drivers.permits import LONG_AGO, NEVER
from transport.durations import MS

_REPLY_WAIT = 30 * MS
"""Until then a reply may be on its way, and an "off" would collide with it."""
_BLIND_WAIT = 5 * MS
"""For a unit that does not answer."""
_FRAME_BYTES = 3
"""The unit's number and the checksum."""


def silence(line: Line) -> int:
    """Return the gap between two frames: 3.5 characters, and a fixed time above 19,200 baud."""
    return max(line.character_time * 7 // 2, 1750) if line.baud else 0


def transfer_time(line: Line, request: AnyRequest) -> int:
    """Return the time for a request and its reply, with the silence after each."""
    size = len(encode_request(request)) + reply_size(request) + 2 * _FRAME_BYTES
    return size * line.character_time + 2 * silence(line)


class _Marker(Exchange):
    """A read that is made so that its reply shows which earlier ones are lost."""


class RtuLine(LineCore):
    def __init__(self, line: Line, node: NodeView) -> None:
        super().__init__(line, node)
        self._unanswered: dict[int, deque[Pending]] = defaultdict(lambda: deque(maxlen=1024))
        self._answered: dict[int, dict[Function, AnyRequest]] = defaultdict(dict)
        """For each unit, a read of each function that it is known to answer."""
        self._quiet_at = LONG_AGO
        self._late_reply_at = LONG_AGO
        self._next_try_at: dict[Module, int] = {}
        """Until then the cycle of a silent unit leaves the line to the units that answer."""

    def wire(self, attachments: Sequence[Attachment], now: int) -> None:
        super().wire(attachments, now)
        self._look_every = min(self._look_every, _REPLY_WAIT)

    def take_over(self, former: LineCore) -> None:
        """Also expect the replies that the former owner did not get (S1)."""
        super().take_over(former)
        if not isinstance(former, RtuLine):
            return
        self._late_reply_at = former._late_reply_at
        for unit, late in former._unanswered.copy().items():
            self._unanswered[unit] += late.copy()
        for pending in former._pending.copy().values():
            self._unanswered[pending.unit].append(pending)
        for unit, reads in former._answered.copy().items():
            self._answered[unit] |= reads

    def received(self, frame: Frame, now: int) -> None:
        """Take a frame. One with no PDU was damaged."""
        self._quiet_at = now + silence(self._line)
        number, pending = next(iter(self._pending.items()), (0, None))
        late = self._unanswered.get(frame.unit, ())
        if any(_fits(each, frame) for each in late):
            self._take_late_reply(frame, now)
        elif pending is None or (frame.pdu and frame.unit != pending.unit):
            pass  # the timeout keeps running (Modbus over serial line, 2.4.1)
        else:
            self._take_reply(number, frame, now)

    def broken(self, problem: str, now: int) -> None:
        for pending in self._pending.values():  # a gateway may yet pass the reply on
            self._unanswered[pending.unit].append(pending)
        super().broken(problem, now)

    def _take_reply(self, number: int, frame: Frame, now: int) -> None:
        pending = self._pending[number]
        try:
            if not frame.pdu:
                raise DriverError("its checksum does not match")
            answer = self._decode(pending, frame)
        except DriverError as error:
            self._give_up(number, f"gave a wrong reply: {error}", now)
            return
        self._unanswered[pending.unit].clear()
        request = pending.exchange.request
        if request.function in READS and not isinstance(answer, int):
            self._answered[pending.unit][request.function] = request
        self._time_reply(pending, now)
        self._accept(self._pending.pop(number), answer, now)

    def _take_late_reply(self, frame: Frame, now: int) -> None:
        """Count the oldest unanswered request that this reply fits as done.

        The reply may be to a later one that it fits too, so it is used only if those are the same.
        """
        self._late_reply_at = now
        late = self._unanswered[frame.unit]
        while not _fits(oldest := late.popleft(), frame):
            pass
        request = oldest.exchange.request
        later = [each for each in (*late, *self._pending.values()) if _fits(each, frame)]
        answer = decode_answer(request, frame.pdu)
        is_unclear = any(each.exchange.request != request for each in later)
        if is_unclear and not _refuses_any_off(answer, [oldest, *later]):
            return
        number, pending = next(iter(self._pending.items()), (0, None))
        if pending is not None and pending in later and (request.is_write or _is_marker(pending)):
            # One marker is as good as another, and so is one write, since a reading follows.
            late.append(self._pending.pop(number))
            self._hear(oldest if is_unclear else pending, now)
            self._accept(pending if request.is_write else oldest, answer, now)
            return
        if later:
            oldest.module.heard(oldest.asked_at, now)
            self.connection.heard_backlog(now)
        else:
            self._time_reply(oldest, now)
        if oldest.exchange.counts_late:
            self._accept(oldest, answer, now)

    def _next_in_cycle(self, unit: int, now: int) -> Exchange | None:
        module = self._modules[unit]
        late = self._unanswered[unit]
        # A request may wait behind others for as long as their replies keep coming (S1).
        lost_before = now - LATEST_REPLY - self._node.timing.lease
        while late and max(late[0].asked_at, self._late_reply_at) <= lost_before:
            late.popleft()
        if not late or module.takes_only_offs:
            return module.next_in_cycle()
        return self._marker(unit)

    def _marker(self, unit: int) -> _Marker:
        """Return a marker: a read-back if it can be, since that may show an output on (S3)."""
        module = self._modules[unit]
        late = self._unanswered[unit]
        takes = {each.request: each.exchange.take for each in module.image.read_backs}
        markers = [*takes, *self._answered[unit].values(), *(Request(each, 0, 1) for each in READS)]
        # A silent unit gets the same marker each time, which leaves another for when it is back.
        doubtful = {
            e.exchange.request.function for e in late if not (module.pace.misses and _is_marker(e))
        }
        request = next((each for each in markers if each.function not in doubtful), markers[-1])
        return _Marker(request, takes.get(request, _ignore), counts_late=True)

    def _free_for_off(self, module: Module) -> int:
        for pending in self._pending.values():
            return max(
                self._quiet_at, pending.asked_at + self._patience(pending.module, pending.exchange)
            )
        return self._quiet_at

    def _free_for_cycle(self, module: Module) -> int:
        """Let the module ask once the line is quiet.

        Each try of a silent unit holds the line up, so the others get their time between two.
        """
        if self._pending:
            return NEVER
        if module.pace.misses > 1 and self._has_answering_unit():
            return max(self._quiet_at, self._next_try_at.get(module, LONG_AGO))
        return self._quiet_at

    def _has_answering_unit(self) -> bool:
        return any(not each.pace.misses for each in self._modules.values())

    def _patience(self, module: Module, exchange: Exchange) -> int:
        """Return how long a request keeps the line from an "off"."""
        transfer = transfer_time(self._line, exchange.request)
        if module.pace.misses:
            return max(transfer + _BLIND_WAIT, module.pace.reply_time * 5 // 4)
        return transfer + max(_REPLY_WAIT, 2 * module.pace.reply_time)

    def _send(self, unit: int, exchange: Exchange, now: int) -> None:
        for number in list(self._pending):
            self._give_up(number, "had not answered when a motor had to be switched off", now)
        if exchange.is_urgent and self._would_pass_for_late(unit, exchange.request):
            # So would each repeat, and the "off" that needs this reading would never go out (S3).
            exchange = replace(self._marker(unit), is_urgent=True)
        super()._send(unit, exchange, now)

    def _would_pass_for_late(self, unit: int, request: AnyRequest) -> bool:
        """Whether it is a read whose reply would be taken for that to an unanswered one."""
        late = (each.exchange.request for each in self._unanswered[unit])
        return not request.is_write and any(
            each.function is request.function and reply_size(each) == reply_size(request)
            for each in late
        )

    def _timeout(self, module: Module, exchange: Exchange) -> int:
        timeout = super()._timeout(module, exchange)
        if (
            len(self._modules) > 1
            and module.pace.misses
            and (exchange.is_urgent or module.pace.misses == 1)
        ):
            timeout = min(
                timeout, max(_REPLY_WAIT, 2 * module.pace.reply_time)
            )  # others are waiting
        return timeout + transfer_time(self._line, exchange.request)

    def _give_up(self, number: int, problem: str, now: int) -> None:
        pending = self._pending[number]
        self._unanswered[pending.unit].append(pending)
        super()._give_up(number, problem, now)
        if not pending.exchange.is_urgent:
            pause = pending.module.pace.timeout + 3 * self._round_time()
            self._next_try_at = dict.fromkeys(self._modules.values(), now + pause)
        elif self._next_try_at.get(pending.module, LONG_AGO) < now + _REPLY_WAIT:
            # Only briefly and only for this unit, or the repeats of an "off" would leave no turn.
            self._next_try_at[pending.module] = now + _REPLY_WAIT


def _ignore(answer: Answer, asked_at: int) -> None:
    """Take the answer to a marker."""


def _refuses_any_off(answer: Answer, asked: Sequence[Pending]) -> bool:
    """Whether it is a refusal that may count for any of these requests, which are all offs.

    A refusal names no output, so a unit whose watchdog has expired would otherwise never be heard
    (S6). Before a silence it does not count, since quicker repeats would feed the watchdog (S3).
    """
    are_offs = all(each.exchange.counts_late and each.exchange.request.is_write for each in asked)
    return isinstance(answer, int) and are_offs and not asked[-1].module.cuts.owes_silence


def _is_marker(pending: Pending) -> bool:
    return isinstance(pending.exchange, _Marker)


def _fits(pending: Pending, frame: Frame) -> bool:
    try:
        decode_answer(pending.exchange.request, frame.pdu)
    except DriverError:
        return False
    return frame.unit == pending.unit
