"""Modbus TCP's frames, and a TCP connection that never blocks."""

import errno
import os
import socket
import struct
from typing import Any, Protocol

from actors.drivers.modbus.owner import Awaited
from actors.drivers.modbus.pdu import Frame
from transport.settings import Address
from transport.sockets import socket_address

_HEADER = struct.Struct(">HHHB")
_HEADER_SIZE = _HEADER.size
_MAX_LENGTH = 254


class Framer(Protocol):
    def encode(self, frame: Frame) -> bytes: ...

    def decode(self, data: bytes) -> list[Frame]:
        """Return the frames that these bytes complete. Raise OSError if the stream is spoilt."""

    def reset(self) -> None: ...


class TcpFramer:
    def __init__(self) -> None:
        self._buffer = b""

    def encode(self, frame: Frame) -> bytes:
        return _HEADER.pack(frame.number, 0, len(frame.pdu) + 1, frame.unit) + frame.pdu

    def decode(self, data: bytes) -> list[Frame]:
        data = self._buffer + data
        frames = []
        while len(data) >= _HEADER_SIZE:
            number, protocol, length, unit = _HEADER.unpack_from(data)
            if protocol or not 0 < length <= _MAX_LENGTH:
                raise OSError(errno.EPROTO, f"the header {data[:7].hex(' ')} is not Modbus TCP")
            if len(data) < (end := _HEADER_SIZE - 1 + length):
                break
            frames.append(Frame(number, unit, data[_HEADER_SIZE:end]))
            data = data[end:]
        self._buffer = data
        return frames

    def reset(self) -> None:
        self._buffer = b""


class TcpConnection:
    def __init__(self, address: Address, framer: Framer) -> None:
        self._address = address
        self._framer = framer
        self._target: tuple[Any, ...] = address
        self._socket: socket.socket | None = None
        self._awaited: Awaited | None = None
        """It waits to write until the connection is open, and then to read."""

    def dial(self) -> None:
        self.close()
        family, self._target = socket_address(self._address)
        self._socket = fresh = socket.socket(family)
        fresh.setblocking(False)
        fresh.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        fresh.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._awaited = Awaited(fresh.fileno(), is_writing=True)
        self._connect(fresh)

    def is_open(self) -> bool:
        if (awaited := self._awaited) is None:
            return False
        if awaited.is_writing:
            if not self._connect(self._held()):
                return False
            self._awaited = Awaited(awaited.descriptor, is_writing=False)
        return True

    def send(self, frame: Frame) -> None:
        data = self._framer.encode(frame)
        if self._held().send(data) < len(data):
            raise OSError(errno.ENOBUFS, "it has stopped reading")

    def receive(self) -> list[Frame]:
        try:
            data = self._held().recv(4096)
        except BlockingIOError:
            return []
        if not data:
            raise OSError(errno.ECONNRESET, "closed the connection")
        return self._framer.decode(data)

    def descriptor(self) -> Awaited | None:
        return self._awaited

    def close(self) -> None:
        held = self._socket
        self._socket = None
        self._awaited = None
        self._framer.reset()
        if held is not None:
            held.close()

    def _connect(self, attempt: socket.socket) -> bool:
        result = attempt.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        result = result or attempt.connect_ex(self._target)
        if result in (errno.EINPROGRESS, errno.EALREADY):
            return False
        if result not in (0, errno.EISCONN):
            raise OSError(result, os.strerror(result))
        # A socket that is given the very port it calls connects to itself, and echoes every write.
        if attempt.getsockname() == attempt.getpeername():
            raise OSError(errno.ECONNREFUSED, os.strerror(errno.ECONNREFUSED))
        return True

    def _held(self) -> socket.socket:
        if (held := self._socket) is None:
            raise OSError(errno.ENOTCONN, "the connection was closed")
        return held
