"""One TCP connection that carries RaSTA's PDUs, with or without TLS. The hub reads it."""

import contextlib
import errno
import os
import socket
import struct
import threading
from collections.abc import Callable
from typing import Any

from transport import clock
from transport.durations import SECOND
from transport.links import capture
from transport.links.hub import Hub
from transport.links.retransmission import LOOK_EVERY, Retransmission
from transport.links.tls import Session, TlsError
from transport.rasta.framing import FramingError, Splitter
from transport.sockets import cause_of

_SEND_BYTES = 64 * 1024
_READ_BYTES = 4096
_MAX_QUEUED = 64
_NO_LINGER = struct.pack("ii", 1, 0)
USUAL_PATIENCE = 900 * SECOND
"""About as long as Linux retransmits by itself."""


class Lost(Exception):
    """The connection is shut down, and the text says why. Its owner must still close it."""


class StreamConnection:
    """A socket with its TLS session and its framing.

    Only `serve` takes the handshake forward, and it holds no lock that `send` waits for.
    """

    def __init__(
        self,
        hub: Hub,
        stream: socket.socket,
        peer: Any,
        session: Session | None,
        ready: Callable[[], None],
        patience: int = USUAL_PATIENCE,
    ) -> None:
        """The hub calls `ready` whenever `serve` has something to do."""
        self._hub = hub
        self.peer = peer
        self._socket = stream
        self._session = session
        self._ready = ready
        self._splitter = Splitter()
        self._lock = threading.Lock()
        self._queued: list[bytes] | None = []
        """What waits for the handshake. None once that is over."""
        self.is_closed = False
        self.has_spoken = False
        self._failure: str | None = None
        self._retransmission = Retransmission(stream, patience)
        self._calling_since: int | None = None
        """When we dialled, until the peer answers."""
        self.round_trip: int | None = None
        """How long the peer took to answer our call, once it has."""
        stream.setblocking(False)
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        stream.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BYTES)

    @property
    def is_established(self) -> bool:
        return self._queued is None

    @property
    def progress(self) -> int:
        """How many of two steps it has taken: sending some bytes, and ending the handshake."""
        return [self.has_spoken, self.is_established].count(True)

    def accept(self) -> None:
        self._own = self._socket.getsockname()
        if self._session is None:
            self._queued = None
        self._hub.watch(self._socket, self._ready)

    def dial(self) -> bool:
        """Begin to connect.

        Return False, and close, if an earlier connection holds the same ports.
        """
        self._calling_since = clock.now()
        is_bound = self._socket.getsockname()[1] != 0
        result = self._socket.connect_ex(self.peer)
        if result == errno.EADDRNOTAVAIL and is_bound:
            self.abort()
            return False
        if result not in (0, errno.EINPROGRESS):
            self._failure = os.strerror(result).lower()
        self._own = self._socket.getsockname()
        self._hub.watch(self._socket, self._ready, for_writing=True)
        return True

    def serve(self) -> list[bytes]:
        """Read what has arrived, and return the PDUs that it completes. Raises `Lost`."""
        try:
            data = self._read()
            if data is not None and self._session is not None and self._queued is not None:
                data = self._shake_hands(self._session, data)
            elif data is not None and self._session is not None:
                with self._lock:
                    data = self._session.take(data)
            self._begin_to_send()
            pdus = self._splitter.feed(data or b"")
        except (OSError, TlsError, FramingError) as error:
            self.shut_down()
            raise Lost(cause_of(error) if isinstance(error, OSError) else str(error)) from error
        if self._session is not None and self._session.is_over and self._failure is None:
            self._failure = "closed by the peer"  # in the next turn, so that its last PDUs count
            self._hub.call_at(0, self._ready)
        for pdu in pdus:
            capture.record("UDP", self.peer, self._own, pdu)
        return pdus

    def send(self, pdu: bytes) -> None:
        with self._lock:
            if self._queued is None:
                self._send(pdu)
            elif len(self._queued) < _MAX_QUEUED:
                self._queued.append(pdu)

    def shut_down(self) -> None:
        """End our side of the connection.

        What was sent still goes out, until `close` or `abort`.
        """
        with self._lock:
            if self.is_closed:
                return
            self.is_closed = True
            self._hub.forget(self._socket)
            with contextlib.suppress(OSError):
                if self._session is not None and self.is_established:
                    self._session.close()
                    self._socket.send(self._session.output())
            with contextlib.suppress(OSError):
                self._socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        self.shut_down()
        # Unread input would turn the close into a reset, which can overtake what we have sent.
        with self._lock, contextlib.suppress(OSError), contextlib.closing(self._socket):
            self._socket.recv(_SEND_BYTES)

    def abort(self) -> None:
        """Close, and drop what is not delivered yet, so that the ports are free at once."""
        with self._lock, contextlib.suppress(OSError), contextlib.closing(self._socket):
            if not self.is_closed:
                self.is_closed = True
                self._hub.forget(self._socket)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)

    def _read(self) -> bytes | None:
        with self._lock:
            if self.is_closed:
                return None
            if self._failure is not None:
                raise OSError(0, self._failure)
            if self._calling_since is not None:
                if result := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    raise OSError(result, os.strerror(result))
                if self._own == self.peer:  # on loopback a socket can connect to itself
                    raise OSError(0, "connection refused")
                self.round_trip = clock.now() - self._calling_since
                self._calling_since = None
                self._hub.forget(self._socket)
                self._hub.watch(self._socket, self._ready)
                return b""
            try:
                if not (data := self._socket.recv(_READ_BYTES)):
                    raise OSError(0, "closed by the peer")
            except BlockingIOError:
                return None
            self.has_spoken = True
            self._acknowledge_at_once()
            return data

    def _shake_hands(self, session: Session, data: bytes) -> bytes:
        try:
            return session.take(data)
        finally:  # an alert tells the peer why it is refused
            with self._lock:
                self._write(session.output())

    def _begin_to_send(self) -> None:
        if self._queued is not None and (self._session is None or self._session.is_ready):
            with self._lock:
                queued = self._queued
                self._queued = None
                for pdu in queued:
                    self._send(pdu)

    def _send(self, pdu: bytes) -> None:
        data = pdu
        if self._session is not None:
            self._session.put(pdu)
            data = self._session.output()
        if self._write(data):
            capture.record("UDP", self._own, self.peer, pdu)

    def _write(self, data: bytes) -> bool:
        """Write the data whole or not at all, since librasta cannot join a PDU's parts."""
        if self.is_closed or self._failure is not None:
            return False
        try:
            if not self._retransmission.needs_another_look:
                self._watch_retransmission()
            if data and self._socket.send(data) < len(data):
                raise BlockingIOError
            self._acknowledge_at_once()
        except BlockingIOError:
            self._failure = "the peer has stopped reading"
            self._hub.call_at(0, self._ready)
        except OSError:  # reading finds that too, and first what the peer had to say
            return False
        return self._failure is None

    def _acknowledge_at_once(self) -> None:
        """Switch delayed acknowledgements off (Eu.SCI.199). Linux keeps switching them on again."""
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _watch_retransmission(self) -> None:
        if self._retransmission.look(now := clock.now()):
            self._hub.call_at(now + LOOK_EVERY, self._look_again)

    def _look_again(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            if not self.is_closed:
                self._watch_retransmission()
