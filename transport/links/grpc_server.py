"""The interlocking's end of the `grpc` link. Points share a port, and are told apart by id."""

import socket
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import grpc

from transport.link import LinkError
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
from transport.settings import Address
from transport.sockets import cause_of, socket_address

_MAX_STREAMS = 1024
_ADMIT_PATIENCE_SECONDS = 1.0
_DRAIN_SECONDS = 0.5
_SERVER_OPTIONS = (
    *OPTIONS,
    ("grpc.so_reuseport", 0),
    ("grpc.keepalive_time_ms", 1000 * KEEP_ALIVE_SECONDS),
    ("grpc.keepalive_timeout_ms", 1000 * KEEP_ALIVE_PATIENCE),
    ("grpc.http2.ping_timeout_ms", 1000 * KEEP_ALIVE_PATIENCE),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.max_ping_strikes", 0),
)


class _Server:
    def __init__(self, address: Address) -> None:
        self.ends: dict[str, GrpcServerEnd] = {}
        self._pool = ThreadPoolExecutor(_MAX_STREAMS, "grpc")
        methods: dict[str, grpc.RpcMethodHandler[bytes, bytes]] = {
            METHOD: grpc.stream_stream_rpc_method_handler(self._serve)
        }
        handlers = [grpc.method_handlers_generic_handler(SERVICE, methods)]
        self._server = grpc.server(self._pool, handlers, None, _SERVER_OPTIONS, _MAX_STREAMS)
        try:
            numeric = NAMES.find(address)
            family, own = socket_address(numeric)
            socket.create_server(own, family=family).close()  # gRPC would not name the cause
            self._server.add_insecure_port(str(numeric))
        except (OSError, RuntimeError) as error:
            why = cause_of(error) if isinstance(error, OSError) else "it is taken"
            raise LinkError(f"cannot serve gRPC on {address}: {why}") from error
        self._server.start()

    def stop(self) -> None:
        self._server.stop(_DRAIN_SECONDS).wait()
        self._pool.shutdown(wait=False)

    def _serve(self, packets: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        given = str(dict(context.invocation_metadata()).get(ID_KEY, "none"))[:20]
        if (end := self.ends.get(given)) is None:
            for each in list(self.ends.values()):
                each.note_unknown_id(given)
            context.abort(grpc.StatusCode.NOT_FOUND, f"no point has the {ID_KEY} {given}")
        elif (stream := end.admit(packets, context.peer())) is None:
            context.abort(grpc.StatusCode.UNAVAILABLE, "the interlocking takes no link just now")
        else:
            yield from stream.packets()


_servers: dict[Address, _Server] = {}
_servers_lock = threading.Lock()


class GrpcServerEnd(GrpcEnd):
    def __init__(self, settings: GrpcSettings) -> None:
        self._address = settings.connect.numeric
        self._id = str(settings.id)
        with _servers_lock:
            server = _servers[self._address] = _servers.get(self._address) or _Server(self._address)
            if self._id in server.ends:
                raise LinkError(f"another link serves the id {self._id} on {self._address}")
            super().__init__()
            self._trouble = f"no point with the id {self._id} has called {self._address}"
            server.ends[self._id] = self

    def close(self) -> None:
        with _servers_lock:
            if not self._closed:
                super().close()
                server = _servers[self._address]
                del server.ends[self._id]
                if not server.ends:
                    _servers.pop(self._address).stop()

    def note_unknown_id(self, given: str) -> None:
        """Note a caller with an unknown id, as the likely reason why this point has not called."""
        if self._trouble is not None:
            self._trouble = f"a point has called with the {ID_KEY} {given!r}, and not {self._id}"

    def admit(self, packets: Iterator[bytes], peer: str) -> Stream | None:
        """Accept a point's call and return its stream, or None if no link is wanted just now."""

        def is_free() -> bool:
            return self._is_wanted and self._stream is None

        with self._changed:
            self._changed.wait_for(lambda: is_free() or self._closed, _ADMIT_PATIENCE_SECONDS)
            if not is_free():
                return None
            self._stream = stream = Stream(own=self._address, peer=None)
            self._announce(stream, peer)

        def read() -> None:
            try:
                self._read(stream, packets, peer)
            except grpc.RpcError:
                self._lose(stream, "the point has gone")

        threading.Thread(target=read, name="grpc reader", daemon=True).start()
        return stream
