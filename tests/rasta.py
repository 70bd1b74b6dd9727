from transport.rasta.settings import Channel, RastaSettings
from transport.settings import Address


def settings(**changes):
    """The server's."""
    ends = [Address("127.0.0.1", port) for port in range(8000, 8004)]
    channels = tuple(Channel(listen=ends[i], peer=ends[i + 2]) for i in range(2))
    return RastaSettings(**{"id": 0x61, "peer_id": 0x60, "channels": channels} | changes)
