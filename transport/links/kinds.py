"""The kinds of link, and the one place that makes a link from its keys.

Sockets, TLS and gRPC are imported only for a link that needs them: reading a file needs none.
"""

import functools
import importlib
import os
import weakref
from collections.abc import Callable, Mapping, MutableMapping
from typing import TYPE_CHECKING

from transport.extras import missing_extra
from transport.link import CODECS, Link, LinkError, LinkSettings
from transport.links.grpc_settings import GrpcSettings
from transport.links.hub import Hub, shared_hub
from transport.links.tcp import TcpClient, TcpServer, TcpSettings
from transport.names import NAMES
from transport.rasta.codes import load_check_codes
from transport.rasta.settings import Pace, RastaSettings
from transport.settings import Address

if TYPE_CHECKING:
    from transport.links.credentials import Credentials
    from transport.links.live_rasta import Carrier

LINKS: dict[str, type[LinkSettings]] = {
    "tcp": TcpSettings,
    "rasta": RastaSettings,
    "grpc": GrpcSettings,
}


class PointEnds:
    """Makes a node's links. What may wait is done in `prepare`, so that `make` never does."""

    def __init__(self) -> None:
        self._credentials: MutableMapping[object, Credentials] = weakref.WeakValueDictionary()
        """Links with the same files share them."""
        self._prepared: list[Credentials] = []

    def prepare(self, links: Mapping[str, LinkSettings]) -> None:
        """Take each point's settings, and raise if a link would lack a file or a package.

        It reads renewed certificates and asks for names, but takes no address. It waits only for
        the names that are to be listened on, since a link finds its peer later by itself.
        """
        prepared = {}
        for point, settings in links.items():
            try:
                if isinstance(settings, GrpcSettings):
                    _load_grpc()
                elif isinstance(settings, RastaSettings):
                    _carrier_for(settings)  # an import reads files too
                    load_check_codes()
                if credentials := self._credentials_for(settings):
                    prepared[id(credentials)] = credentials
            except LinkError as error:
                raise LinkError(f"{point}: {error}") from error
            for peer in _peers(settings):
                NAMES.look_up(peer)
        self._prepared = list(prepared.values())
        for credentials in self._prepared:
            credentials.renew()
        own = (port.address for settings in links.values() for port in settings.ports())
        NAMES.wait(address for address in own if NAMES.resolve(address) is None)

    def make(self, settings: LinkSettings, hub: Hub | None = None) -> Link:
        """Return a point's end of a link. RaSTA is served by `hub`, or else by the shared one."""
        if isinstance(settings, TcpSettings):
            return TcpServer(settings.listen, CODECS[settings.baseline])
        if isinstance(settings, RastaSettings):
            credentials = self._credentials_for(settings)
            return _rasta(settings, Pace.STANDARD, hub or shared_hub(), credentials)
        assert isinstance(settings, GrpcSettings)
        _load_grpc()
        from transport.links.grpc_client import GrpcClient

        return GrpcClient(settings)

    def _credentials_for(self, settings: LinkSettings) -> "Credentials | None":
        if not isinstance(settings, RastaSettings) or (tls := settings.tls) is None:
            return None
        key = (settings.folder, tls.certificate, tls.private_key, tls.ca, settings.is_server)
        if (found := self._credentials.get(key)) is None:
            found = self._credentials[key] = _read_credentials(settings)
        return found


def point_end(settings: LinkSettings, hub: Hub | None = None) -> Link:
    """Make a point's end outside a node. It reads files, and may wait for a name server."""
    _wait_for_names(settings)
    return PointEnds().make(settings, hub)


def interlocking_end(
    settings: LinkSettings, pace: Pace = Pace.QUICK_AT_FIRST, hub: Hub | None = None
) -> Link:
    """Make the interlocking's end of a link. It reads files, and may wait for a name server."""
    _wait_for_names(settings)
    if isinstance(settings, TcpSettings):
        return TcpClient(settings.listen.reachable(), CODECS[settings.baseline])
    if isinstance(settings, RastaSettings):
        own = settings.mirrored()
        return _rasta(own, pace, hub or shared_hub(), _read_credentials(own) if own.tls else None)
    assert isinstance(settings, GrpcSettings)
    _load_grpc()
    from transport.links.grpc_server import GrpcServerEnd

    return GrpcServerEnd(settings)


def _peers(settings: LinkSettings) -> list[Address]:
    channels = settings.channels if isinstance(settings, RastaSettings) else ()
    return [each.peer for each in channels if each.peer]


def _wait_for_names(settings: LinkSettings) -> None:
    NAMES.wait([*_peers(settings), *(port.address for port in settings.ports())])


def _read_credentials(settings: RastaSettings) -> "Credentials":
    from transport.links.credentials import Files, watched_credentials

    return watched_credentials(Files.of(settings), is_server=settings.is_server)


def _rasta(
    settings: RastaSettings, pace: Pace, hub: Hub, credentials: "Credentials | None"
) -> Link:
    from transport.links.live_rasta import LiveRastaLink

    return LiveRastaLink(_carrier_for(settings)(hub, credentials), pace)


def _carrier_for(settings: RastaSettings) -> "Callable[[Hub, Credentials | None], Carrier]":
    if settings.transport == "udp":
        from transport.links.udp import UdpCarrier

        return lambda hub, _: UdpCarrier(settings, hub)
    from transport.links.stream import StreamClient, StreamServer

    return functools.partial(StreamServer if settings.is_server else StreamClient, settings)


def _load_grpc() -> None:
    # Its own log goes straight to stderr, where it could block a thread or garble a report.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    try:
        importlib.import_module("grpc")
    except ImportError:
        raise LinkError(missing_extra("the grpc link", "grpc")) from None
