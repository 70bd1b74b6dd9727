"""RaSTA's channels over UDP. Links may share a port, and are then told apart by their ids."""

import contextlib
import socket
import threading
from collections.abc import Container
from typing import Any

from transport.link import LinkError
from transport.links import capture
from transport.links.addresses import last_known
from transport.links.hub import BURST, Hub
from transport.links.live_rasta import Carrier
from transport.names import NAMES, Unresolved
from transport.rasta.pdu import MAX_DATAGRAM_BYTES, ids_of
from transport.rasta.settings import RastaSettings
from transport.sockets import cause_of, traffic_class

_RECEIVE_BYTES = 4 << 20


class _Port:
    def __init__(self, hub: Hub, family: int, address: Any) -> None:
        self.family = family
        self.address = address
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        self.users: dict[tuple[int, int], tuple[UdpCarrier, int]] = {}
        """By own and peer id, each with the number of its channel."""
        try:
            self.socket.setblocking(False)
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BYTES)
            self.socket.bind(address)
        except OSError:
            self.socket.close()
            raise
        hub.watch(self.socket, self._serve)

    def send(self, datagram: bytes, peer: Any, dscp: int) -> None:
        """Send a datagram with its own DSCP, since the links on a port may differ in that."""
        if dscp:
            self.socket.sendmsg([datagram], [traffic_class(self.family, dscp)], 0, peer)
        else:
            self.socket.sendto(datagram, peer)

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
                meant = (user for (own, _), user in users if ids and own == ids.receiver)
                found = next(meant, users[0][1] if users else None)
            if found:
                carrier, channel = found
                carrier.sources[channel] = source
                link = carrier.link
                link.guarded(link.arrive, channel, datagram)


_ports: dict[tuple[Hub, Any], _Port] = {}
"""By hub and address. Only links of one hub can share a port."""
_ports_lock = threading.Lock()


class UdpCarrier(Carrier):
    def __init__(self, settings: RastaSettings, hub: Hub) -> None:
        super().__init__(settings, hub)
        self._ids = (settings.id, settings.peer_id)
        self._ports: dict[int, _Port] = {}
        self._peers: dict[int, Any] = {}
        self.sources: dict[int, Any] = {}
        """Where each channel's last datagram came from."""

    def send(self, datagram: bytes, without: Container[int] = ()) -> None:
        for channel, peer in self._peers.items():
            if channel in without:
                continue
            port = self._ports[channel]
            try:
                port.send(datagram, peer, self.settings.dscp)
            except OSError:  # as good as lost, and the other channel may do
                self.link.count("unsendable")
            else:
                capture.record("UDP", port.address, peer, datagram)

    def _bind(self, number: int) -> None:
        listen = self.settings.channels[number].listen
        assert listen is not None
        family, own = last_known(listen)
        problem = f"cannot listen on {listen} (UDP)"
        with contextlib.suppress(Unresolved):
            self._check_versions(number, family)
        key = (self.hub, own)
        with _ports_lock:
            try:
                port = _ports[key] = _ports.get(key) or _Port(self.hub, family, own)
            except OSError as error:
                raise LinkError(f"{problem}: {cause_of(error)}") from error
            if port.users.setdefault(self._ids, (self, number)) != (self, number):
                raise LinkError(f"{problem}: another link has the same ids there")
            self._ports[number] = port

    def _route(self, number: int) -> None:
        peer = self.settings.channels[number].peer
        assert peer is not None
        _, target = last_known(peer)
        self._check_versions(number, self._ports[number].family)
        self._peers[number] = target

    def _check_versions(self, number: int, own_family: int) -> None:
        channel = self.settings.channels[number]
        assert channel.peer is not None
        if (":" in NAMES.require(channel.peer).host) != (own_family == socket.AF_INET6):
            problem = f"cannot listen on {channel.listen} (UDP)"
            raise LinkError(f"{problem}: its peer {channel.peer} has another IP version")

    def _may_have_moved(self, number: int) -> bool:
        """True also if the peer is heard from another address, since it then no longer hears us."""
        source = self.sources.get(number)
        is_elsewhere = source is not None and source[0] != self._peers[number][0]
        return is_elsewhere or super()._may_have_moved(number)

    def _close(self) -> None:
        self._peers = {}
        with _ports_lock:
            while self._ports:
                _, port = self._ports.popitem()
                del port.users[self._ids]
                if not port.users:
                    self.hub.forget(port.socket)
                    _ports.pop((self.hub, port.address)).socket.close()
