"""Keeps the bus open to the nodes of the installed configuration, and to no others."""

from collections.abc import Mapping
from typing import NamedTuple

from supervisor.config.model import StationConfig
from supervisor.node.platform import NodeNetwork, Platform
from supervisor.supervision.node_core import NodeCore
from transport.bus.network import NetworkError
from transport.durations import MS, SECOND
from transport.names import NAMES
from transport.settings import Address, Port

_GRACE = 2 * SECOND
"""For `apply` to hear from a removed node that it has finished, and for that node's last words."""
_LISTEN_AGAIN = 200 * MS


class Admission(NamedTuple):
    keys: Mapping[str, str]
    """As the operator has installed them in the state folder."""
    listen: Address | None
    """For a node that was alone, and so had no address."""


class Membership:
    def __init__(self, core: NodeCore, network: NodeNetwork, platform: Platform) -> None:
        self._core = core
        self._network = network
        self._platform = platform
        self._leaving: dict[str, int | None] = {}
        """Removed nodes, this one perhaps among them, and when each is let go."""
        self.has_left = False
        self._unbound: Address | None = None
        self._listen_at = 0
        self.trouble: str | None = None
        """Why the node does not listen at its new address yet."""
        if core.name not in core.station.nodes:
            self._leaving[core.name] = None

    def prepare(self, station: StationConfig) -> Admission:
        """Find the keys and the address that a station needs. It may wait for disk or names."""
        name = self._core.name
        listen = None
        address = station.nodes.get(name)
        if address is not None and self._core.station.nodes.get(name) is None:
            listen = NAMES.find(address)
            if not self._network.is_bound(listen):
                self._platform.try_port(Port("address", "TCP", listen))
        is_grown = station.nodes.keys() - self._core.station.nodes.keys()
        return Admission(self._platform.public_keys(station.nodes) if is_grown else {}, listen)

    def follow(self, station: StationConfig, admission: Admission) -> None:
        """Admit the station's new nodes, before the core installs it."""
        old = self._core.station.nodes
        self.has_left &= self._core.name not in station.nodes
        for node, address in station.nodes.items():
            self._leaving.pop(node, None)
            if node not in old and node != self._core.name:  # one that stays keeps its key
                self._network.admit(node, admission.keys[node], address)
        self._leaving |= dict.fromkeys(old.keys() - station.nodes.keys())
        if admission.listen is not None or station.nodes.get(self._core.name) is None:
            self._unbound = admission.listen
            self._listen_at = 0
            self.trouble = None

    def update(self, now: int) -> None:
        """Take a new address, and let go of each removed node that no point needs any more."""
        core = self._core
        self._listen(now)
        for node, at in list(self._leaving.items()):
            if core.successions if node == core.name else core.shares_with(node):
                self._leaving[node] = None
            elif at is None:
                self._leaving[node] = now + _GRACE
            elif now >= at:
                del self._leaving[node]
                if node == core.name:
                    self.has_left = True
                else:
                    core.part_from(node)
                    self._network.revoke(node)

    def _listen(self, now: int) -> None:
        """Listen at the new address, and try again later if it has been taken meanwhile."""
        if self._unbound is None or now < self._listen_at:
            return
        try:
            self._network.listen(self._unbound)
        except NetworkError as error:
            self._listen_at = now + _LISTEN_AGAIN
            self.trouble = f"{error}. It keeps trying"
        else:
            self._unbound = self.trouble = None
