"""The bus between processes: ZeroMQ over TCP with CURVE, and a list of allowed keys."""

import contextlib
import socket
from typing import NamedTuple

import zmq
from zmq.utils import z85

from transport.bus.packing import MAX_BYTES
from transport.names import NAMES, Unresolved
from transport.settings import Address

MAX_FRAME_BYTES = 64 * 1024
_QUEUE_FRAMES = 20_000
_IN = int(zmq.POLLIN)
_DOMAIN = b"pointsman"
_ZAP_ENFORCE_DOMAIN = 93  # a draft option, which pyzmq may not name


class NetworkError(Exception):
    """An address cannot be used. The text names it and the cause."""


class KeyPair(NamedTuple):
    """A node's CURVE keys, both in Z85."""

    public: str
    secret: str


class Arrival(NamedTuple):
    node: str
    """The owner of the key that the frame came under, whatever the frame claims."""
    route: bytes
    data: bytes


def endpoint(address: Address) -> str:
    """Resolved here, since a look-up in ZeroMQ's I/O thread would hold up every connection."""
    try:
        return f"tcp://{NAMES.find(address)}"
    except Unresolved as error:
        raise NetworkError(str(error)) from error


def dial(
    context: "zmq.Context[zmq.Socket[bytes]]", own: KeyPair, server_key: str, target: str
) -> "zmq.Socket[bytes]":
    """Return a socket that connects to a node, and keeps trying until it can."""
    dealer = context.socket(zmq.DEALER)
    dealer.linger = 0
    dealer.ipv6 = "[" in target
    dealer.immediate = 1  # nothing is queued for a connection that is yet to come
    dealer.sndhwm = _QUEUE_FRAMES
    dealer.rcvhwm = 4
    dealer.maxmsgsize = MAX_BYTES
    dealer.reconnect_ivl = 50
    dealer.curve_publickey = own.public.encode()
    dealer.curve_secretkey = own.secret.encode()
    dealer.curve_serverkey = server_key.encode()
    dealer.connect(target)
    return dealer


def is_listening(address: Address, timeout: float) -> bool:
    try:
        socket.create_connection(NAMES.find(address), timeout).close()
    except OSError:
        return False
    return True


class Network:
    """One node's sockets. They all belong to one thread, and no call blocks."""

    def __init__(
        self,
        context: "zmq.Context[zmq.Socket[bytes]]",
        own: KeyPair,
        keys: dict[str, str],
        listen: Address,
        peers: dict[str, Address],
    ) -> None:
        self._context = context
        self._own = own
        self._keys = dict(keys)
        self._nodes = {key: node for node, key in keys.items()}
        self._peers = dict(peers)
        self._bound: set[Address] = set()
        self._dealers: dict[str, zmq.Socket[bytes]] = {}
        self._spares: dict[str, zmq.Socket[bytes]] = {}
        self.authenticator = context.socket(zmq.REP)
        self.authenticator.bind("inproc://zeromq.zap.01")
        self.router = router = context.socket(zmq.ROUTER)
        router.linger = 0
        router.curve_server = True
        router.curve_secretkey = own.secret.encode()
        router.zap_domain = _DOMAIN
        router.setsockopt(_ZAP_ENFORCE_DOMAIN, 1)  # without an authenticator, admit nobody
        router.maxmsgsize = MAX_FRAME_BYTES
        router.rcvhwm = 1000
        router.sndhwm = 4
        router.handshake_ivl = 2000
        router.tcp_keepalive = 1
        router.tcp_keepalive_idle = 10
        router.tcp_keepalive_intvl = 2
        try:
            self.listen(listen)
        except NetworkError:
            self.close()
            raise
        self.address = Address(
            listen.host, int(router.getsockopt_string(zmq.LAST_ENDPOINT).rsplit(":", 1)[1])
        )

    def descriptors(self) -> list[int]:
        """Return what to poll. They only announce what arrives after `has_input` has been False."""
        return [self.router.fileno(), self.authenticator.fileno()]

    def has_input(self) -> bool:
        return bool(zmq.zmq_poll([(self.router, _IN), (self.authenticator, _IN)], 0))

    def listen(self, address: Address) -> None:
        """Also listen on `address`. It blocks if the address has a name to look up."""
        if address not in self._bound:
            where = endpoint(address)
            self.router.ipv6 = "[" in where
            try:
                self.router.bind(where)
            except zmq.ZMQError as error:
                cause = zmq.strerror(error.errno or 0).lower()
                raise NetworkError(f"cannot listen on {address}: {cause}") from error
            self._bound.add(address)

    def is_bound(self, address: Address) -> bool:
        return address in self._bound

    def admit(self, node: str, key: str, address: Address | None) -> None:
        """Accept a node's key, and note its address. If neither is new, its connection stays."""
        if (self._nodes.get(key), self._peers.get(node)) == (node, address):
            return
        self.revoke(node)
        self._keys[node] = key
        self._nodes[key] = node
        if address is not None:
            self._peers[node] = address

    def revoke(self, node: str) -> None:
        """Stop accepting a node's key. What still comes over its open connections is dropped."""
        if self._nodes.get(key := self._keys.pop(node, "")) == node:
            del self._nodes[key]
        self.stop_redialling(node)
        self._peers.pop(node, None)
        if (dealer := self._dealers.pop(node, None)) is not None:
            dealer.close()

    def authenticate(self) -> str | None:
        """Answer one handshake, if one waits. Return the caller's address if it was refused."""
        if not zmq.zmq_poll([(self.authenticator, _IN)], 0):
            return None
        version, number, _, caller, _, mechanism, *keys = self.authenticator.recv_multipart()
        node = self._nodes.get(z85.encode(keys[0]).decode()) if mechanism == b"CURVE" else None
        status, user = (b"400", b"") if node is None else (b"200", self._keys[node].encode())
        self.authenticator.send_multipart([version, number, status, b"", user, b""])
        return caller.decode(errors="replace") if node is None else None

    def receive(self) -> Arrival | None:
        """Return the next frame from an admitted node. One of several parts comes with no data."""
        try:
            route = self.router.recv(zmq.NOBLOCK)
        except zmq.Again:
            return None
        frame = self.router.recv(copy=False)
        node = self._nodes.get(str(frame.get("User-Id")))
        data = b"" if frame.more else frame.bytes
        while frame.more:
            frame = self.router.recv(copy=False)
        return None if node is None else Arrival(node, route, data)

    def reply(self, route: bytes, data: bytes) -> None:
        """Answer a command's request. A lost reply needs no notice, since the command times out."""
        self.router.get(zmq.EVENTS)  # or replies that have left may still count towards `sndhwm`
        with contextlib.suppress(zmq.Again):
            self.router.send_multipart([route, data], zmq.NOBLOCK)

    def send(self, node: str, data: bytes) -> bool:
        """Queue a frame for a node. Return False if it is not connected, or has stopped reading."""
        if node in self._spares and self._spares[node].poll(0, zmq.POLLOUT):
            self._dealers[node].close()
            self._dealers[node] = self._spares.pop(node)
        if node not in self._dealers:
            if node not in self._peers:
                return False
            if NAMES.resolve(self._peers[node]) is None:
                NAMES.look_up(self._peers[node])
                return False
            self._dealers[node] = self._dial(node)
        try:
            self._dealers[node].send(data, zmq.NOBLOCK)
        except zmq.Again:
            return False
        return True

    def redial(self, node: str) -> None:
        """Make a new connection to the node, which replaces the old one once it is up.

        TCP backs off after a partition, and ZeroMQ gives up after a refusal. The old connection is
        used meanwhile, since the node may just be joining.
        """
        self.stop_redialling(node)
        if node in self._dealers:
            self._spares[node] = self._dial(node)
        if node in self._peers:  # a host that was switched off may come back elsewhere
            NAMES.look_up(self._peers[node])

    def stop_redialling(self, node: str) -> None:
        if (spare := self._spares.pop(node, None)) is not None:
            spare.close()

    def _dial(self, node: str) -> "zmq.Socket[bytes]":
        target = NAMES.require(self._peers[node])
        return dial(self._context, self._own, self._keys[node], f"tcp://{target}")

    def close(self) -> None:
        for dealer in (*self._dealers.values(), *self._spares.values()):
            dealer.close(linger=50)  # for the frame that says we are leaving
        self.router.close()
        self.authenticator.close(linger=0)
