"""The live stream: a WebSocket on which each question gets one answer.

An answer is newer than its question. So the page can tell the age of its data on its own clock,
however long they spent in a buffer, and nothing piles up for a page that has stopped reading.
"""

import asyncio
import contextlib

import msgspec
from aiohttp import WSCloseCode, WSMsgType, web

from pointsman.maintenance.panel.feed import Feed
from pointsman.maintenance.panel.guard import require_same_host
from pointsman.maintenance.snapshot import StationSnapshot

MAX_PAGES = 32
PATIENCE = 10.0
"""Seconds after which a page that neither asks nor reads loses its place."""

_LONGEST_WAIT = 0.2
_PAUSE = 0.04
_MAX_QUESTION = 1024


class Question(msgspec.Struct, frozen=True):
    watch: str | None = None


class Streams:
    def __init__(self, snapshot: StationSnapshot) -> None:
        self._snapshot = snapshot
        self.feeds: dict[web.RequestHandler, Feed] = {}

    def note(self, point: str) -> None:
        for feed in self.feeds.values():
            feed.note(point)

    async def handle(self, request: web.Request) -> web.StreamResponse:
        if "Origin" in request.headers:  # browsers let any site open a WebSocket, but name it
            require_same_host(request, self._snapshot.station.maintenance)
        if len(self.feeds) >= MAX_PAGES:
            raise web.HTTPServiceUnavailable(text=f"the limit is {MAX_PAGES} open panels\n")
        socket = web.WebSocketResponse(timeout=1, max_msg_size=_MAX_QUESTION, compress=False)
        feed = self.feeds[request.protocol] = Feed(self._snapshot)
        try:
            await socket.prepare(request)
            await _answer_questions(socket, feed)
        except (TimeoutError, ConnectionError):
            if request.transport is not None:
                request.transport.abort()
        finally:
            del self.feeds[request.protocol]
        return socket


async def _answer_questions(socket: web.WebSocketResponse, feed: Feed) -> None:
    while True:
        async with asyncio.timeout(PATIENCE):
            message = await socket.receive()
            if message.type is not WSMsgType.TEXT:
                return
            try:
                question = msgspec.json.decode(message.data, type=Question)
            except msgspec.DecodeError:
                await socket.close(code=WSCloseCode.UNSUPPORTED_DATA)
                return
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_WAIT):
                    await feed.has_news.wait()
            await socket.send_str(msgspec.json.encode(feed.update(question.watch)).decode())
        await asyncio.sleep(_PAUSE)
