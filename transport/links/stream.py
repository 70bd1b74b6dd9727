"""RaSTA's channels over TLS or plain TCP: one connection for each. RaSTA's client dials."""

import contextlib
import functools
import socket
from collections.abc import Callable, Container
from typing import Any

from transport import clock
from transport.durations import MS, SECOND
from transport.link import LinkError
from transport.links.hub import Hub
from transport.links.live_rasta import Carrier
from transport.links.stream_connection import Connection, Lost
from transport.links.tls import Session, context_for
from transport.rasta.settings import RastaSettings
from transport.sockets import cause_of, look_up

MAX_CALLERS = 16
"""On one channel, that have yet to send a PDU of the peer's."""
HANDSHAKE_LIMIT = 5 * SECOND
_DIAL_AGAIN = 500 * MS


class _StreamCarrier(Carrier):
    def __init__(self, settings: RastaSettings, hub: Hub) -> None:
        super().__init__(settings, hub)
        self._context = settings.tls and context_for(
            settings.tls, settings.folder, is_server=settings.is_server
        )
        self._connections: dict[int, Connection] = {}
        """The one that each channel sends on."""
        self._reading: Connection | None = None

    def send(self, datagram: bytes, without: Container[int] = ()) -> None:
        for channel, connection in list(self._connections.items()):
            if channel not in without:
                connection.send(datagram)

    def _connection(self, channel: int, stream: socket.socket, peer: Any) -> Connection:
        tls = self.settings.tls
        session = Session(self._context, tls.peer_name) if self._context and tls else None
        connection: Connection = Connection(
            self.hub,
            stream,
            peer,
            session,
            lambda: self.link.guarded(self._serve, channel, connection),
        )

        def give_up() -> None:
            if not (connection.is_closed or connection.is_established):
                connection.close()
                why = f"no handshake within {HANDSHAKE_LIMIT // SECOND} s"
                self.link.guarded(self._lost, channel, connection, why)

        self.hub.call_at(clock.now() + HANDSHAKE_LIMIT, give_up)
        return connection

    def _serve(self, channel: int, connection: Connection) -> None:
        try:
            pdus = connection.serve()
        except Lost as lost:
            self._lost(channel, connection, str(lost))
            return
        for pdu in pdus:
            self._reading = connection
            self.link.arrive(channel, pdu)
        self._reading = None

    def _lost(self, channel: int, connection: Connection, why: str) -> None:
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
    """A caller takes a channel over with its first PDU that fits, and not by connecting."""

    def __init__(self, settings: RastaSettings, hub: Hub) -> None:
        super().__init__(settings, hub)
        self._listeners: list[socket.socket] = []
        self._callers: list[list[Connection]] = [[] for _ in settings.channels]

    def believe(self, channel: int) -> None:
        if (connection := self._reading) in self._callers[channel]:
            assert connection is not None
            self._callers[channel].remove(connection)
            if (old := self._connections.get(channel)) is not None:
                old.close()
            self._connections[channel] = connection
            self.link.withdraw_complaint(f"RaSTA channel {channel + 1} is")

    def _open_channel(self, number: int) -> Callable[[], None]:
        address = self.settings.channels[number].listen
        assert address is not None
        family, own = look_up(address)

        def listen() -> None:
            try:
                listener = socket.create_server(own, family=family)
            except OSError as error:
                raise LinkError(f"cannot listen on {address}: {cause_of(error)}") from error
            listener.setblocking(False)
            self._listeners.append(listener)
            self.hub.watch(listener, lambda: self.link.guarded(self._accept, number, listener))

        return listen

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
            callers.append(connection := self._connection(channel, stream, peer))
            connection.accept()

    def _evict(self, callers: list[Connection]) -> None:
        """The oldest of those that have got least far."""
        if callers:
            caller = min(callers, key=lambda each: each.has_spoken + each.is_established)
            callers.remove(caller)
            caller.close()
            self.link.count("callers_refused")

    def _lost(self, channel: int, connection: Connection, why: str) -> None:
        with self.link.lock:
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


class StreamClient(_StreamCarrier):
    """Each RaSTA connection gets new TCP connections."""

    def __init__(self, settings: RastaSettings, hub: Hub) -> None:
        super().__init__(settings, hub)
        self._routes: dict[int, tuple[int, Any, Any]] = {}
        self._attempt: object = None
        """Stands for the RaSTA connection that is wanted, if one is."""

    def begin(self) -> None:
        self.finish()
        self._attempt = attempt = object()
        for channel in range(len(self.settings.channels)):
            self._dial(channel, attempt)

    def finish(self) -> None:
        connections, self._connections, self._attempt = self._connections, {}, None
        for connection in connections.values():
            connection.close()

    def believe(self, channel: int) -> None:
        self.link.withdraw_complaint(f"RaSTA channel {channel + 1} is")

    def _open_channel(self, number: int) -> Callable[[], None]:
        channel = self.settings.channels[number]
        assert channel.peer is not None
        route = (*look_up(channel.peer), channel.listen and look_up(channel.listen)[1])
        return functools.partial(self._routes.__setitem__, number, route)

    def _dial(self, channel: int, attempt: object) -> None:
        with self.link.lock:
            if attempt is not self._attempt:
                return
            if channel not in self._routes:
                self._dial_later(channel)
                return
            family, peer, own = self._routes[channel]
            stream = socket.socket(family, socket.SOCK_STREAM)
            if own is not None:  # librasta knows its channels by their source ports
                stream.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                with contextlib.suppress(OSError):  # other servers take any
                    stream.bind(own)
            self._connections[channel] = connection = self._connection(channel, stream, peer)
            connection.dial()

    def _dial_later(self, channel: int) -> None:
        attempt = self._attempt
        self.hub.call_at(
            clock.now() + _DIAL_AGAIN, lambda: self.link.guarded(self._dial, channel, attempt)
        )

    def _lost(self, channel: int, connection: Connection, why: str) -> None:
        with self.link.lock:
            if self._connections.get(channel) is connection:
                self._dial_later(channel)
                super()._lost(channel, connection, f"{self.settings.channels[channel].peer}: {why}")

    def _close(self) -> None:
        self.finish()
