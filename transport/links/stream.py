"""RaSTA's channels over TLS or plain TCP: one connection for each. RaSTA's client dials."""

import contextlib
import socket
from collections.abc import Container
from typing import Any, NamedTuple

from transport import clock
from transport.durations import SECOND
from transport.link import CertificateStatus, LinkError
from transport.links.addresses import last_known
from transport.links.credentials import Credentials
from transport.links.hub import Hub
from transport.links.live_rasta import Carrier
from transport.links.retransmission import LONGEST_PAUSE
from transport.links.stream_connection import USUAL_PATIENCE, Lost, StreamConnection
from transport.links.tls import Session
from transport.rasta.settings import RastaSettings
from transport.sockets import cause_of, traffic_class

MAX_CALLERS = 16
"""The most connections on one channel that have yet to send a PDU of the peer's."""
HANDSHAKE_LIMIT = 5 * SECOND
_CLIENT_PATIENCE = 15 * LONGEST_PAUSE  # Eu.SCI.221
"""How long a client retransmits before it dials afresh. A server cannot, so it waits longer."""


class _StreamCarrier(Carrier):
    def __init__(self, settings: RastaSettings, hub: Hub, credentials: Credentials | None) -> None:
        assert (credentials is None) == (settings.tls is None)
        super().__init__(settings, hub)
        self._credentials = credentials
        self._connections: dict[int, StreamConnection] = {}
        """The one that each channel sends on."""
        self._reading: StreamConnection | None = None

    def send(self, datagram: bytes, without: Container[int] = ()) -> None:
        for channel, connection in list(self._connections.items()):
            if channel not in without:
                connection.send(datagram)

    def certificates(self) -> CertificateStatus | None:
        return self._credentials.status if self._credentials else None

    def _connection(
        self, channel: int, stream: socket.socket, peer: Any, patience: int
    ) -> StreamConnection:
        tls = self.settings.tls
        credentials = self._credentials
        session = Session(credentials.context, tls.peer_name) if credentials and tls else None
        connection: StreamConnection = StreamConnection(
            self.hub,
            stream,
            peer,
            session,
            lambda: self.link.guarded(self._serve, channel, connection),
            patience,
        )

        def give_up() -> None:
            if not (connection.is_closed or connection.is_established):
                connection.shut_down()
                why = f"no handshake within {HANDSHAKE_LIMIT // SECOND} s"
                self.link.guarded(self._lost, channel, connection, why)

        self.hub.call_at(clock.now() + HANDSHAKE_LIMIT, give_up)
        return connection

    def _serve(self, channel: int, connection: StreamConnection) -> None:
        try:
            pdus = connection.serve()
        except Lost as lost:
            self._lost(channel, connection, str(lost))
            return
        for pdu in pdus:
            self._reading = connection
            self.link.arrive(channel, pdu)
        self._reading = None

    def _lost(self, channel: int, connection: StreamConnection, why: str) -> None:
        link = self.link
        with link.lock:
            if self._connections.get(channel) is not connection:
                return
            del self._connections[channel]
            if link.is_up:
                link.count("channels_lost")
            if not self._connections:
                link.lose_channels(why)
            elif link.is_up:
                link.complain(f"RaSTA channel {channel + 1} is lost: {why}")


class StreamServer(_StreamCarrier):
    """Listens on each channel. A caller takes one over with its first valid PDU."""

    def __init__(self, settings: RastaSettings, hub: Hub, credentials: Credentials | None) -> None:
        super().__init__(settings, hub, credentials)
        self._listeners: list[socket.socket] = []
        self._callers: list[list[StreamConnection]] = [[] for _ in settings.channels]

    def confirm_peer(self, channel: int) -> None:
        if (connection := self._reading) in self._callers[channel]:
            assert connection is not None
            self._callers[channel].remove(connection)
            if (old := self._connections.get(channel)) is not None:
                old.close()
            self._connections[channel] = connection
            self.link.withdraw_complaint(f"RaSTA channel {channel + 1} is")

    def _bind(self, number: int) -> None:
        address = self.settings.channels[number].listen
        assert address is not None
        family, own = last_known(address)
        try:
            listener = socket.create_server(own, family=family)
        except OSError as error:
            raise LinkError(f"cannot listen on {address}: {cause_of(error)}") from error
        listener.setblocking(False)
        listener.setsockopt(*traffic_class(family, self.settings.dscp))
        self._listeners.append(listener)
        self.hub.watch(listener, lambda: self.link.guarded(self._accept, number, listener))

    def _accept(self, channel: int, listener: socket.socket) -> None:
        with self.link.lock:
            callers = self._callers[channel]
            try:
                stream, peer = listener.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError:  # closed meanwhile, or out of descriptors
                self._evict(callers)
                return
            if len(callers) >= MAX_CALLERS:
                self._evict(callers)
            callers.append(connection := self._connection(channel, stream, peer, USUAL_PATIENCE))
            connection.accept()

    def _evict(self, callers: list[StreamConnection]) -> None:
        """Close the oldest of the callers that have got least far."""
        if callers:
            caller = min(callers, key=lambda each: each.progress)
            callers.remove(caller)
            caller.close()
            self.link.count("callers_refused")

    def _lost(self, channel: int, connection: StreamConnection, why: str) -> None:
        with self.link.lock:
            connection.close()
            if connection not in self._callers[channel]:
                super()._lost(channel, connection, why)
                return
            self._callers[channel].remove(connection)
            if why != "closed by the peer" and not why.startswith("connection reset"):
                self.link.count("callers_refused")
                self.link.complain(f"RaSTA refuses a caller at {connection.peer[0]}: {why}")

    def _close(self) -> None:
        for listener in self._listeners:
            self.hub.forget(listener)
            listener.close()
        for connection in (*self._connections.values(), *(c for cs in self._callers for c in cs)):
            connection.close()


class _Route(NamedTuple):
    family: int
    peer: Any
    own: Any
    """None for any address."""


class StreamClient(_StreamCarrier):
    """Dials each channel, with new TCP connections for each RaSTA connection."""

    def __init__(self, settings: RastaSettings, hub: Hub, credentials: Credentials | None) -> None:
        super().__init__(settings, hub, credentials)
        self._routes: dict[int, _Route] = {}
        self._ended: dict[int, StreamConnection] = {}
        """Each channel's last, if it has a port of its own. It may deliver until the next call."""
        self._attempt: object = None
        """Stands for the RaSTA connection that is wanted, if one is."""

    def begin(self) -> None:
        self.finish()
        self._attempt = attempt = object()
        for channel in range(len(self.settings.channels)):
            self._dial(channel, attempt)

    def finish(self) -> None:
        self._attempt = None
        while self._connections:
            self._end(*self._connections.popitem())

    def confirm_peer(self, channel: int) -> None:
        self.link.withdraw_complaint(f"RaSTA channel {channel + 1} is")

    def _route(self, number: int) -> None:
        channel = self.settings.channels[number]
        assert channel.peer is not None
        family, peer = last_known(channel.peer)
        own = channel.listen and last_known(channel.listen).address
        self._routes[number] = _Route(family, peer, own)

    def _end(self, channel: int, connection: StreamConnection) -> None:
        """On a dead path, a socket that is merely closed would hold our port for many seconds."""
        if self.settings.channels[channel].listen is None:
            connection.close()
        else:
            connection.shut_down()
            self._ended[channel] = connection

    def _dial(self, channel: int, attempt: object) -> None:
        with self.link.lock:
            if attempt is not self._attempt:
                return
            if (ended := self._ended.pop(channel, None)) is not None:
                ended.abort()
            self._open_channel(channel)
            if (route := self._routes.get(channel)) is None:
                self._dial_later(channel)
            elif not self._call(channel, route):
                self._call(channel, route._replace(own=None))

    def _call(self, channel: int, route: _Route) -> bool:
        """Return False if our own port cannot be used just now."""
        stream = socket.socket(route.family, socket.SOCK_STREAM)
        stream.setsockopt(*traffic_class(route.family, self.settings.dscp))
        if route.own is not None:  # librasta knows its channels by their source ports
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            with contextlib.suppress(OSError, TypeError):  # other servers take any
                stream.bind(route.own)
        connection = self._connection(channel, stream, route.peer, _CLIENT_PATIENCE)
        if not connection.dial():
            return False
        self._connections[channel] = connection
        self._check_answer_later(channel, connection, clock.now())
        return True

    def _check_answer_later(
        self, channel: int, connection: StreamConnection, dialled_at: int
    ) -> None:
        def check() -> None:
            self.link.guarded(self._redial_if_unanswered, channel, connection, dialled_at)

        self.hub.call_at(clock.now() + LONGEST_PAUSE, check)

    def _redial_if_unanswered(
        self, channel: int, connection: StreamConnection, dialled_at: int
    ) -> None:
        """Call afresh if there is no answer: TCP repeats a call only after a second or more.

        The other channel shows how long an answer takes. Without one, RaSTA's timeout decides.
        """
        with self.link.lock:
            if (
                self._connections.get(channel) is not connection
                or connection.round_trip is not None
            ):
                return
            known = [c.round_trip for c in self._connections.values() if c.round_trip is not None]
            if known and clock.now() - dialled_at > 2 * max(known):
                self._connections.pop(channel).abort()
                self._dial(channel, self._attempt)
            else:
                self._check_answer_later(channel, connection, dialled_at)

    def _dial_later(self, channel: int) -> None:
        attempt = self._attempt
        self.hub.call_at(
            clock.now() + LONGEST_PAUSE, lambda: self.link.guarded(self._dial, channel, attempt)
        )

    def _lost(self, channel: int, connection: StreamConnection, why: str) -> None:
        with self.link.lock:
            if self._connections.get(channel) is connection:
                self._end(channel, connection)
                self._dial_later(channel)
                super()._lost(channel, connection, f"{self.settings.channels[channel].peer}: {why}")

    def _close(self) -> None:
        self.finish()
        while self._ended:
            self._ended.popitem()[1].close()
