"""Bounds what a connection may send, which asyncua does not do before a message is whole."""

from asyncua.server.binary_server_asyncio import BinaryServer, OPCUAProtocol
from asyncua.server.server import Server

LARGEST_CHUNK = 65_535
MOST_BEFORE_LOGIN = 256 * 1024


class BoundedServer(Server):
    async def start(self) -> None:
        await self._setup_server_nodes()
        await self.iserver.start()
        host, port = self._get_bind_socket_info()
        self.bserver = _Listener(self.iserver, host or "", port or 0, self.limits)
        self.bserver.set_policies(self._policies)
        await self.bserver.start()


class _Listener(BinaryServer):
    def _make_protocol(self) -> OPCUAProtocol:
        return _Connection(
            self.iserver, self._policies, self.clients, self.closing_tasks, self.limits
        )


class _Connection(OPCUAProtocol):
    _before_login = 0

    def data_received(self, data: bytes) -> None:
        if self.transport is None or self.processor is None:
            return
        if not (self.processor.session and self.processor.session.is_activated()):
            self._before_login += len(data)
        if self._before_login <= MOST_BEFORE_LOGIN:
            super().data_received(data)
        announced = int.from_bytes(self._buffer[4:8], "little")
        if (
            self._before_login > MOST_BEFORE_LOGIN
            or max(announced, len(self._buffer)) > LARGEST_CHUNK
        ):
            self.transport.abort()
