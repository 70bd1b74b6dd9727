"""Links whose addresses have names, with a name server that changes its mind or hangs."""

import itertools
import socket
import threading

import pytest

from pointsman import Interlocking
from supervisor.config.checksums import csns, css
from supervisor.config.loading import parse
from tests import stations
from tests.live import PATIENCE, free_port, until
from transport import names
from transport.names import Names, Unresolved
from transport.settings import Address

_numbers = itertools.count()


class NameServer:
    """Each test has a name of its own, since the process keeps its answers."""

    def __init__(self, monkeypatch):
        self.name = f"peer{next(_numbers)}.test"
        self.answers = ["127.0.0.1"]
        self.is_up = threading.Event()
        self.is_up.set()
        self.askers = set()
        self._real = socket.getaddrinfo
        monkeypatch.setattr(socket, "getaddrinfo", self._look_up)
        monkeypatch.setattr(names, "_ASK_AGAIN", 0.01)

    def _look_up(self, host, *arguments, **options):
        if host != self.name:
            return self._real(host, *arguments, **options)
        self.askers.add(threading.current_thread().name)
        self.is_up.wait()
        if not self.answers:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [entry for each in self.answers for entry in self._real(each, *arguments, **options)]


@pytest.fixture
def server(monkeypatch):
    yield (made := NameServer(monkeypatch))
    made.is_up.set()


def station(peer, transport="udp", role="server", extra=""):
    channels = [{"listen": stations.address(), "peer": f"{peer}:{free_port()}"} for _ in range(2)]
    sci = stations.rasta(
        2, 1, channels, t_max=0.8, t_h=0.1, transport=transport, role=role, more=extra
    )
    return (
        stations.head()
        + stations.machine("W1", "PM1", stations.sim(travel=0.02))
        + stations.link("W1", sci)
    )


def interlocking_at(host, text, server):
    return Interlocking(parse(text.replace(server.name, host)).points["W1"])


def throw(interlocking, side):
    interlocking.wait_connected(PATIENCE)
    interlocking.move(side)


@pytest.mark.parametrize(
    ("transport", "role"), [("udp", "server"), ("udp", "client"), ("tcp", "client")]
)
def test_an_interlocking_that_moves_is_reached_again(start, server, transport, role):
    start(text := station(server.name, transport, role))
    for host, side in (("127.0.0.1", "right"), ("127.0.0.2", "left")):
        server.answers = [host]
        with interlocking_at(host, text, server) as interlocking:
            throw(interlocking, side)
    assert server.askers == {"look-up"}


def test_a_name_server_that_hangs_holds_up_neither_the_start_nor_apply(start, server, config, cli):
    server.is_up.clear()
    text = station(server.name)
    live = start(text, file=config(text))
    live.wait(holds=lambda s: f"cannot look up {server.name}" in (s["link_trouble"] or ""))
    text = station(server.name)
    assert cli("apply", config(text)).code == 0
    live.wait(connection="READY")
    server.is_up.set()
    with interlocking_at("127.0.0.1", text, server) as interlocking:
        throw(interlocking, "right")
    assert live.status()["actors"]["W1/sci"]["last_failure"] is None


def test_the_last_answer_serves_while_the_name_is_unknown(start, server):
    start(text := station(server.name))
    until(lambda: server.name in names.NAMES.answers)
    server.answers = []
    server.askers.clear()
    until(lambda: server.askers)
    with interlocking_at("127.0.0.1", text, server) as interlocking:
        throw(interlocking, "right")


def test_a_name_with_several_addresses_keeps_the_one_that_it_had(server):
    resolver = Names()
    address = Address(server.name, 1)
    server.answers = ["::1", "127.0.0.2", "127.0.0.3"]
    assert resolver.find(address) == ("127.0.0.2", 1)
    server.answers.reverse()
    server.askers.clear()
    until(lambda: resolver.find(address) and server.askers)
    assert resolver.find(address) == ("127.0.0.2", 1)


def test_a_name_without_an_answer_gives_the_cause(server):
    server.answers = []
    with pytest.raises(Unresolved, match=r"cannot look up peer\d+.test:1: name or service not"):
        Names().find(Address(server.name, 1))
    with pytest.raises(Unresolved, match="not a host name"):
        Names().find(Address("two..dots", 1))


def test_dscp_counts_towards_the_csns_only_and_only_if_it_is_set():
    text = station("127.0.0.1")
    stations = [parse(text + extra) for extra in ("", "dscp = 0", "dscp = 46")]
    assert len({css(each.points["W1"]) for each in stations}) == 1
    unset, zero, marked = (csns(each.points["W1"], each) for each in stations)
    assert unset == zero != marked
