"""RaSTA on real sockets and the real clock. A carrier has the sockets, and outlives its links."""

import functools
import secrets
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Container

from transport import clock
from transport.link import Link, LinkError, LinkEvent
from transport.links.hub import Hub
from transport.links.rasta import RastaLink
from transport.rasta.codes import load_check_codes
from transport.rasta.settings import Pace, RastaSettings
from transport.wakeup import Wakeup

_POLLIN = 1
_BIND_AGAIN_SECONDS = 1.0


class Carrier(ABC):
    """Its methods are called under its link's lock, except for `_open_channel`."""

    link: "LiveRastaLink"

    def __init__(self, settings: RastaSettings, hub: Hub) -> None:
        self.settings = settings
        self.hub = hub
        self.missing: dict[int, str] = {}
        """Why each of these channels is not open."""
        self._closing = threading.Event()
        self._opening = threading.Lock()

    def open(self) -> None:
        """One channel is enough to begin with."""
        load_check_codes()
        self._open_channels(range(len(self.settings.channels)))
        if len(self.missing) == len(self.settings.channels):
            raise LinkError(self.missing[0])
        if self.missing:
            threading.Thread(target=self._keep_trying, name="rasta channel", daemon=True).start()

    def close(self) -> None:
        self._closing.set()
        with self._opening:
            self._close()

    @abstractmethod
    def send(self, datagram: bytes, without: Container[int] = ()) -> None:
        """On every channel but those."""

    def begin(self) -> None:  # noqa: B027
        """A client is about to send its ConnReq."""

    def finish(self) -> None:  # noqa: B027
        """The RaSTA connection is over, and its last PDU has been sent."""

    def believe(self, channel: int) -> None:  # noqa: B027
        """The PDU that has just arrived on this channel is from the peer."""

    @abstractmethod
    def _open_channel(self, number: int) -> Callable[[], None]:
        """It may wait for a name server. What it returns takes the address, and does not wait.

        Both raise `LinkError`.
        """

    @abstractmethod
    def _close(self) -> None: ...

    def _open_channels(self, numbers: range | list[int]) -> None:
        missing = {}
        for number in numbers:
            try:
                take = self._open_channel(number)
                with self._opening:
                    if not self._closing.is_set():
                        take()
            except LinkError as error:
                missing[number] = str(error)
        self.missing = missing

    def _keep_trying(self) -> None:
        while self.missing and not self._closing.is_set():
            for number, why in self.missing.items():
                self.link.complain(
                    f"RaSTA runs without channel {number + 1}, and keeps trying: {why}"
                )
            if not self._closing.wait(_BIND_AGAIN_SECONDS):
                self._open_channels(list(self.missing))
        self.link.withdraw_complaint("RaSTA runs without channel")


class LiveRastaLink(RastaLink):
    passes: Callable[[int], bool] | None = None
    """If set, it is asked whether each datagram gets through on a channel, in either direction."""

    def __init__(self, carrier: Carrier, pace: Pace, wakeup: Wakeup | None = None) -> None:
        """With `wakeup` it succeeds a link on the same carrier."""
        super().__init__(carrier.settings, pace)
        self._carrier, self._wakeup = carrier, wakeup or Wakeup()
        self._reminder: int | None = None
        self._is_set = False
        self._failure: Exception | None = None
        carrier.link = self
        if wakeup is None:
            try:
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
            if self._is_set:  # from here on the owner asks `has_event`
                self._wakeup.clear()
                self._is_set = False
            return event

    def descriptors(self) -> list[tuple[int, int]]:
        with self.lock:
            return [] if self._closed else [(self._wakeup.socket.fileno(), _POLLIN)]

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
            self._is_set = False
            return LiveRastaLink(self._carrier, self._pace, self._wakeup)

    _now = staticmethod(clock.now)

    def _draw(self) -> int:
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

    def _believe(self, channel: int) -> None:
        self._carrier.believe(channel)

    def _is_open(self, channel: int) -> bool:
        return channel not in self._carrier.missing

    def _settled(self, deadline: int | None) -> None:
        if deadline is not None and (self._reminder is None or deadline < self._reminder):
            self._reminder = deadline
            self._carrier.hub.call_at(deadline, functools.partial(self._remind, deadline))
        if not (self._is_set or self._closed) and self.has_event():
            self._is_set = True
            self._wakeup.set()

    def _remind(self, deadline: int) -> None:
        if self._reminder == deadline:
            self._reminder = None
            self.guarded(self.tick)
