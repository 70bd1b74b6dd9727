"""Wakes a thread that polls."""

import contextlib
import socket


class Wakeup:
    """A socket that is readable from `set` until `clear`. Any thread may set it."""

    def __init__(self) -> None:
        self.socket, self._sender = socket.socketpair()
        for end in (self.socket, self._sender):
            end.setblocking(False)

    def set(self) -> None:
        with contextlib.suppress(OSError):  # it is woken already, or closed
            self._sender.send(b"!")

    def clear(self) -> None:
        with contextlib.suppress(OSError):
            self.socket.recv(4096)

    def close(self) -> None:
        self.socket.close()
        self._sender.close()
