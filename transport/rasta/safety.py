"""The safety and retransmission layer: one connection, from its opening to its close."""

import struct
from collections import deque
from enum import Enum, IntEnum, auto

from msgspec import Struct

from transport.durations import MS, earliest, micros
from transport.rasta.codes import MASK
from transport.rasta.pdu import Discard, Kind, Pdu, messages_of, pack_message
from transport.rasta.sending import Draft, SendBuffer, WaitingData
from transport.rasta.settings import RastaSettings

VERSION = b"0303"

_MAX_QUEUED = 1000
"""The most messages that may wait in each direction."""
_TIMED = (Kind.HB, Kind.DATA, Kind.RETR_DATA)
_CONNECTING = (Kind.CONN_REQ, Kind.CONN_RESP)
_UNNUMBERED = (*_CONNECTING, Kind.RETR_RESP)
_NOTHING_YET = Pdu(Kind.CONN_REQ, receiver=0, sender=0, sn=0, cs=0, ts=0, cts=0)


class SafetyState(Enum):
    CLOSED = auto()
    DOWN = auto()
    START = auto()
    UP = auto()
    RETR_REQ = auto()
    RETR_RUN = auto()


_NOT_UP = (SafetyState.CLOSED, SafetyState.DOWN, SafetyState.START)


class DisconnectReason(IntEnum):
    """The reason that a DiscReq gives."""

    USER_REQUEST = 0
    UNEXPECTED_TYPE = 2
    WRONG_SEQUENCE_NUMBER = 3
    TIMEOUT = 4
    SERVICE_NOT_ALLOWED = 5
    INCOMPATIBLE_VERSION = 6
    RETRANSMISSION_FAILED = 7
    PROTOCOL_SEQUENCE_ERROR = 8

    @classmethod
    def describe(cls, code: int) -> str:
        name = next((each.name for each in cls if each == code), "unknown")
        return f"reason {code}, {name.lower().replace('_', ' ')}"


class _Received(Struct, frozen=True, gc=False):
    sn: int
    message: bytes


class Safety:
    """One connection's state machine.

    A new one is open: a client has queued its ConnReq. The caller sends the PDUs that gather in
    `outbox`, and fetches received messages with `take`.
    """

    def __init__(self, settings: RastaSettings, first_sn: int, now: int) -> None:
        self._settings = settings
        self._t_max = micros(settings.t_max)
        self._t_h = micros(settings.t_h)
        self.state = SafetyState.DOWN
        self.was_up = False
        self.ending = ""
        """Why it is closed."""
        self.outbox: list[Pdu] = []
        self._buffer = SendBuffer(first_sn)
        self._inbox: deque[_Received] = deque()
        self._sn_r = 0  # the sequence number that is expected next
        self._last = _NOTHING_YET  # the last PDU received: its `sn` is CS_T, and its `ts` is TS_R
        self._cs_sent = 0  # the last sequence number confirmed to the peer
        self._cts_r = 0  # the last of our timestamps that the peer has confirmed
        self._timeout_at: int | None = None
        self._heartbeat_at: int | None = None
        if not settings.is_server:
            self._begin(Kind.CONN_REQ, now)
            self._heartbeat_at = None

    @property
    def deadline(self) -> int | None:
        return earliest(self._timeout_at, self._heartbeat_at)

    @property
    def has_message(self) -> bool:
        return bool(self._inbox)

    def take(self, now: int) -> bytes:
        message = self._inbox.popleft().message
        self._flush(now)
        return message

    def send(self, message: bytes, now: int) -> None:
        if self.state in _NOT_UP:
            self.close(now, DisconnectReason.SERVICE_NOT_ALLOWED)
        elif len(self._buffer.waiting) >= _MAX_QUEUED:
            self.close(now, why="the peer has stopped reading")
        else:
            self._buffer.waiting.append(WaitingData(now + self._t_max, pack_message(message)))
            self._flush(now)

    def close(
        self, now: int, reason: DisconnectReason = DisconnectReason.USER_REQUEST, why: str = ""
    ) -> None:
        if self.state not in (SafetyState.CLOSED, SafetyState.DOWN):
            self._emit(Kind.DISC_REQ, struct.pack("<HH", 0, reason), now)
        self._mark_closed(why or f"disconnected with {DisconnectReason.describe(reason)}")

    def tick(self, now: int) -> None:
        """Close the connection if it has timed out, or else send a heartbeat if one is due."""
        waiting = self._buffer.waiting
        if self._timeout_at is not None and now >= self._timeout_at:
            self.close(
                now, DisconnectReason.TIMEOUT, f"no fresh answer within {self._settings.t_max:g} s"
            )
        elif waiting and now >= waiting[0].deadline:
            self.close(now, why="the peer has stopped reading")
        elif self._heartbeat_at is not None and now >= self._heartbeat_at:
            self._heartbeat_at = now + self._t_h
            # Past the window only if the peer may be waiting for this very confirmation.
            if self._buffer.room > 0 or self._confirmable() != self._cs_sent:
                self._emit(Kind.HB, b"", now)

    def screen(self, pdu: Pdu) -> None:
        """Raise Discard unless the PDU's numbers and timestamp fit this connection."""
        kind = pdu.kind
        buffer = self._buffer
        if kind not in _CONNECTING:
            confirms = self.state is not SafetyState.DOWN and buffer.may_confirm(pdu.cs)
        elif kind is Kind.CONN_REQ:
            confirms = pdu.cs == 0
        else:
            confirms = pdu.cs == (buffer.next_sn - 1) & MASK
        # A client has no numbers of the server's yet, and should still hear why it is refused.
        calling = self.state is SafetyState.START and not self._settings.is_server
        numbered = not calling and kind not in _UNNUMBERED
        if numbered and (pdu.sn - self._sn_r) & MASK > 10 * self._settings.n_sendmax:
            raise Discard("stale")
        if not confirms or (
            numbered and kind in _TIMED and not self._is_timely(pdu.ts, self._last.ts)
        ):
            raise Discard("stale")

    def receive(self, pdu: Pdu, now: int) -> None:
        if self._timeout_at is not None and now >= self._timeout_at:
            self.tick(now)
        if self.state is SafetyState.CLOSED:
            return
        self.screen(pdu)
        if pdu.kind is Kind.DISC_REQ:
            reason = DisconnectReason.describe(int.from_bytes(pdu.body[2:], "little"))
            self._mark_closed(f"the peer disconnected with {reason}")
            return
        if self.state in _NOT_UP:
            objection = self._receive_while_connecting(pdu, now)
        elif pdu.kind in _TIMED:
            objection = self._receive_timed(pdu, now)
        else:
            objection = self._receive_untimed(pdu)
        if objection is None:
            self._flush(now)
        else:
            self._last = pdu
            self.close(now, objection)

    # The state table. Each part returns the reason to disconnect with, if there is one.

    def _receive_while_connecting(self, pdu: Pdu, now: int) -> DisconnectReason | None:
        server = self._settings.is_server
        if self.state is SafetyState.DOWN and pdu.kind is not Kind.CONN_REQ:
            return None
        if self.state is SafetyState.DOWN or (pdu.kind is Kind.CONN_RESP and not server):
            self.state = SafetyState.START
            version = pdu.body[:4]
            if not version.isdigit() or int(version) < self._settings.min_version:
                return DisconnectReason.INCOMPATIBLE_VERSION
            self._buffer.window = min(max(2, int.from_bytes(pdu.body[4:6], "little")), _MAX_QUEUED)
            self._accept(pdu)
            if server:
                self._begin(Kind.CONN_RESP, now)
            else:
                self.state = SafetyState.UP
                self.was_up = True
                self._emit(Kind.HB, b"", now)
            return None
        if pdu.kind is not Kind.HB or not server:
            return DisconnectReason.UNEXPECTED_TYPE
        if pdu.sn != self._sn_r:
            return DisconnectReason.WRONG_SEQUENCE_NUMBER
        return self._receive_timed(pdu, now)

    def _receive_timed(self, pdu: Pdu, now: int) -> DisconnectReason | None:
        if self.state is SafetyState.RETR_REQ:
            return None
        if pdu.kind is Kind.RETR_DATA and self.state is not SafetyState.RETR_RUN:
            return DisconnectReason.UNEXPECTED_TYPE
        if pdu.sn != self._sn_r:
            self._request_retransmission()
            return None
        if not self._is_timely(pdu.cts, self._cts_r):
            return DisconnectReason.PROTOCOL_SEQUENCE_ERROR
        round_trip = ((now // MS + 1 - pdu.cts) & MASK) * MS
        if round_trip > self._t_max:
            return DisconnectReason.TIMEOUT
        if len(self._inbox) >= _MAX_QUEUED:  # the peer ignores flow control
            return DisconnectReason.USER_REQUEST
        self._accept(pdu)
        self._cts_r = pdu.cts
        self._timeout_at = now + self._t_max - round_trip
        if pdu.kind is not Kind.HB:
            self._inbox.extend(_Received(pdu.sn, message) for message in messages_of(pdu.body))
        if pdu.kind is not Kind.RETR_DATA:
            self.state = SafetyState.UP
            self.was_up = True
        return None

    def _receive_untimed(self, pdu: Pdu) -> DisconnectReason | None:
        if pdu.kind is Kind.RETR_RESP and self.state is SafetyState.RETR_REQ:
            self._accept(pdu)
            self.state = SafetyState.RETR_RUN
            return None
        in_sequence = pdu.sn == self._sn_r
        if pdu.kind is not Kind.RETR_REQ or (in_sequence and self.state is SafetyState.RETR_RUN):
            return DisconnectReason.UNEXPECTED_TYPE
        if in_sequence:
            self._accept(pdu)
        self._buffer.confirm(pdu.cs)
        if not self._buffer.resend():
            return DisconnectReason.RETRANSMISSION_FAILED
        if not in_sequence and self.state is not SafetyState.RETR_REQ:
            self._request_retransmission()
        return None

    def _begin(self, kind: Kind, now: int) -> None:
        self.state = SafetyState.START
        self._cts_r = now // MS & MASK
        self._timeout_at = now + self._t_max
        self._emit(kind, VERSION + struct.pack("<H8x", self._settings.n_sendmax), now)

    def _request_retransmission(self) -> None:
        self.state = SafetyState.RETR_REQ
        self._buffer.urgent.append(Draft(Kind.RETR_REQ))

    def _accept(self, pdu: Pdu) -> None:
        self._sn_r = (pdu.sn + 1) & MASK
        self._last = pdu
        if pdu.kind is not Kind.CONN_REQ:
            self._buffer.confirm(pdu.cs)

    def _is_timely(self, stamp: int, previous: int) -> bool:
        return ((stamp - previous) & MASK) * MS < self._t_max

    def _confirmable(self) -> int:
        """Return the sequence number that may be confirmed to the peer.

        A backlog of unread messages is not confirmed, so flow control holds a flood back at its
        source.
        """
        if len(self._inbox) <= self._settings.mwa:
            return self._last.sn
        read = (self._inbox[0].sn - 1) & MASK
        return read if (read - self._cs_sent) & MASK < 1 << 31 else self._cs_sent

    def _flush(self, now: int) -> None:
        """Send what flow control lets out, and a heartbeat if a confirmation is due."""
        if self.state in _NOT_UP:
            return
        while (draft := self._buffer.take()) is not None:
            self._emit(draft.kind, draft.body, now)
        # With an MWA of 1, two ends would otherwise answer each other's heartbeats without pause.
        mwa = max(self._settings.mwa, 2) if self._last.kind is Kind.HB else self._settings.mwa
        owed = (self._confirmable() - self._cs_sent) & MASK >= mwa
        if owed and self._buffer.room > 0:
            self._emit(Kind.HB, b"", now)

    def _emit(self, kind: Kind, body: bytes, now: int) -> None:
        """Number a PDU and put it into the outbox."""
        self._cs_sent = self._confirmable() if kind in _TIMED else self._last.sn
        sn = self._buffer.number(kind, body)
        ids = (self._settings.peer_id, self._settings.id)
        ts = now // MS & MASK
        self.outbox.append(Pdu(kind, *ids, sn, self._cs_sent, ts, self._last.ts, body))
        self._heartbeat_at = now + self._t_h

    def _mark_closed(self, why: str) -> None:
        self.state = SafetyState.CLOSED
        self.ending = self.ending or why
        self._timeout_at = None
        self._heartbeat_at = None
