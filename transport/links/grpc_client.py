"""The point's end of the `grpc` link."""

import threading
import time
from typing import Any

import grpc

from transport.link import Link, LinkTrouble
from transport.links.grpc_settings import GrpcSettings
from transport.links.grpc_stream import (
    ID_KEY,
    KEEP_ALIVE_PATIENCE,
    KEEP_ALIVE_SECONDS,
    METHOD,
    OPTIONS,
    SERVICE,
    GrpcEnd,
    Stream,
)
from transport.names import NAMES

_DIAL_EVERY_SECONDS = 0.5
_DRAIN_SECONDS = 0.2
_NO_BACK_OFF = ("grpc.use_local_subchannel_pool", 1)
_PROBE = "/grpc.health.v1.Health/Check"
"""Any answer shows life. A stock gRPC server would hang up on frequent HTTP/2 pings."""
_NO_CONNECTION = "failed to connect to all addresses"
"""The library's own words. Their status, UNAVAILABLE, may also be a living proxy's answer."""


class GrpcClient(GrpcEnd):
    """Calls the interlocking, and calls again until a stream is up.

    The link is up only from the first telegram on, since a bridge opens a stream before RaSTA.
    """

    def __init__(self, settings: GrpcSettings) -> None:
        super().__init__()
        self._settings = settings
        threading.Thread(target=self._run, name="grpc", daemon=True).start()

    def successor(self) -> Link:
        self.close()
        return GrpcClient(self._settings)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._is_wanted or self._closed)
                if self._closed:
                    return
                self._stream = stream = Stream(own=None, peer=self._settings.connect)
            began = time.monotonic()
            try:
                self._run_stream(stream)
            except Exception as error:  # noqa: BLE001 - no reset would replace this thread
                self._lose(stream, str(error) or type(error).__name__)
            time.sleep(max(0, began + _DIAL_EVERY_SECONDS - time.monotonic()))

    def _run_stream(self, stream: Stream) -> None:
        """Open a stream, and check that the server is alive until the stream ends."""
        address = str(self._settings.connect)
        target = str(NAMES.find(self._settings.connect))
        options = (*OPTIONS, _NO_BACK_OFF, ("grpc.default_authority", address))
        with grpc.insecure_channel(target, options) as channel:
            metadata = ((ID_KEY, str(self._settings.id)),)
            method: Any = channel.stream_stream(f"/{SERVICE}/{METHOD}")
            call = method(stream.packets(), metadata=metadata)

            def read() -> None:
                try:
                    self._read(stream, call, address)
                except grpc.RpcError as error:
                    self._lose(stream, _cause(error))

            reader = threading.Thread(target=read, name="grpc reader", daemon=True)
            reader.start()
            while not stream.ended.wait(KEEP_ALIVE_SECONDS):
                self._probe(stream, channel)
            reader.join(_DRAIN_SECONDS)

    def _probe(self, stream: Stream, channel: grpc.Channel) -> None:
        method: Any = channel.unary_unary(_PROBE)
        try:
            method(b"", timeout=KEEP_ALIVE_PATIENCE)
        except grpc.RpcError as error:
            if error.code() is grpc.StatusCode.DEADLINE_EXCEEDED:
                self._lose(stream, f"no sign of life for {KEEP_ALIVE_PATIENCE} s")
            elif _NO_CONNECTION in str(error.details()).lower():  # it has told us to go away
                self._lose(stream, _cause(error))
        if not stream.ended.is_set():
            self._trouble = None

    def _lose(self, stream: Stream, why: str) -> None:
        with self._changed:
            text = f"gRPC cannot connect to {self._settings.connect}: {why}"
            if stream is self._stream and not stream.is_announced and text != self._trouble:
                self._trouble = text
                self._queue_event(LinkTrouble(text))
            super()._lose(stream, why)


def _cause(error: grpc.RpcError) -> str:
    details = str(error.details() or error.code().name.lower())
    if "connection refused" in details.lower():
        return "connection refused"
    return details[:200] if details.isprintable() else ascii(details[:200])
