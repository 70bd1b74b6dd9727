"""Reads a script from standard input, in whatever encoding an editor has given it."""

import contextlib
import io
import os
import re
import select
import sys
import unicodedata
from collections.abc import Iterator

from pointsman.interlocking.script import MAX_LINE
from supervisor.config.errors import ConfigError
from supervisor.config.text import MAX_BYTES, decode

_QUIET = 0.2
"""After this many seconds of silence, a program that keeps the pipe open is waiting for results."""


def typed_lines() -> Iterator[list[str]]:
    while line := sys.stdin.readline(MAX_LINE + 1):
        yield _lines(line)


def script_parts() -> Iterator[list[str]]:
    """Yield the script's lines as one list, or as several if its writer pauses or it is over 4
    MiB.
    """
    try:
        descriptor = sys.stdin.fileno()
    except io.UnsupportedOperation:
        yield _lines(sys.stdin.read(MAX_BYTES))
        return
    data = b""
    while more := os.read(descriptor, 1 << 16):
        data += more
        if len(data) > MAX_BYTES:
            end = data.rfind(b"\n") + 1 or len(data)
            yield _lines(decode(data[:end]))
            data = data[end:]
        elif not select.select([descriptor], [], [], _QUIET)[0]:
            text = ""
            with contextlib.suppress(ConfigError):  # it may end in half a character
                text = decode(data)
            if text.endswith("\n"):
                data = b""
                yield _lines(text)
    if data:
        yield _lines(decode(data))


def _lines(text: str) -> list[str]:
    return (
        re.sub(r"\r+\n?", "\n", unicodedata.normalize("NFC", text)).removesuffix("\n").split("\n")
    )
