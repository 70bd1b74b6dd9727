"""The `tcp` link, for laboratories: each telegram follows its 2-byte little-endian length."""

import contextlib
import copy
import errno
import os
import socket
import threading
from dataclasses import dataclass
from typing import Annotated

from transport.link import (
    Link,
    LinkData,
    LinkDown,
    LinkError,
    LinkEvent,
    LinkSettings,
    LinkUp,
    PollItem,
)
from transport.links import capture
from transport.links.addresses import last_known
from transport.sci.baseline3 import Baseline3
from transport.sci.codec import Codec
from transport.settings import NOT_SAFETY, Address, Port
from transport.sockets import cause_of
from transport.threads import READABLE, WRITABLE

_BUFFER_BYTES = 16 * 1024

# A peer that vanished without a word would otherwise hold the only connection for ever.
_KEEPALIVE = {"TCP_KEEPIDLE": 5, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 3, "TCP_USER_TIMEOUT": 8000}


@dataclass(frozen=True, kw_only=True)
class TcpSettings(LinkSettings):
    listen: Annotated[Address, NOT_SAFETY]

    def ports(self) -> list[Port]:
        return [Port("listen", "TCP", self.listen)]

    def __str__(self) -> str:
        return f"tcp {self.listen}"


class _TcpLink(Link):
    def __init__(self, address: Address, codec: type[Codec] = Baseline3) -> None:
        self._address = address
        self._lengths = range(codec.MIN_FRAME_BYTES, codec.MAX_BYTES + 1)
        self._family, self._target = last_known(address)
        self._lock = threading.RLock()
        self._connection: socket.socket | None = None
        self._buffer = b""
        self._event: LinkEvent | None = None
        self._closed = False

    def end(self) -> None:
        with self._lock:
            connection = self._connection
            self._connection = None
            self._buffer = b""
            self._event = None
            if connection is not None:
                # Unread input would turn the close into a reset, which can overtake our last data.
                with connection, contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_WR)
                    connection.recv(4 * _BUFFER_BYTES)

    def send(self, data: bytes) -> None:
        framed = len(data).to_bytes(2, "little") + data
        with self._lock:
            if self._connection is None:
                return
            try:
                if self._connection.send(framed) < len(framed):
                    raise BlockingIOError
                capture.record("TCP", *self._ends, framed)
            except BlockingIOError:
                self._lose("the peer has stopped reading")
            except OSError as error:
                self._lose(cause_of(error))

    def receive(self) -> LinkEvent | None:
        with self._lock:
            if not self.has_event() and self._connection is not None:
                self._fill(self._connection)
            if not self.has_event():
                self._establish()
            if self._event is None and self.has_event():
                length = self._length()
                if length in self._lengths:
                    data = self._buffer[2 : 2 + length]
                    self._buffer = self._buffer[2 + length :]
                    return LinkData(data)
                self._lose(f"length {length} is outside {self._lengths[0]} to {self._lengths[-1]}")
            event = self._event
            self._event = None
            return event

    def has_event(self) -> bool:
        if self._event is not None:
            return True
        if len(self._buffer) < 2:
            return False
        length = self._length()
        return len(self._buffer) >= 2 + length or length not in self._lengths

    def _length(self) -> int:
        return int.from_bytes(self._buffer[:2], "little")

    def _fill(self, connection: socket.socket) -> None:
        """Read what has arrived into the buffer."""
        try:
            data = connection.recv(4096)
        except BlockingIOError:
            return
        except OSError as error:
            self._lose(cause_of(error))
            return
        if data:
            self._buffer += data
            capture.record("TCP", self._ends[1], self._ends[0], data)
        else:
            self._lose("closed by the peer")

    def _establish(self) -> None:
        """Accept a caller, or go on with a call, if a connection is wanted."""
        raise NotImplementedError

    def _adopt(self, connection: socket.socket, peer: Address) -> None:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        self._ends = (connection.getsockname(), self._target if peer == self._address else peer)
        self._connection = connection
        self._event = LinkUp(str(peer))

    def _lose(self, reason: str) -> None:
        self.end()
        self._event = LinkDown(reason)

    def _socket(self) -> socket.socket:
        fresh = socket.socket(self._family, socket.SOCK_STREAM)
        fresh.setblocking(False)
        for option in (socket.SO_SNDBUF, socket.SO_RCVBUF):
            fresh.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)
        return fresh


class TcpServer(_TcpLink):
    """The point's end. It holds its port throughout, but listens only while the point is ready."""

    def __init__(self, address: Address, codec: type[Codec] = Baseline3) -> None:
        super().__init__(address, codec)
        self._listening = False
        self._admitting = False
        self._listener = self._bind()
        try:
            self._listen()  # only that finds a rival that is bound, and shuts later ones out
            self._stop_listening()
        except LinkError:
            self._listener.close()
            raise

    def open(self) -> None:
        with self._lock:
            if not self._closed:
                self._listen()
                self._listening = True
                self._admitting = True

    def refuse(self) -> None:
        with self._lock:
            if self._listening:
                self._listening = False
                self._admitting = False
                self._stop_listening()
                self.end()

    def close(self) -> None:
        with self._lock:
            if not self._closed:
                self._closed = True
                self._listening = False
                self._admitting = False
                self._listener.close()
                self.end()

    def successor(self) -> Link:
        with self._lock:
            self.refuse()
            successor = copy.copy(self)
            successor._lock = threading.RLock()
            self._closed = True
            return successor

    def descriptors(self) -> list[PollItem]:
        with self._lock:
            if self._connection is not None:
                return [
                    PollItem(self._connection.fileno(), READABLE),
                    PollItem(self._listener.fileno(), READABLE),
                ]
            # Between a close and the next `open`, a quick caller waits in the backlog.
            return [PollItem(self._listener.fileno(), READABLE)] if self._admitting else []

    def _establish(self) -> None:
        if self._connection is None and not self._admitting:
            return
        try:
            connection, peer = self._listener.accept()
        except (BlockingIOError, ConnectionError):
            return
        if self._connection is None:
            self._admitting = False
            self._adopt(connection, Address(*peer[:2]))
        else:
            connection.close()

    def _listen(self) -> None:
        # With SO_REUSEADDR, the remains of earlier connections are not in the way.
        self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            self._listener.listen(8)
        except OSError as error:
            raise LinkError(f"cannot listen on {self._address}: {cause_of(error)}") from error

    def _stop_listening(self) -> None:
        # Linux lets two sockets share a port if both have SO_REUSEADDR and neither listens.
        self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 0)
        try:
            self._listener.shutdown(socket.SHUT_RD)
        except OSError:  # other systems cannot take a `listen` back
            self._listener.close()
            self._listener = self._bind()

    def _bind(self) -> socket.socket:
        listener = self._socket()
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            listener.bind(self._target)
        except OSError as error:
            listener.close()
            raise LinkError(f"cannot listen on {self._address}: {cause_of(error)}") from error
        return listener


class TcpClient(_TcpLink):
    """The interlocking's end."""

    _attempt: socket.socket | None = None

    def open(self) -> None:
        with self._lock:
            self.end()
            if not self._closed:
                with contextlib.suppress(LinkError):  # the point may have moved
                    self._family, self._target = last_known(self._address)
                self._attempt = self._socket()
                self._connect(self._attempt)

    def end(self) -> None:
        with self._lock:
            if self._attempt is not None:
                self._attempt.close()
                self._attempt = None
            super().end()

    def refuse(self) -> None:
        self.end()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self.end()

    def descriptors(self) -> list[PollItem]:
        with self._lock:
            if self._attempt is not None:
                return [PollItem(self._attempt.fileno(), WRITABLE)]
            if self._connection is not None:
                return [PollItem(self._connection.fileno(), READABLE)]
            return []

    def _establish(self) -> None:
        if self._attempt is not None:
            self._connect(self._attempt)

    def _connect(self, attempt: socket.socket) -> None:
        result = attempt.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        result = result or attempt.connect_ex(self._target)
        # On loopback, a socket that is given the very port it calls connects to itself.
        if result in (0, errno.EISCONN) and attempt.getsockname() == self._target:
            result = errno.ECONNREFUSED
        if result in (0, errno.EISCONN):
            self._attempt = None
            self._adopt(attempt, self._address)
        elif result not in (errno.EINPROGRESS, errno.EALREADY):
            self._lose(f"{self._address}: {os.strerror(result).lower()}")
