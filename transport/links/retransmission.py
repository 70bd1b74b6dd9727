"""Keeps TCP's pauses between retransmissions within 400 ms (Eu.SCI.238).

Linux doubles the pause at each try, so a path that was out for 8 s stays unused for 4 s after its
repair. Its own limit on the pause is new in 6.15, and cannot be set below 1 s.

But since 4.19 it cuts a pause short at the socket's user timeout, which counts from the first
retransmission. So while a connection retransmits, we keep that timeout just ahead of the present.
Each pause then ends early, and the timeout is never reached. If this process is held up for so
long that it is reached, the connection is lost, and the client dials another.
"""

import socket
import struct
from typing import NamedTuple

from transport.durations import MS

LONGEST_PAUSE = 400 * MS
LOOK_EVERY = 50 * MS

_AHEAD = LONGEST_PAUSE - LOOK_EVERY
"""The kernel's timers may be late by an eighth."""
_TCP_INFO = struct.Struct("=xBB5xI12xI16xI")
_RECOVERY = 3


class _TcpInfo(NamedTuple):
    congestion_state: int
    timeouts: int
    """How many pauses in a row have ended without an acknowledgement."""
    pause: int
    unacknowledged: int
    milliseconds_since_sending: int


class Retransmission:
    """Watches one TCP connection, and shortens its pauses while it retransmits."""

    def __init__(self, stream: socket.socket, patience: int) -> None:
        """The connection ends once it has retransmitted in vain for `patience`."""
        self._socket = stream
        self._patience = patience
        self._looked_at = 0
        self._began_at: int | None = None
        self._acknowledged_at = 0
        self.needs_another_look = False
        """True if the last look found unacknowledged data."""

    def look(self, now: int) -> bool:
        """Adjust the socket's user timeout, and return True if data are unacknowledged.

        Call it again after `LOOK_EVERY` if it returns True, and otherwise before the next write.
        """
        self.needs_another_look = False  # also if the socket fails
        info = _TcpInfo(
            *_TCP_INFO.unpack(
                self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            )
        )
        if info.unacknowledged and info.congestion_state >= _RECOVERY:
            if self._began_at is None:
                self._began_at = max(self._looked_at, _first_retransmission(info, now))
            if info.timeouts:
                give_up_at = max(self._began_at, self._acknowledged_at) + self._patience
                self._set_user_timeout(min(now + _AHEAD, give_up_at) - self._began_at)
            else:  # the path carries some data, yet the kernel counts on from the first loss
                self._acknowledged_at = now
                self._set_user_timeout(0)
        elif self._began_at is not None:
            self._began_at = None
            self._set_user_timeout(0)
        self._looked_at = now
        self.needs_another_look = info.unacknowledged > 0
        return self.needs_another_look

    def _set_user_timeout(self, duration: int) -> None:
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, duration // MS)


def _first_retransmission(info: _TcpInfo, now: int) -> int:
    """Estimate when the first retransmission was, from the doubling pauses. 0 if unknown."""
    if not info.timeouts:
        return 0
    pauses = info.pause - (info.pause >> (info.timeouts - 1))
    return now - info.milliseconds_since_sending * MS - pauses * 9 // 8
