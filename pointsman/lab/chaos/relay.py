"""Carries one node's bus connection to another through a pipe that can be cut or slowed."""

import asyncio
import contextlib
from typing import NamedTuple

from pointsman.lab.testbed.pipe import Pipe
from pointsman.lab.testbed.timeline import Timeline
from transport.settings import Address


class _Chunk(NamedTuple):
    writer: asyncio.StreamWriter
    data: bytes
    """Empty at the end of the connection."""


class Relay(Pipe[_Chunk]):
    def __init__(self, timeline: Timeline, target: Address) -> None:
        super().__init__(timeline, _write)
        self._target = target
        self._writers: set[asyncio.StreamWriter] = set()

    def unblock(self, *, keep: bool) -> None:
        super().unblock(keep=keep)
        if not keep:
            for writer in self._writers:
                writer.transport.abort()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
            answers, onward = await asyncio.open_connection(*self._target)
            self._writers |= {writer, onward}
            back = asyncio.create_task(_copy(answers, writer))  # only the handshake goes back
            try:
                while data := await reader.read(1 << 16):
                    self.send(_Chunk(onward, data))
            finally:
                back.cancel()
                self._writers -= {writer, onward}
                self.send(_Chunk(onward, b""))


def _write(chunk: _Chunk) -> None:
    writer, data = chunk
    if data and not writer.is_closing():
        writer.write(data)
    else:
        writer.close()


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError), contextlib.closing(writer):
        while data := await reader.read(1 << 16):
            writer.write(data)
