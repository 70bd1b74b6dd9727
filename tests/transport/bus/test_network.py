"""Whatever knocks at a node's bus port, nothing moves and no point notices."""

import contextlib
import random
import socket

import pytest
import zmq

from actors.messages import Envelope, Order, Report
from supervisor.config.loading import load
from supervisor.node import requests
from supervisor.storage import keys
from supervisor.supervision.peer import Peer
from supervisor.supervision.peer_messages import Heartbeat, PeerFrame, Plan, RemoteStatus
from tests import stations
from tests.live import LEFT, MOVE_LEFT, PATIENCE, LiveNode, free_port, running_node, until
from transport import clock
from transport.bus.network import MAX_FRAME_BYTES, KeyPair, Network, dial, endpoint
from transport.bus.packing import Unpacker, pack
from transport.sci.telegrams import Side
from transport.settings import Address

KILL = pack(requests.Kill("W1/PM1", False))


class Site:
    """`main` and `io1` run. `io2` is known, carries nothing, and its key is the test's."""

    def __init__(self, folder, stack):
        nodes = ("main", "io1", "io2")
        path = folder / "station.toml"
        point = stations.point("W1", stations.sim(node="io1"))
        path.write_text(stations.head(lease=5) + stations.nodes(*nodes) + point)
        self.state, self.config = folder / "state", load(path)
        self.io1 = running_node(self.config, "io1", self.state)
        stack.callback(lambda: (self.io1.stop(), self.io1.stopped.wait(PATIENCE)))
        self.main = stack.enter_context(LiveNode(path, self.state))
        self.wire = self.main.connect()
        self.notes = []
        for node in (self.io1, self.main.node):
            node.parts.platform.log_writer.listeners.append(
                lambda batch: self.notes.extend(e.note.text for e in batch)
            )
        self.keys = keys.public_keys(self.state, nodes)
        self.io2 = keys.key_pair(self.state, "io2")

    def dial(self, own):
        return dial(zmq.Context.instance(), own, self.keys["io1"], self.target)

    @property
    def target(self):
        return endpoint(self.config.nodes["io1"])

    def wait_note(self, words, count=1):
        until(lambda: sum(words in note for note in self.notes) >= count, lambda: self.notes)


@pytest.fixture(scope="module")
def _site(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield Site(tmp_path_factory.mktemp("site"), stack)


@pytest.fixture
def site(_site):
    _site.notes.clear()
    yield _site
    _site.wire.send(MOVE_LEFT)
    _site.wire.expect(LEFT)
    status = _site.main.status()
    assert (status["state"], status["actors"]["W1/PM1"]["restarts"]) == ("OPERATIONAL", 0)
    assert _site.io1.parts.platform.simulated["W1/PM1"].blades.place == 0


def stranger():
    return KeyPair(*(key.decode() for key in zmq.curve_keypair()))


def test_a_strangers_key_is_refused(site):
    with site.dial(stranger()) as dealer:
        with contextlib.suppress(zmq.Again):
            dealer.send(KILL, zmq.NOBLOCK)
        site.wait_note("refused a caller at 127.0.0.1: its key is not known")


def test_no_key_is_refused(site):
    with zmq.Context.instance().socket(zmq.DEALER) as dealer, dealer.get_monitor_socket() as events:
        dealer.linger = 0
        dealer.connect(site.target)
        dealer.send(KILL)
        seen = []
        while zmq.EVENT_DISCONNECTED not in seen:
            assert events.poll(PATIENCE * 1000)
            seen.append(int.from_bytes(events.recv_multipart()[0][:2], "little"))
        dealer.disable_monitor()
    assert zmq.EVENT_HANDSHAKE_SUCCEEDED not in seen


def test_garbage_on_the_port_is_shrugged_off(site):
    noise = random.Random(1)
    for size in (1, 64, 100_000):
        with (
            socket.create_connection(site.config.nodes["io1"]) as raw,
            contextlib.suppress(OSError),
        ):
            raw.sendall(noise.randbytes(size))


def test_garbage_and_oversize_frames_under_a_known_key_are_dropped(site):
    with site.dial(site.io2) as dealer:
        dealer.send(b"\xc1")
        dealer.send(b"\xdc\xff\xff" * 1000)
        dealer.send_multipart([KILL, KILL])
        site.wait_note("dropped a frame under the key of io2", 3)
        dealer.send(KILL + bytes(MAX_FRAME_BYTES))
    with site.dial(site.io2) as dealer:
        dealer.send(pack(requests.Survey()))
        assert dealer.poll(PATIENCE * 1000)


@pytest.mark.meets("S2")
def test_a_known_node_cannot_pose_as_another(site):
    """It has a good session of its own, knows the boot, and claims to be the supervisor."""
    boot, unpack = site.io1.core.groups["W1"].granted, Unpacker(PeerFrame)
    order = Order(2, Side.RIGHT, 10**7, True)
    forgeries = {
        "io1": [
            Envelope("W1/supervisor", "W1/PM1", 1, boot, 2, 0, order),
            Plan("W1", 0, 0, 0, b"", b""),
        ],
        "main": [
            Envelope("W1/PM1", "W1/supervisor", 1, boot, 2, 0, Report("W1/PM1", 1, "right")),
            RemoteStatus("W1", boot, fault="forged"),
        ],
    }
    peers = {node: Peer(1, 5_000_000) for node in forgeries}
    with zmq.Context() as context:
        addresses = {node: site.config.nodes[node] for node in peers}
        network = Network(context, site.io2, site.keys, site.config.nodes["io2"], addresses)

        def joined():
            while network.authenticator.poll(0):
                network.authenticate()
            while arrival := network.receive():
                peers[arrival.node].judge(unpack(arrival.data), clock.now())
            for node, peer in peers.items():
                network.send(node, pack(peer.frame(Heartbeat(), clock.now())))
            return all(peer.up for peer in peers.values())

        try:
            until(joined)
            for node, payloads in forgeries.items():
                for payload in [*payloads[::-1]]:
                    assert network.send(node, pack(peers[node].frame(payload, clock.now())))
            site.wait_note("dropped a message that node io2 has no right to send", 2)
        finally:
            network.close()


def test_without_its_authenticator_a_node_admits_nobody():
    own, caller = stranger(), stranger()
    with zmq.Context() as context:
        known = {"main": own.public, "io1": caller.public}
        network = Network(context, own, known, Address("127.0.0.1", 0), {})
        network.authenticator.close()
        with (
            dial(context, caller, own.public, endpoint(network.address)) as dealer,
            dealer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as events,
        ):
            assert events.poll(PATIENCE * 1000)
            dealer.disable_monitor()
            with pytest.raises(zmq.Again):
                dealer.send(KILL, zmq.NOBLOCK)
        assert network.receive() is None
        network.close()


def test_a_node_that_joins_just_as_it_is_redialled_can_be_answered():
    pairs = {node: KeyPair(*(key.decode() for key in zmq.curve_keypair())) for node in "ab"}
    known = {node: pair.public for node, pair in pairs.items()}
    addresses = {node: Address("127.0.0.1", free_port()) for node in pairs}
    with contextlib.ExitStack() as stack:
        a, b = (
            stack.enter_context(
                contextlib.closing(
                    Network(
                        stack.enter_context(zmq.Context()), pairs[n], known, addresses[n], addresses
                    )
                )
            )
            for n in pairs
        )

        def is_heard(data):
            if b.authenticator.poll(0):
                b.authenticate()
            a.send("b", data)
            return (arrival := b.receive()) and arrival.data == data

        until(lambda: is_heard(b"first"))
        a.redial("b")  # b answers no handshake just now, so only the old connection stands
        assert a.send("b", b"answer")
        b.revoke("a")
        assert b.router.poll(PATIENCE * 1000)
        assert b.receive() is None, "a removed node's open connection is still heard"


def test_no_reply_is_lost_when_requests_follow_each_other_closely():
    own, caller = stranger(), stranger()
    known = {"main": own.public, "io1": caller.public}
    requests = [b"%d" % number for number in range(50)]
    with (
        zmq.Context() as context,
        contextlib.closing(Network(context, own, known, Address("127.0.0.1", 0), {})) as network,
        dial(context, caller, own.public, endpoint(network.address)) as dealer,
    ):
        dealer.sndtimeo = dealer.rcvtimeo = int(PATIENCE * 1000)
        assert network.authenticator.poll(PATIENCE * 1000)
        network.authenticate()
        for request in requests * 10:  # ahead of time, so that the node never has to wait for one
            dealer.send(request)
        for request in requests * 10:
            arrival = until(network.receive)
            network.reply(arrival.route, arrival.data)
            assert dealer.recv() == request
