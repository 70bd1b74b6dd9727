"""A point's addresses stay taken for as long as its node has the point."""

import contextlib
import socket
import subprocess
import threading

import pytest

from pointsman import Interlocking
from tests import stations
from tests.live import PATIENCE, POINTSMAN, on_free_ports, until

pytestmark = pytest.mark.meets("S5")

HEAD = stations.head(supervision="max_restarts = 1")


@pytest.fixture(params=["tcp", "rasta"])
def point(request):
    def text(name):
        sci = stations.rasta(2, 1, stations.channels(1)) if request.param == "rasta" else None
        return stations.point(name, stations.sim(travel=0.02), sci=sci)

    return text


def is_taken(settings):
    """Asked as a rival would, and not by a link: those of one process may share a port."""
    _, protocol, address, _ = settings.ports()[0]
    is_tcp = protocol == "TCP"
    with socket.socket(type=socket.SOCK_STREAM if is_tcp else socket.SOCK_DGRAM) as rival:
        rival.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, is_tcp)
        with contextlib.suppress(OSError):
            rival.bind(address)
            return False
    return True


def throw(point, side):
    with Interlocking(point) as interlocking:
        interlocking.wait_connected(PATIENCE)
        interlocking.move(side)


def test_a_second_run_cannot_take_the_address_of_a_point_in_fallback(start, point, monkeypatch):
    live = start(HEAD + point("W1"))
    live.remote.kill("W1/PM1")
    live.wait(state="FALLBACK_MODE")
    monkeypatch.setenv("POINTSMAN_STATE_DIR", str(live.path.with_name("another")))
    command = [*POINTSMAN, "run", live.path]
    second = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert second.returncode == 1
    assert second.stderr.endswith("address already in use\n")


def test_the_address_outlasts_its_actors_and_needs_no_name_server(start, point, monkeypatch):
    live = start(HEAD + point("W1"))
    w1 = live.config.points["W1"]

    def resolve(host, port, *arguments, real=socket.getaddrinfo, **options):
        is_node = threading.current_thread() is not threading.main_thread()
        if is_node and (host, port) == w1.sci.ports()[0].address:
            raise socket.gaierror(socket.EAI_AGAIN, "the name server is down")
        return real(host, port, *arguments, **options)

    def held_until(state):
        assert is_taken(w1.sci)
        actor = live.status()["actors"]["W1/sci"]
        return (actor["state"], actor["restarts"]) == (state, 1)

    with monkeypatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", resolve)
        for state in ("running", "down"):
            live.remote.kill("W1/sci")
            until(lambda state=state: held_until(state))
        assert is_taken(w1.sci)
        assert w1.link != "tcp" or live.refuses_links()
        live.remote.reset("W1")
        live.wait(connection="READY")
    throw(w1, "right")
    live.stop()
    assert not is_taken(w1.sci)


def test_apply_frees_only_the_addresses_that_it_takes_away(start, point, config, cli):
    texts = {name: point(name) for name in ("W1", "W2", "W3")}
    live = start(HEAD + "".join(texts.values()))
    before = live.config.points
    for state in ("running", "down"):  # so no actor is there to give the link up
        live.remote.kill("W3/sci")
        live.wait(
            "W3",
            lambda status, state=state: (
                (status["actors"]["W3/sci"]["state"], status["actors"]["W3/sci"]["restarts"])
                == (state, 1)
            ),
        )
    path = config(
        HEAD + texts["W1"].replace("]\n", "]\ntmax = 5\n", 1) + on_free_ports(texts["W2"])
    )
    assert cli("apply", path).code == 0
    assert [is_taken(each.sci) for each in before.values()] == [True, False, False]
    for name in ("W1", "W2"):
        live.wait(name, connection="READY")
        assert cli("move", path, name, "right").code == 0
