"""Both layers of RaSTA as a `Link`. A subclass supplies the clock and carries the datagrams."""

import threading
from abc import abstractmethod
from collections import Counter, deque
from collections.abc import Iterable
from typing import NamedTuple

from transport.durations import earliest, micros
from transport.link import Link, LinkData, LinkDown, LinkEvent, LinkUp
from transport.links.attempts import Attempts
from transport.links.complaints import Complaints
from transport.rasta.codes import MASK
from transport.rasta.pdu import Discard, Kind, Pdu, decode, encode
from transport.rasta.redundancy import Redundancy
from transport.rasta.safety import Safety, SafetyState
from transport.rasta.settings import Pace, RastaSettings

_NO_CONNECTION = "RaSTA cannot connect"
_RECEIVED = ("received_on_channel_1", "received_on_channel_2")
_RETRANSMISSIONS = {Kind.RETR_REQ: "gaps", Kind.RETR_RESP: "resends"}


class _EarlyRequest(NamedTuple):
    """A ConnReq that has come before this end was open."""

    expires_at: int
    datagram: bytes


class RastaLink(Link):
    """One end of a RaSTA link. After `open` it keeps trying until a connection is up."""

    def __init__(self, settings: RastaSettings, pace: Pace = Pace.STANDARD) -> None:
        self.settings = settings
        self.lock = threading.RLock()
        self._t_max = micros(settings.t_max)
        self._attempts = Attempts(settings, pace)
        self._safety: Safety | None = None
        self._redundancy = self._fresh_redundancy()
        self._number = 0
        self._announced = False
        self._closed = False
        self._early: _EarlyRequest | None = None
        self._recent: deque[bytes] = deque(maxlen=2 * settings.n_sendmax)
        self._heard_at = [0] * len(settings.channels)
        self._counters: Counter[str] = Counter()
        self._complaints = Complaints()

    @abstractmethod
    def _now(self) -> int: ...

    @abstractmethod
    def _random_word(self) -> int:
        """Return 32 random bits."""

    @abstractmethod
    def _transmit(self, datagram: bytes) -> None:
        """Send a datagram on every channel."""

    @abstractmethod
    def _schedule(self, deadline: int | None) -> None:
        """Have `tick` called by then, and wake the owner if `has_event`."""

    def _finish(self) -> None:
        """Tidy up after a connection, once its last PDU has been transmitted."""

    def _confirm_peer(self, channel: int) -> None:
        """Note that the datagram which is arriving on this channel is from the peer."""

    def _is_open(self, channel: int) -> bool:
        return True

    @property
    def is_up(self) -> bool:
        return self._safety is not None and self._safety.was_up and not self._safety.ending

    def hears(self, channel: int) -> bool:
        """True if the connection is up, and this channel is not silent."""
        return self.is_up and self._now() - self._heard_at[channel] <= self._t_max

    def open(self) -> None:
        with self.lock:
            self.end()
            if self._closed:
                return
            now = self._now()
            if self._attempts.request(now):
                self._begin(now)
            self._flush(now)

    def end(self) -> None:
        with self.lock:
            if self._safety is not None:
                if self.is_up:
                    self._attempts.hung_up()
                self._safety.close(now := self._now())
                self._flush(now)
            self._safety = None
            self._attempts.due = None

    def refuse(self) -> None:
        self.end()

    def close(self) -> None:
        with self.lock:
            self.end()
            self._closed = True

    def send(self, data: bytes) -> None:
        with self.lock:
            if self._safety is not None:
                self._safety.send(data, now := self._now())
                self._flush(now)

    def receive(self) -> LinkEvent | None:
        with self.lock:
            safety = self._safety
            if safety is None or not safety.was_up or not self._has_traffic(safety):
                return self._complaints.take_report()
            if not self._announced:
                self._announced = True
                if self._complaints.last_begins_with(_NO_CONNECTION):
                    self._complaints.withdraw()
                    self._complaints.report = None
                self._counters["connections"] += 1
                return LinkUp(f"RaSTA id 0x{self.settings.peer_id:X}")
            if safety.has_message:
                message = safety.take(now := self._now())
                self._flush(now)
                return LinkData(message)
            self._safety = None
            return LinkDown(safety.ending)

    def has_event(self) -> bool:
        safety = self._safety
        if self._complaints.report is not None:
            return True
        return safety is not None and safety.was_up and self._has_traffic(safety)

    def diagnosis(self) -> str | None:
        return self._complaints.current(self._now())

    def counters(self) -> dict[str, int]:
        with self.lock:
            return dict(self._counters)

    def arrive(self, channel: int, datagram: bytes) -> None:
        """Take a datagram that has arrived on a channel."""
        with self.lock:
            now = self._now()
            if datagram in self._recent:  # the other channel's copy, which changes nothing else
                if self._safety is not None:
                    self._hear(channel, now)
                return
            try:
                self._take(datagram, now)
                self._hear(channel, now)
            except Discard as discard:
                self._discard(discard, now)
            self._flush(now)

    def tick(self) -> None:
        """Do what is due by now: a new attempt, a heartbeat, a timeout or a complaint."""
        with self.lock:
            now = self._now()
            if self._attempts.due is not None and now >= self._attempts.due:
                self._begin(now)
            if (safety := self._safety) is not None:
                if self._redundancy.deadline is not None:
                    self._pass_up(safety, self._redundancy.expire(now), now)
                safety.tick(now)
                for channel, at in enumerate(self._heard_at):
                    is_silent = now - at > self._t_max and self._is_open(channel)
                    if is_silent and safety.state is SafetyState.UP:
                        self._complaints.add(f"RaSTA channel {channel + 1} is silent", now)
            self._flush(now)

    def lose_channels(self, why: str) -> None:
        """Close the connection because no stream is left, without waiting for the timeout."""
        with self.lock:
            if self._safety is not None and self._safety.state is not SafetyState.DOWN:
                self._safety.close(now := self._now(), why=why)
                self._flush(now)

    def count(self, counter: str) -> None:
        self._counters[counter] += 1

    def complain(self, text: str) -> None:
        with self.lock:
            self._complaints.add(text, now := self._now())
            self._flush(now)

    def withdraw_complaint(self, beginning: str) -> None:
        if self._complaints.last_begins_with(beginning):
            self._complaints.withdraw()

    def _has_traffic(self, safety: Safety) -> bool:
        return not self._announced or safety.has_message or safety.state is SafetyState.CLOSED

    def _fresh_redundancy(self) -> Redundancy:
        return Redundancy(self.settings.n_defer, micros(self.settings.t_seq))

    def _begin(self, now: int) -> None:
        self._safety = Safety(self.settings, self._random_word(), now)
        self._redundancy = self._fresh_redundancy()
        self._number = 0
        self._announced = False
        self._attempts.began(now)
        self._heard_at = [now] * len(self._heard_at)
        early = self._early
        self._early = None
        if early is not None and now < early.expires_at:
            self.arrive(0, early.datagram)

    def _hear(self, channel: int, now: int) -> None:
        self._heard_at[channel] = now
        self._confirm_peer(channel)
        self._counters[_RECEIVED[channel]] += 1

    def _take(self, datagram: bytes, now: int) -> None:
        settings = self.settings
        safety = self._safety
        # Every check comes before the redundancy layer, so a bad PDU never displaces a good one.
        number, pdu = decode(datagram, settings)
        if (pdu.receiver, pdu.sender) != (settings.id, settings.peer_id):
            route = f"from id 0x{pdu.sender:X} to 0x{pdu.receiver:X}"
            raise Discard("misaddressed", f"PDUs {route}: id or peer_id differs")
        if pdu.kind is Kind.CONN_REQ and not settings.is_server:
            raise Discard("misaddressed", "requests to connect: both ends are clients; set role")
        if safety is None or safety.state is SafetyState.CLOSED:
            # A ConnReq is not repeated, so one that is a little early would cost a whole Tmax.
            patience = micros(settings.t_max - 2 * settings.t_h)
            is_request = pdu.kind is Kind.CONN_REQ
            self._early = _EarlyRequest(now + patience, datagram) if is_request else None
            return
        safety.screen(pdu)
        if safety.state is SafetyState.DOWN and number != 0:
            raise Discard("stale")
        self._pass_up(safety, self._redundancy.receive(number, pdu, now), now)
        self._recent.appendleft(datagram)  # where its copy looks first

    def _pass_up(self, safety: Safety, pdus: Iterable[Pdu], now: int) -> None:
        for pdu in pdus:
            try:
                safety.receive(pdu, now)
            except Discard as discard:
                self._discard(discard, now)

    def _flush(self, now: int) -> None:
        """Transmit what the safety layer has queued, handle a close, and schedule a tick."""
        safety = self._safety
        if safety is None:
            self._schedule(self._attempts.due)
            return
        outbox = safety.outbox
        safety.outbox = []
        for pdu in outbox:
            self._transmit(encode(self._number, pdu, self.settings))
            self._number = (self._number + 1) & MASK
            self._counters["sent"] += 1
            if pdu.kind in _RETRANSMISSIONS:
                self._counters[_RETRANSMISSIONS[pdu.kind]] += 1
        if safety.state is not SafetyState.CLOSED:
            self._schedule(earliest(safety.deadline, self._redundancy.deadline))
            return
        self._finish()
        if not safety.was_up:
            complaint = self.diagnosis()
            is_explained = complaint and not complaint.startswith(_NO_CONNECTION)
            if not is_explained and "reason 0" not in safety.ending:
                self._complaints.add(f"{_NO_CONNECTION}: {safety.ending}", now)
            self._safety = None
            self._attempts.failed(now)
        else:
            self._attempts.closed(now)
        self._schedule(self._attempts.due)

    def _discard(self, discard: Discard, now: int) -> None:
        self._counters[f"discarded_{discard.counter}"] += 1
        if discard.why:
            self._complaints.add(f"RaSTA discards {discard.why}", now)
