"""The safety and retransmission layer: one connection, from its opening to its close."""

import struct
from collections import deque
from enum import Enum, IntEnum, auto

from transport.durations import MS, earliest, micros
from transport.rasta.codes import MASK
from transport.rasta.pdu import Discard, Kind, Pdu, messages_of, pack_message
from transport.rasta.sending import SendBuffer
from transport.rasta.settings import RastaSettings

VERSION = b"0303"

_MAX_QUEUED = 1000
"""Messages, in each direction."""
_TIMED = (Kind.HB, Kind.DATA, Kind.RETR_DATA)
_CONNECTING = (Kind.CONN_REQ, Kind.CONN_RESP)
_UNNUMBERED = (*_CONNECTING, Kind.RETR_RESP)


class State(Enum):
    CLOSED = auto()
    DOWN = auto()
    START = auto()
    UP = auto()
    RETR_REQ = auto()
    RETR_RUN = auto()


_NOT_UP = (State.CLOSED, State.DOWN, State.START)


class Reason(IntEnum):
    USER_REQUEST = 0
    UNEXPECTED_TYPE = 2
    WRONG_SEQUENCE_NUMBER = 3
    TIMEOUT = 4
    SERVICE_NOT_ALLOWED = 5
    INCOMPATIBLE_VERSION = 6
    RETRANSMISSION_FAILED = 7
    PROTOCOL_SEQUENCE_ERROR = 8

    @classmethod
    def word(cls, code: int) -> str:
        name = next((each.name for each in cls if each == code), "unknown")
        return f"reason {code}, {name.lower().replace('_', ' ')}"


class Safety:
    """Made open. PDUs to send gather in `outbox`, and messages received wait for `take`."""

    def __init__(self, settings: RastaSettings, first_sn: int, now: int) -> None:
        self._settings = settings
        self._t_max = micros(settings.t_max)
        self._t_h = micros(settings.t_h)
        self.state = State.DOWN
        self.was_up = False
        self.ending = ""
        """Why it is closed."""
        self.outbox: list[Pdu] = []
        self._buffer = SendBuffer(first_sn)
        self._inbox: deque[tuple[int, bytes]] = deque()
        self._sn_r = self._cs_t = self._cs_sent = self._ts_r = self._cts_r = 0
        self._heard_beat = False
        self._timeout_at: int | None = None
        self._beat_at: int | None = None
        if not settings.is_server:
            self._begin(Kind.CONN_REQ, now)
            self._beat_at = None

    @property
    def deadline(self) -> int | None:
        return earliest(self._timeout_at, self._beat_at)

    @property
    def has_message(self) -> bool:
        return bool(self._inbox)

    def take(self, now: int) -> bytes:
        _, message = self._inbox.popleft()
        self._flush(now)
        return message

    def send(self, message: bytes, now: int) -> None:
        if self.state in _NOT_UP:
            self.close(now, Reason.SERVICE_NOT_ALLOWED)
        elif len(self._buffer.waiting) >= _MAX_QUEUED:
            self.close(now, why="the peer has stopped reading")
        else:
            self._buffer.waiting.append((now + self._t_max, pack_message(message)))
            self._flush(now)

    def close(self, now: int, reason: Reason = Reason.USER_REQUEST, why: str = "") -> None:
        if self.state not in (State.CLOSED, State.DOWN):
            self._emit(Kind.DISC_REQ, struct.pack("<HH", 0, reason), now)
        self._closed(why or f"disconnected with {Reason.word(reason)}")

    def tick(self, now: int) -> None:
        waiting = self._buffer.waiting
        if self._timeout_at is not None and now >= self._timeout_at:
            self.close(now, Reason.TIMEOUT, f"no fresh answer within {self._settings.t_max:g} s")
        elif waiting and now >= waiting[0][0]:
            self.close(now, why="the peer has stopped reading")
        elif self._beat_at is not None and now >= self._beat_at:
            self._beat_at = now + self._t_h
            # Past the window only if the peer may be waiting for this very confirmation.
            if self._buffer.room > 0 or self._confirmable() != self._cs_sent:
                self._emit(Kind.HB, b"", now)

    def screen(self, pdu: Pdu) -> None:
        """Checks 3 to 5: could this PDU belong to this connection?"""
        kind = pdu.kind
        buffer = self._buffer
        if kind not in _CONNECTING:
            confirms = self.state is not State.DOWN and buffer.may_confirm(pdu.cs)
        elif kind is Kind.CONN_REQ:
            confirms = pdu.cs == 0
        else:
            confirms = pdu.cs == (buffer.next_sn - 1) & MASK
        # A client has no numbers of the server's yet, and should still hear why it is refused.
        calling = self.state is State.START and not self._settings.is_server
        numbered = not calling and kind not in _UNNUMBERED
        if numbered and (pdu.sn - self._sn_r) & MASK > 10 * self._settings.n_sendmax:
            raise Discard("stale")
        if not confirms or (
            numbered and kind in _TIMED and not self._is_timely(pdu.ts, self._ts_r)
        ):
            raise Discard("stale")

    def receive(self, pdu: Pdu, now: int) -> None:
        if self._timeout_at is not None and now >= self._timeout_at:
            self.tick(now)
        if self.state is State.CLOSED:
            return
        self.screen(pdu)
        if pdu.kind is Kind.DISC_REQ:
            reason = Reason.word(int.from_bytes(pdu.body[2:], "little"))
            self._closed(f"the peer disconnected with {reason}")
            return
        if self.state in _NOT_UP:
            objection = self._connecting(pdu, now)
        elif pdu.kind in _TIMED:
            objection = self._timed(pdu, now)
        else:
            objection = self._untimed(pdu)
        if objection is None:
            self._flush(now)
        else:
            self._cs_t = pdu.sn
            self._ts_r = pdu.ts
            self.close(now, objection)

    # The state table. Each part returns the reason to disconnect with, if there is one.

    def _connecting(self, pdu: Pdu, now: int) -> Reason | None:
        server = self._settings.is_server
        if self.state is State.DOWN and pdu.kind is not Kind.CONN_REQ:
            return None
        if self.state is State.DOWN or (pdu.kind is Kind.CONN_RESP and not server):
            self.state = State.START
            version = pdu.body[:4]
            if not version.isdigit() or int(version) < self._settings.min_version:
                return Reason.INCOMPATIBLE_VERSION
            self._buffer.window = min(max(2, int.from_bytes(pdu.body[4:6], "little")), _MAX_QUEUED)
            self._accept(pdu)
            if server:
                self._begin(Kind.CONN_RESP, now)
            else:
                self.state = State.UP
                self.was_up = True
                self._emit(Kind.HB, b"", now)
            return None
        if pdu.kind is not Kind.HB or not server:
            return Reason.UNEXPECTED_TYPE
        if pdu.sn != self._sn_r:
            return Reason.WRONG_SEQUENCE_NUMBER
        return self._timed(pdu, now)

    def _timed(self, pdu: Pdu, now: int) -> Reason | None:
        if self.state is State.RETR_REQ:
            return None
        if pdu.kind is Kind.RETR_DATA and self.state is not State.RETR_RUN:
            return Reason.UNEXPECTED_TYPE
        if pdu.sn != self._sn_r:
            self._ask_again()
            return None
        if not self._is_timely(pdu.cts, self._cts_r):
            return Reason.PROTOCOL_SEQUENCE_ERROR
        round_trip = ((now // MS + 1 - pdu.cts) & MASK) * MS
        if round_trip > self._t_max:
            return Reason.TIMEOUT
        if len(self._inbox) >= _MAX_QUEUED:  # the peer ignores flow control
            return Reason.USER_REQUEST
        self._accept(pdu)
        self._cts_r = pdu.cts
        self._timeout_at = now + self._t_max - round_trip
        if pdu.kind is not Kind.HB:
            self._inbox.extend((pdu.sn, message) for message in messages_of(pdu.body))
        if pdu.kind is not Kind.RETR_DATA:
            self.state = State.UP
            self.was_up = True
        return None

    def _untimed(self, pdu: Pdu) -> Reason | None:
        if pdu.kind is Kind.RETR_RESP and self.state is State.RETR_REQ:
            self._accept(pdu)
            self.state = State.RETR_RUN
            return None
        in_sequence = pdu.sn == self._sn_r
        if pdu.kind is not Kind.RETR_REQ or (in_sequence and self.state is State.RETR_RUN):
            return Reason.UNEXPECTED_TYPE
        if in_sequence:
            self._accept(pdu)
        self._buffer.confirm(pdu.cs)
        if not self._buffer.resend():
            return Reason.RETRANSMISSION_FAILED
        if not in_sequence and self.state is not State.RETR_REQ:
            self._ask_again()
        return None

    def _begin(self, kind: Kind, now: int) -> None:
        self.state = State.START
        self._cts_r = now // MS & MASK
        self._timeout_at = now + self._t_max
        self._emit(kind, VERSION + struct.pack("<H8x", self._settings.n_sendmax), now)

    def _ask_again(self) -> None:
        self.state = State.RETR_REQ
        self._buffer.urgent.append((Kind.RETR_REQ, b""))

    def _accept(self, pdu: Pdu) -> None:
        self._sn_r = (pdu.sn + 1) & MASK
        self._cs_t = pdu.sn
        self._ts_r = pdu.ts
        self._heard_beat = pdu.kind is Kind.HB
        if pdu.kind is not Kind.CONN_REQ:
            self._buffer.confirm(pdu.cs)

    def _is_timely(self, stamp: int, previous: int) -> bool:
        return ((stamp - previous) & MASK) * MS < self._t_max

    def _confirmable(self) -> int:
        """A backlog is not confirmed, so flow control holds a flood back at its source."""
        if len(self._inbox) <= self._settings.mwa:
            return self._cs_t
        read = (self._inbox[0][0] - 1) & MASK
        return read if (read - self._cs_sent) & MASK < 1 << 31 else self._cs_sent

    def _flush(self, now: int) -> None:
        if self.state in _NOT_UP:
            return
        while (draft := self._buffer.take()) is not None:
            self._emit(*draft, now)
        # With an MWA of 1, two ends would otherwise answer each other's heartbeats without pause.
        mwa = max(self._settings.mwa, 2 * self._heard_beat)
        owed = (self._confirmable() - self._cs_sent) & MASK >= mwa
        if owed and self._buffer.room > 0:
            self._emit(Kind.HB, b"", now)

    def _emit(self, kind: Kind, body: bytes, now: int) -> None:
        self._cs_sent = self._confirmable() if kind in _TIMED else self._cs_t
        sn = self._buffer.number(kind, body)
        ids = (self._settings.peer_id, self._settings.id)
        self.outbox.append(Pdu(kind, *ids, sn, self._cs_sent, now // MS & MASK, self._ts_r, body))
        self._beat_at = now + self._t_h

    def _closed(self, why: str) -> None:
        self.state = State.CLOSED
        self.ending = self.ending or why
        self._timeout_at = self._beat_at = None
