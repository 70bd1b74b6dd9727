"""RaSTA's sockets in a network namespace of the test's own, where nftables cuts the paths."""

import contextlib
import ctypes
import os
import select
import shutil
import socket
import subprocess
import time
from dataclasses import replace

import pytest

from tests.live import PATIENCE
from transport.link import LinkDown
from transport.links import stream
from transport.links.hub import Hub
from transport.links.kinds import point_end
from transport.rasta.settings import Channel, RastaSettings
from transport.settings import Address

NEW_NETWORK = 0x40000000
PORTS = (7001, 7002)


def nft(rules):
    return subprocess.run(["nft", rules], check=True, capture_output=True, text=True).stdout


class Ends:
    """Links on one hub, which the test's thread serves."""

    def __init__(self, stack):
        self._stack = stack
        self._hub = stack.enter_context(contextlib.closing(Hub()))
        self._links = []

    def open(self, settings):
        link = self._stack.enter_context(contextlib.closing(point_end(settings, self._hub)))
        self._links.append(link)
        link.open()
        return link

    def pair(self, settings):
        server = self.open(settings)
        client = self.open(settings.mirrored())
        self.until(lambda: server.is_up and client.is_up and heard(server, 2) and heard(server, 1))
        return server, client

    def serve(self):
        self._hub.serve()
        select.select([self._hub.descriptor()], [], [], 0.002)
        for link in self._links:
            if isinstance(link.receive(), LinkDown):
                link.open()

    def until(self, holds):
        give_up = time.monotonic() + PATIENCE
        while not holds():
            assert time.monotonic() < give_up
            self.serve()

    def run(self, seconds):
        end = time.monotonic() + seconds
        self.until(lambda: time.monotonic() >= end)


@pytest.fixture
def ends():
    """Only this thread, and what it starts, is in the namespace."""
    if not (shutil.which("nft") and shutil.which("ip")):
        pytest.skip("needs iproute2 and nftables")
    libc = ctypes.CDLL(None)
    with contextlib.ExitStack() as stack:
        home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        stack.callback(os.close, home)
        if libc.unshare(NEW_NETWORK) != 0:
            pytest.skip("needs the right to make network namespaces")
        stack.callback(libc.setns, home, NEW_NETWORK)
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        nft("add table inet t; add chain inet t c { type filter hook input priority 0; }")
        yield Ends(stack)


def settings(transport="tcp", host="127.0.0.1", **keys):
    """The server's. The client calls from ports of its own, as librasta demands."""
    channels = tuple(
        Channel(listen=Address(host, port), peer=Address(host, port + 10)) for port in PORTS
    )
    return RastaSettings(id=2, peer_id=1, transport=transport, channels=channels, **keys)


def cut(*channels):
    """Drop what these channels carry, and repair the others."""
    rules = ["flush chain inet t c"]
    for channel in channels:
        rules += [
            f"add rule inet t c th {end} {PORTS[channel - 1]} drop" for end in ("sport", "dport")
        ]
    nft("; ".join(rules))


def heard(link, channel):
    return link.counters().get(f"received_on_channel_{channel}", 0)


@pytest.mark.meets("Eu.SCI.238")
def test_a_repaired_path_carries_the_link_at_once_on_its_old_connection(ends):
    server, client = ends.pair(settings())
    cut(1)
    ends.run(4)  # left alone, TCP would not try again before the sixth second
    cut(2)
    ends.run(2)
    assert server.is_up
    for link in (server, client):
        assert (link.counters()["connections"], link.counters().get("channels_lost")) == (1, None)


@pytest.mark.meets("Eu.SCI.221")
def test_a_client_gives_a_dead_path_up_and_is_back_as_soon_as_it_is_repaired(ends, monkeypatch):
    monkeypatch.setattr(stream, "_CLIENT_PATIENCE", 500_000)
    server, client = ends.pair(settings())
    cut(1)
    ends.until(lambda: client.counters().get("channels_lost"))
    nft("insert rule inet t c tcp flags syn counter")
    ends.run(2.2)
    calls = int(nft("list chain inet t c").partition("packets")[2].split()[0])
    assert calls >= 4  # TCP alone repeats a call once a second at best
    cut(2)
    ends.run(2)
    assert server.is_up
    assert server.counters()["connections"] == 1


@pytest.mark.meets("Eu.SCI.44")
def test_a_client_with_fixed_ports_calls_again_in_time_after_an_outage(ends):
    server, client = ends.pair(settings(t_max=0.9, t_h=0.1))
    cut(1, 2)
    ends.run(3.6)  # the old connections still hold the ports, and are silent until the sixth second
    cut()
    ends.run(1.2 * 0.9 + 0.3)
    assert client.is_up
    sources = {each.peer[1] for each in server._carrier._connections.values()}
    assert sources == {port + 10 for port in PORTS}


def test_a_client_calls_from_another_port_while_an_earlier_connection_holds_its_own(ends):
    both = settings()
    server = ends.open(both)
    with contextlib.ExitStack() as stack:
        for channel in both.channels:
            earlier = stack.enter_context(socket.socket())
            earlier.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            earlier.bind(channel.peer)
            earlier.connect(channel.listen)
        ends.open(both.mirrored())
        ends.until(lambda: server.is_up)


@pytest.mark.meets("Eu.SCI.196", "Eu.SCI.199")
def test_tcp_puts_off_neither_data_nor_acknowledgements(ends):
    server, client = ends.pair(settings())
    for _ in range(20):  # an answer that follows at once makes Linux delay them
        for link in (client, server):
            link.send(b"telegram")
            ends.serve()
    for link in (client, server):
        for connection in link._carrier._connections.values():
            options = (socket.TCP_NODELAY, socket.TCP_CORK, socket.TCP_QUICKACK)
            values = [connection._socket.getsockopt(socket.IPPROTO_TCP, each) for each in options]
            assert values == [1, 0, 1]


@pytest.mark.meets("Eu.PoS.1164")
@pytest.mark.parametrize(("host", "family"), [("127.0.0.1", "ip"), ("::1", "ip6")])
@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_every_packet_bears_the_dscp_of_its_link(ends, transport, host, family):
    marked = settings(transport, host, dscp=46)
    nft(f"add rule inet t c {family} dscp != 46 drop")
    server, _ = ends.pair(marked)
    if transport == "udp":  # another link on the same ports has its own
        plain = replace(marked, id=4, peer_id=3, dscp=0)
        neighbour = ends.open(plain)
        ends.open(plain.mirrored())
        before = heard(server, 1)
        ends.until(lambda: heard(server, 1) > before + 1)
        assert not heard(neighbour, 1)
