"""How far a node's leases reached a moment ago.

News may wait out a short pause or a slow connection, and then meet a handler that hangs. Neither is
a failure until it has lasted a lease, so together they would hide a lost end position for two. A
handler therefore has only as long as the lease under which it began, and a little more.
"""

from collections import deque
from collections.abc import Iterable, Mapping

from supervisor.node.peer import Peer

_STEPS = 20


class Horizon:
    def __init__(self, span: int) -> None:
        self._span = span
        self._past: deque[tuple[int, dict[str, int]]] = deque(maxlen=2 * _STEPS)

    def note(self, peers: Mapping[str, Peer], now: int) -> None:
        if not self._past or now - self._past[-1][0] >= self._span // _STEPS:
            self._past.append((now, {node: peer.until for node, peer in peers.items() if peer.up}))

    def limit(self, since: int, peers: Iterable[str]) -> int:
        """When a handler that began at `since` must have ended."""
        span = self._span
        for at, untils in reversed(self._past):
            if at <= since - span // (2 * _STEPS):  # threads wake in any order after a pause
                until = min([at + span, *(untils[node] for node in peers if node in untils)])
                if until + span // 20 > since:  # or else the lease has ended the boot by itself
                    return min(since + span, until + span // 5)
                break
        return since + span
