"""RaSTA's channels over UDP. Links may share a port, and are then told apart by their ids."""

import functools
import socket
import threading
from collections.abc import Callable, Container
from typing import Any

from transport.link import LinkError
from transport.links import capture
from transport.links.hub import BURST, Hub
from transport.links.live_rasta import Carrier
from transport.rasta.pdu import MAX_DATAGRAM_BYTES, ids_of
from transport.rasta.settings import RastaSettings
from transport.sockets import cause_of, look_up

_RECEIVE_BYTES = 4 << 20


class _Port:
    def __init__(self, hub: Hub, family: int, address: Any) -> None:
        self.address = address
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        self.users: dict[tuple[int, int], tuple[Carrier, int]] = {}
        """By own and peer id, each with the number of its channel."""
        try:
            self.socket.setblocking(False)
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BYTES)
            self.socket.bind(address)
        except OSError:
            self.socket.close()
            raise
        hub.watch(self.socket, self._serve)

    def _serve(self) -> None:
        for _ in range(BURST):
            try:
                datagram, source = self.socket.recvfrom(MAX_DATAGRAM_BYTES + 1)
            except OSError:  # empty, or closed meanwhile
                return
            capture.record("UDP", source, self.address, datagram)
            ids = ids_of(datagram)
            if (found := ids and self.users.get(ids)) is None:
                # Someone must count it and say so: best the link that shares an id with it.
                users = list(self.users.items())
                meant = (user for (own, _), user in users if ids and own == ids[0])
                found = next(meant, users[0][1] if users else None)
            if found:
                link = found[0].link
                link.guarded(link.arrive, found[1], datagram)


_ports: dict[tuple[Hub, Any], _Port] = {}
"""By hub and address. Only links of one hub can share a port."""
_ports_lock = threading.Lock()


class UdpCarrier(Carrier):
    def __init__(self, settings: RastaSettings, hub: Hub) -> None:
        super().__init__(settings, hub)
        self._ids = (settings.id, settings.peer_id)
        self._routes: dict[int, tuple[_Port, Any]] = {}

    def send(self, datagram: bytes, without: Container[int] = ()) -> None:
        for channel, (port, peer) in self._routes.items():
            if channel in without:
                continue
            try:
                port.socket.sendto(datagram, peer)
            except OSError:  # as good as lost, and the other channel may do
                self.link.count("unsendable")
            else:
                capture.record("UDP", port.address, peer, datagram)

    def _open_channel(self, number: int) -> Callable[[], None]:
        channel = self.settings.channels[number]
        assert channel.listen is not None
        assert channel.peer is not None
        (family, peer), (own_family, own) = look_up(channel.peer), look_up(channel.listen)
        problem = f"cannot listen on {channel.listen} (UDP)"
        if own_family != family:
            raise LinkError(f"{problem}: its peer {channel.peer} has another IP version")
        return functools.partial(self._attach, number, family, own, peer, problem)

    def _attach(self, number: int, family: int, own: Any, peer: Any, problem: str) -> None:
        key = (self.hub, own)
        with _ports_lock:
            try:
                port = _ports[key] = _ports.get(key) or _Port(self.hub, family, own)
            except OSError as error:
                raise LinkError(f"{problem}: {cause_of(error)}") from error
            if port.users.setdefault(self._ids, (self, number)) != (self, number):
                raise LinkError(f"{problem}: another link has the same ids there")
            self._routes = self._routes | {number: (port, peer)}

    def _close(self) -> None:
        routes, self._routes = self._routes, {}
        with _ports_lock:
            for port, _ in routes.values():
                del port.users[self._ids]
                if not port.users:
                    self.hub.forget(port.socket)
                    _ports.pop((self.hub, port.address)).socket.close()
