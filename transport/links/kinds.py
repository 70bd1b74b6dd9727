"""The kinds of link, and the one place that makes a link from its keys."""

from transport.link import CODECS, Link, LinkSettings
from transport.links.tcp import TcpClient, TcpServer, TcpSettings
from transport.rasta.settings import RastaSettings

LINKS: dict[str, type[LinkSettings]] = {"tcp": TcpSettings, "rasta": RastaSettings}


def point_end(settings: LinkSettings) -> Link:
    if isinstance(settings, TcpSettings):
        return TcpServer(settings.listen, CODECS[settings.baseline])
    assert isinstance(settings, RastaSettings)
    from transport.links.udp import UdpLink  # reading a file needs none of it

    return UdpLink(settings)


def interlocking_end(settings: LinkSettings) -> Link:
    if isinstance(settings, TcpSettings):
        return TcpClient(settings.listen.reachable(), CODECS[settings.baseline])
    assert isinstance(settings, RastaSettings)
    return point_end(settings.mirrored())
