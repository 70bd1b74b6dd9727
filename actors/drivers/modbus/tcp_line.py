"""A Modbus TCP connection. Its requests are numbered, so one may follow another that is slow."""

from actors.drivers.interface import DriverError
from actors.drivers.modbus.connection_state import LATEST_REPLY
from actors.drivers.modbus.line import LineCore, Pending
from actors.drivers.modbus.pdu import Frame
from actors.drivers.modbus.scan import Module
from actors.drivers.modbus.signals import Line
from actors.drivers.owner import NodeView
from actors.drivers.permits import LONG_AGO, NEVER
from transport.durations import MS

_OVERTAKE_AFTER = 15 * MS
_BETWEEN_OFFS = 2 * MS
"""Some modules take only the first request of a packet."""
_MAX_GIVEN_UP = LATEST_REPLY // _BETWEEN_OFFS
"""So many offs can go out before the reply to the first one comes."""
_REPEATS_IGNORED = 64


class TcpLine(LineCore):
    def __init__(self, line: Line, node: NodeView) -> None:
        super().__init__(line, node)
        self._given_up: dict[int, Pending] = {}

    def must_read(self, now: int) -> bool:
        """Return False for a step that only polls. No stray input can be taken for its reply."""
        return now < self.due or bool(self._pending) or self.connection.unanswered_since < NEVER

    def received(self, frame: Frame, now: int) -> None:
        if not self.connection.is_open:
            return
        try:
            if frame.number in self._pending:
                self._take_reply(frame, now)
            elif (late := self._given_up.pop(frame.number, None)) is not None:
                self._take_late_reply(late, frame, now)
            elif not (frame.number and (self._number - frame.number) % 0xFFFF < _REPEATS_IGNORED):
                raise DriverError(f"transaction id {frame.number}, expected {self._number}")
            # Any other is a repeat of a reply that has been taken.
        except DriverError as error:
            self.broken(f"gave a wrong reply: {error}", now)

    def _take_reply(self, frame: Frame, now: int) -> None:
        pending = self._pending[frame.number]
        answer = self._decode(pending, frame)
        if len(self._pending) > 1:
            self._give_up_before(pending, now)
        del self._pending[frame.number]
        self._time_reply(pending, now)
        self._accept(pending, answer, now)

    def _give_up_before(self, answered: Pending, now: int) -> None:
        """Give up the unit's earlier requests, since a unit answers in order."""
        for number, earlier in list(self._pending.items()):
            if earlier is answered:
                break
            if earlier.module is answered.module:
                self._give_up(number, "left a request unanswered", now)

    def _take_late_reply(self, late: Pending, frame: Frame, now: int) -> None:
        """Learn from a late reply how slow the module is, and take it if it still counts."""
        answer = self._decode(late, frame)
        self._time_reply(late, now)
        if late.exchange.counts_late:
            self._accept(late, answer, now)

    def _free_for_off(self, module: Module) -> int:
        if not self._pending:
            return LONG_AGO
        pending = list(self._pending.values())
        overtake_at = LONG_AGO if module.pace.misses else pending[0].asked_at + _OVERTAKE_AFTER
        return max(overtake_at, pending[-1].asked_at + _BETWEEN_OFFS)

    def _free_for_cycle(self, module: Module) -> int:
        """Let the module ask once its own request is answered, and any other has had its time."""
        free_at = LONG_AGO
        for pending in self._pending.values():
            if pending.module is module:
                return NEVER
            patience = max(_OVERTAKE_AFTER, 3 * pending.module.pace.reply_time)
            free_at = max(free_at, pending.asked_at + patience)
        return free_at

    def _give_up(self, number: int, problem: str, now: int) -> None:
        self._given_up[number] = self._pending[number]
        if len(self._given_up) > _MAX_GIVEN_UP:
            del self._given_up[next(iter(self._given_up))]
        super()._give_up(number, problem, now)
