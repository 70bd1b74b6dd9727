"""The kinds of link, and the one place that makes a link from its keys.

Sockets, TLS and gRPC are imported only for a link that needs them: reading a file needs none.
"""

import importlib
import os

from transport.link import CODECS, Link, LinkError, LinkSettings
from transport.links.grpc_settings import GrpcSettings
from transport.links.hub import Hub, shared_hub
from transport.links.tcp import TcpClient, TcpServer, TcpSettings
from transport.rasta.settings import Pace, RastaSettings

LINKS: dict[str, type[LinkSettings]] = {
    "tcp": TcpSettings,
    "rasta": RastaSettings,
    "grpc": GrpcSettings,
}


def point_end(settings: LinkSettings, hub: Hub | None = None) -> Link:
    """Make the point's end. RaSTA is served by `hub`, or else by the process's shared one."""
    if isinstance(settings, TcpSettings):
        return TcpServer(settings.listen, CODECS[settings.baseline])
    if isinstance(settings, RastaSettings):
        return _rasta(settings, Pace.STANDARD, hub or shared_hub())
    assert isinstance(settings, GrpcSettings)
    _load_grpc()
    from transport.links.grpc_client import GrpcClient

    return GrpcClient(settings)


def interlocking_end(settings: LinkSettings, pace: Pace = Pace.QUICK_AT_FIRST) -> Link:
    if isinstance(settings, TcpSettings):
        return TcpClient(settings.listen.reachable(), CODECS[settings.baseline])
    if isinstance(settings, RastaSettings):
        return _rasta(settings.mirrored(), pace, shared_hub())
    assert isinstance(settings, GrpcSettings)
    _load_grpc()
    from transport.links.grpc_server import GrpcServerEnd

    return GrpcServerEnd(settings)


def prepare(settings: LinkSettings) -> None:
    """Raises if `point_end` would lack a file or a package. It takes no address."""
    if isinstance(settings, GrpcSettings):
        _load_grpc()
    elif isinstance(settings, RastaSettings) and settings.tls is not None:
        from transport.links.tls import context_for

        context_for(settings.tls, settings.folder, is_server=settings.is_server)


def _rasta(settings: RastaSettings, pace: Pace, hub: Hub) -> Link:
    from transport.links.live_rasta import LiveRastaLink

    if settings.transport == "udp":
        from transport.links.udp import UdpCarrier

        return LiveRastaLink(UdpCarrier(settings, hub), pace)
    from transport.links.stream import StreamClient, StreamServer

    carrier = StreamServer if settings.is_server else StreamClient
    return LiveRastaLink(carrier(settings, hub), pace)


def _load_grpc() -> None:
    # Its own log goes straight to stderr, where it could block a thread or garble a report.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    try:
        importlib.import_module("grpc")
    except ImportError:
        raise LinkError("the grpc link needs grpcio. Run: pip install 'pointsman[grpc]'") from None
