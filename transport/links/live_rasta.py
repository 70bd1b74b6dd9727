"""RaSTA on real sockets and the real clock. A carrier has the sockets, and outlives its links."""

import functools
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Container

from transport import clock
from transport.durations import MS
from transport.link import CertificateStatus, Link, LinkError, LinkEvent, PollItem
from transport.links.hub import Hub
from transport.links.rasta import RastaLink
from transport.names import literal
from transport.rasta.codes import load_check_codes
from transport.rasta.settings import Pace, RastaSettings
from transport.threads import READABLE
from transport.wakeup import Wakeup

_WITHOUT = "RaSTA runs without channel"
_REVIEW_EVERY = 500 * MS


class Carrier(ABC):
    """The sockets of a RaSTA link. Its methods run under the link's lock, and none waits."""

    link: "LiveRastaLink"

    def __init__(self, settings: RastaSettings, hub: Hub) -> None:
        self.settings = settings
        self.hub = hub
        self.missing: dict[int, str] = {}
        """Why each of these channels is not open."""
        self._unbound = set(range(len(settings.channels)))
        self._has_names = any(each.peer and not literal(each.peer) for each in settings.channels)
        self._is_closed = False

    def open(self) -> None:
        """Open the channels, or raise `LinkError` if none of our own addresses can be used.

        Channels that are missing, or whose peer's name has no answer yet, are tried again later.
        """
        load_check_codes()
        for number in range(len(self.settings.channels)):
            self._open_channel(number)
        if len(self._unbound) == len(self.settings.channels):
            raise LinkError(self.missing[0])
        self._review_later()

    def close(self) -> None:
        self._is_closed = True
        self._close()

    @abstractmethod
    def send(self, datagram: bytes, without: Container[int] = ()) -> None:
        """Send a datagram on every channel but those in `without`."""

    def begin(self) -> None:  # noqa: B027
        """Prepare for a new RaSTA connection, before a client sends its ConnReq."""

    def finish(self) -> None:  # noqa: B027
        """Tidy up after a RaSTA connection, once its last PDU has been sent."""

    def confirm_peer(self, channel: int) -> None:  # noqa: B027
        """Note that the PDU which has just arrived on this channel is from the peer."""

    def certificates(self) -> CertificateStatus | None:
        return None

    def _bind(self, number: int) -> None:  # noqa: B027
        """Bind the channel's own address until `close`, or raise `LinkError`."""

    def _route(self, number: int) -> None:  # noqa: B027
        """Send to where the peer's name was last known to lead, or raise `LinkError`."""

    def _may_have_moved(self, number: int) -> bool:
        """True if the peer's name should be looked up again.

        A channel that works keeps its peer.
        """
        return not self.link.hears(number)

    @abstractmethod
    def _close(self) -> None: ...

    def _open_channel(self, number: int) -> None:
        try:
            if number in self._unbound:
                self._bind(number)
                self._unbound.remove(number)
            self._route(number)
        except LinkError as error:
            self.missing[number] = str(error)
        else:
            self.missing.pop(number, None)

    def _review_later(self) -> None:
        if self.missing or self._has_names:
            self.hub.call_at(clock.now() + _REVIEW_EVERY, lambda: self.link.guarded(self._review))

    def _review(self) -> None:
        """Try the missing channels again, and follow the names of those that do not work."""
        with self.link.lock:
            if self._is_closed:
                return
            self._review_later()
            for number in range(len(self.settings.channels)):
                if number in self.missing or self._may_have_moved(number):
                    self._open_channel(number)
            if self.missing:
                numbers = " and ".join(str(number + 1) for number in sorted(self.missing))
                why = self.missing[min(self.missing)]
                self.link.complain(f"{_WITHOUT} {numbers}, and keeps trying: {why}")
            else:
                self.link.withdraw_complaint(_WITHOUT)


class LiveRastaLink(RastaLink):
    passes: Callable[[int], bool] | None = None
    """If set, it is asked whether each datagram gets through on a channel, in either direction."""

    def __init__(self, carrier: Carrier, pace: Pace, wakeup: Wakeup | None = None) -> None:
        """Open the carrier. With `wakeup`, take both over from an earlier link instead."""
        super().__init__(carrier.settings, pace)
        self._carrier = carrier
        self._wakeup = wakeup or Wakeup()
        self._reminder: int | None = None
        self._is_wakeup_set = False
        self._failure: Exception | None = None
        carrier.link = self
        if wakeup is None:
            try:
                with self.lock:
                    carrier.open()
            except LinkError:
                self.close()
                raise

    def guarded(self, task: Callable[..., None], *arguments: object) -> None:
        """Run a task for the hub. A bug is raised in the link's own actor, and spares the rest."""
        try:
            task(*arguments)
        except Exception as error:  # noqa: BLE001
            with self.lock:
                self._failure = error
                if not self._closed:
                    self._wakeup.set()

    def arrive(self, channel: int, datagram: bytes) -> None:
        if (passes := self.passes) is None or passes(channel):
            super().arrive(channel, datagram)

    def receive(self) -> LinkEvent | None:
        if self._failure is not None:
            raise self._failure
        with self.lock:
            event = super().receive()
            if self._is_wakeup_set:  # from here on the owner asks `has_event`
                self._wakeup.clear()
                self._is_wakeup_set = False
            return event

    def certificates(self) -> CertificateStatus | None:
        return self._carrier.certificates()

    def descriptors(self) -> list[PollItem]:
        with self.lock:
            return [] if self._closed else [PollItem(self._wakeup.socket.fileno(), READABLE)]

    def close(self) -> None:
        with self.lock:
            if self._closed:
                return
            try:
                super().close()
            finally:
                self._carrier.close()
                self._wakeup.close()

    def successor(self) -> Link:
        with self.lock:
            super().close()
            self._wakeup.clear()
            self._is_wakeup_set = False
            return LiveRastaLink(self._carrier, self._attempts.pace, self._wakeup)

    _now = staticmethod(clock.now)

    def _random_word(self) -> int:
        return secrets.randbits(32)

    def _transmit(self, datagram: bytes) -> None:
        if (passes := self.passes) is None:
            self._carrier.send(datagram)
        else:
            channels = range(len(self.settings.channels))
            self._carrier.send(datagram, [each for each in channels if not passes(each)])

    def _begin(self, now: int) -> None:
        self._carrier.begin()
        super()._begin(now)

    def _finish(self) -> None:
        self._carrier.finish()

    def _confirm_peer(self, channel: int) -> None:
        self._carrier.confirm_peer(channel)

    def _is_open(self, channel: int) -> bool:
        return channel not in self._carrier.missing

    def _schedule(self, deadline: int | None) -> None:
        if deadline is not None and (self._reminder is None or deadline < self._reminder):
            self._reminder = deadline
            self._carrier.hub.call_at(deadline, functools.partial(self._remind, deadline))
        if not (self._is_wakeup_set or self._closed) and self.has_event():
            self._is_wakeup_set = True
            self._wakeup.set()

    def _remind(self, deadline: int) -> None:
        if self._reminder == deadline:
            self._reminder = None
            self.guarded(self.tick)
