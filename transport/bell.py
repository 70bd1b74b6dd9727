"""Wakes a thread that polls."""

import contextlib
import socket


class Bell:
    def __init__(self) -> None:
        self.socket, self._clapper = socket.socketpair()
        for end in (self.socket, self._clapper):
            end.setblocking(False)

    def ring(self) -> None:
        with contextlib.suppress(OSError):  # it is ringing already, or closed
            self._clapper.send(b"!")

    def hush(self) -> None:
        with contextlib.suppress(OSError):
            self.socket.recv(4096)

    def close(self) -> None:
        self.socket.close()
        self._clapper.close()
