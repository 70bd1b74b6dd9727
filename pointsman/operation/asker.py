"""Names whoever gives an order, for the journal."""

import os
import pwd
import socket


def asker() -> str:
    """Return words such as `root (sudo from tech1) on cabinet3`."""
    try:
        user = pwd.getpwuid(os.getuid()).pw_name
    except KeyError:  # as in many containers
        user = f"user {os.getuid()}"
    if (caller := os.environ.get("SUDO_USER", user)) != user:
        user += f" (sudo from {caller})"
    words = f"{user} on {socket.gethostname()}"
    return "".join(letter if letter.isprintable() else "?" for letter in words[:200])
