"""Serves simulated I/O modules over TCP or a pseudo-terminal, on the running asyncio loop."""

import asyncio
import contextlib
import fcntl
import functools
import os
import termios
import tty
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from actors.drivers.modbus.pdu import Frame, decode_request
from actors.drivers.modbus.rtu_line import transfer_time
from actors.drivers.modbus.signals import Framing, Line
from actors.drivers.modbus.tcp import Framer, TcpFramer
from pointsman.errors import OperationError
from pointsman.lab.field.module import IoModule
from transport.durations import SECOND
from transport.settings import Address


@contextlib.asynccontextmanager
async def serve(
    line: Line, units: dict[int, IoModule], now: Callable[[], int]
) -> AsyncIterator[None]:
    modules = _Modules(line, units, now)
    place = line.place
    async with _listen(place, modules) if isinstance(place, Address) else _pty(place, modules):
        yield


@contextlib.asynccontextmanager
async def _listen(address: Address, modules: "_Modules") -> AsyncIterator[None]:
    try:
        server = await asyncio.start_server(modules.accept, *address)
    except OSError:
        problem = "the port is in use, or the address is not this host's"
        raise OperationError(f"cannot listen on {address}: {problem}") from None
    try:
        yield
    finally:
        server.close()
        modules.hang_up()
        await asyncio.sleep(0)


@contextlib.asynccontextmanager
async def _pty(device: str, modules: "_Modules") -> AsyncIterator[None]:
    """Serve a new pseudo-terminal, and make `device` a link to it. A real port is never touched."""
    link = Path(device)
    loop = asyncio.get_running_loop()
    if link.is_symlink() and not link.exists() and str(link.readlink()).startswith("/dev/pts/"):
        link.unlink()
    with contextlib.ExitStack() as cleanup:
        ours, theirs = os.openpty()
        for descriptor in (ours, theirs):
            cleanup.callback(os.close, descriptor)
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        try:
            link.symlink_to(os.ttyname(theirs))
        except OSError as error:
            remedy = "Name a path that does not exist yet, in a folder that you may write to"
            problem = (error.strerror or "").lower()
            raise OperationError(f"cannot make the port {device}: {problem}. {remedy}") from None
        cleanup.callback(link.unlink, missing_ok=True)
        reader = asyncio.StreamReader()

        def read() -> None:
            # Unlike a real port, a pseudo-terminal would stay exclusive after its user was killed.
            fcntl.ioctl(theirs, termios.TIOCNXCL)
            reader.feed_data(os.read(ours, 4096))

        loop.add_reader(ours, read)
        cleanup.callback(loop.remove_reader, ours)
        task = asyncio.create_task(modules.answer_requests(reader, functools.partial(_write, ours)))
        cleanup.callback(task.cancel)
        yield


def _write(descriptor: int, data: bytes) -> None:
    with contextlib.suppress(BlockingIOError):  # nobody is reading the line
        os.write(descriptor, data)


class _Modules:
    """The modules of one line. Like real ones, they take one request of a connection at a time."""

    def __init__(self, line: Line, units: dict[int, IoModule], now: Callable[[], int]) -> None:
        self._line = line
        self._units = units
        self._now = now
        self._loop = asyncio.get_running_loop()
        self._connections: dict[asyncio.StreamWriter, asyncio.Task[None] | None] = {}
        self._timers: dict[int, asyncio.TimerHandle] = {}
        for module in units.values():
            module.hang_up = lambda: self._loop.call_soon_threadsafe(self.hang_up)

    def hang_up(self) -> None:
        for writer, task in self._connections.items():
            writer.transport.abort()
            if task is not None:
                task.cancel()

    async def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def write(data: bytes) -> None:
            if writer.is_closing() or writer.transport.get_write_buffer_size() > 1 << 16:
                raise ConnectionResetError
            writer.write(data)

        self._connections[writer] = asyncio.current_task()
        with contextlib.suppress(OSError, asyncio.CancelledError):
            if not all(module.faults.is_down for module in self._units.values()):
                await self.answer_requests(reader, write)
        del self._connections[writer]
        writer.transport.abort()

    async def answer_requests(
        self, reader: asyncio.StreamReader, write: Callable[[bytes], None]
    ) -> None:
        framer = self._framer()
        while data := await reader.read(4096):
            for frame in framer.decode(data):
                if (module := self._units.get(frame.unit)) is None:
                    continue
                pdu = module.reply(frame.pdu, self._now())
                request = decode_request(frame.pdu)
                self._watch(frame.unit)
                if delay := module.faults.delay + (
                    transfer_time(self._line, request) if request else 0
                ):
                    await asyncio.sleep(delay / SECOND)
                if pdu is not None:
                    write(framer.encode(Frame(frame.number, frame.unit, pdu)))

    def _framer(self) -> Framer:
        if self._line.framing is Framing.TCP:
            return TcpFramer()
        from actors.drivers.modbus.rtu import RtuServerFramer

        return RtuServerFramer()

    def _watch(self, unit: int) -> None:
        def look() -> None:
            del self._timers[unit]
            module.tick(self._now())
            self._watch(unit)

        module = self._units[unit]
        if unit not in self._timers and (due := module.watchdog.expires_at) is not None:
            self._timers[unit] = self._loop.call_later((due - self._now()) / SECOND, look)
