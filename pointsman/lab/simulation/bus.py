"""A node's bus in virtual time: its mailbox, and its end of the network."""

from collections import deque
from collections.abc import Callable, Iterable

from pointsman.lab.simulation.threads import VirtualThreads
from transport.bus.mailbox import Mail
from transport.bus.network import Arrival
from transport.settings import Address

_HANDLING_TAKES = 0.1
"""Handling a message takes at most this share of the time that waking a thread takes."""


class VirtualMailbox:
    """The mailboxes of a node.

    Chance decides whose mail comes next, so nothing may rely on the order between actors.
    """

    def __init__(self, threads: VirtualThreads) -> None:
        self._threads = threads
        self._queues: dict[bytes, deque[bytes]] = {}
        self.waiting = 0

    def post(self, address: bytes, data: bytes) -> None:
        self._queues.setdefault(address, deque()).append(data)
        self.waiting += 1

    def receive(self) -> Mail:
        self._threads.take_time(_HANDLING_TAKES)
        address = self._threads.timeline.random.choice(list(self._queues))
        data = self._queues[address].popleft()
        if not self._queues[address]:
            del self._queues[address]
        self.waiting -= 1
        return Mail(address, data)

    def close(self) -> None:
        pass


class VirtualNetwork:
    def __init__(
        self,
        threads: VirtualThreads,
        address: Address,
        nodes: Iterable[str],
        carry: Callable[[str, bytes], bool],
    ) -> None:
        """Open the network.

        `carry` takes a frame to another node, and returns True if that node runs.
        """
        self.address = address
        self._threads = threads
        self._admitted = set(nodes)
        self._carry = carry
        self._descriptor = threads.new_descriptor()
        self._arrivals: deque[Arrival] = deque()
        self._askers: dict[bytes, Callable[[bytes], None]] = {}
        self.is_open = True

    def arrive(self, sender: str, data: bytes) -> None:
        if sender in self._admitted:
            self._add(Arrival(sender, b"", data))

    def ask(self, data: bytes, answered: Callable[[bytes], None]) -> None:
        """Take a tool's request."""
        route = b"%d" % self._threads.new_descriptor()
        self._askers[route] = answered
        self._add(Arrival("", route, data))

    def _add(self, arrival: Arrival) -> None:
        self._arrivals.append(arrival)
        self._threads.signal(self._descriptor)

    # What the node uses

    def descriptors(self) -> list[int]:
        return [self._descriptor]

    def has_input(self) -> bool:
        return bool(self._arrivals)

    def authenticate(self) -> None:
        pass

    def receive(self) -> Arrival | None:
        return self._arrivals.popleft() if self._arrivals else None

    def reply(self, route: bytes, data: bytes) -> None:
        if self.is_open:
            self._askers.pop(route)(data)

    def send(self, node: str, data: bytes) -> bool:
        return self.is_open and node in self._admitted and self._carry(node, data)

    def redial(self, node: str) -> None:
        pass

    def stop_redialling(self, node: str) -> None:
        pass

    def listen(self, address: Address) -> None:
        pass

    def is_bound(self, address: Address) -> bool:
        return address == self.address

    def admit(self, node: str, key: str, address: Address | None) -> None:
        self._admitted.add(node)

    def revoke(self, node: str) -> None:
        self._admitted.discard(node)

    def close(self) -> None:
        self.is_open = False
