"""One RaSTA channel over TLS or TCP, relayed so that it can be cut and stalled."""

import asyncio
import contextlib
import ssl

from pointsman.lab.chaos.layout import ChannelAddresses
from pointsman.lab.chaos.tap import Listener
from pointsman.lab.testbed.medium import Medium
from transport.links.credentials import Credentials, Files
from transport.rasta.framing import FramingError, Splitter
from transport.rasta.settings import RastaSettings

_POLL_SECONDS = 0.005
_MAX_HELD = 10_000


class StreamTap:
    """A relay for one channel.

    It ends TLS on both sides, with the other end's certificate, since it must see the PDUs.
    """

    def __init__(
        self,
        settings: RastaSettings,
        channel: int,
        span: ChannelAddresses,
        medium: Medium,
        listener: Listener,
    ) -> None:
        self._channel = channel
        self._span = span
        self._medium = medium
        self._listener = listener
        self._point_calls = not settings.is_server
        ends = (settings.mirrored(), settings)
        self._as_server, self._as_client = map(_context, ends if self._point_calls else ends[::-1])

    async def start(self) -> asyncio.Server:
        return await asyncio.start_server(self._serve, *self._span.relay, ssl=self._as_server)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        target = self._span.interlocking if self._point_calls else self._span.point
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.ExitStack() as stack:
            stack.callback(writer.close)
            if self._medium.cuts(self._channel):
                return
            answers, onward = await asyncio.open_connection(*target, ssl=self._as_client)
            stack.callback(onward.close)
            ways = ((reader, onward, self._point_calls), (answers, writer, not self._point_calls))
            tasks = []
            for source, sink, is_from_point in ways:
                held: asyncio.Queue[bytes] = asyncio.Queue(_MAX_HELD)
                stack.callback(asyncio.create_task(self._read(source, held, is_from_point)).cancel)
                tasks.append(asyncio.create_task(self._write(held, sink)))
                stack.callback(tasks[-1].cancel)
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)

    async def _read(
        self, source: asyncio.StreamReader, held: asyncio.Queue[bytes], is_from_point: bool
    ) -> None:
        splitter = Splitter()
        with contextlib.suppress(OSError, FramingError):
            while data := await source.read(1 << 16):
                for pdu in splitter.feed(data):
                    if is_from_point:
                        self._listener.hear(pdu)
                    await held.put(pdu)
        await held.put(b"")

    async def _write(self, held: asyncio.Queue[bytes], sink: asyncio.StreamWriter) -> None:
        while (pdu := await held.get()) and not self._medium.cuts(self._channel):
            while self._medium.stalls(self._channel):
                await asyncio.sleep(_POLL_SECONDS)
            if not sink.is_closing():
                sink.write(pdu)


def _context(settings: RastaSettings) -> ssl.SSLContext | None:
    if settings.tls is None:
        return None
    return Credentials(Files.of(settings), is_server=settings.is_server).context
