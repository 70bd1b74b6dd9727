"""Readiness and watchdog messages for systemd, as sd_notify(3) sends them."""

import contextlib
import os
import socket


def notify(message: str) -> None:
    """Send a message to systemd without blocking. Outside a unit it does nothing."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as out:
            address = "\0" + path[1:] if path.startswith("@") else path
            out.sendto(message.encode(), socket.MSG_DONTWAIT, address)
