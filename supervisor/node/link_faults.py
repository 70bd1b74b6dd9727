"""What a node asks of whatever makes its links misbehave. Only `run --chaos` gives it one."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from actors.core import Note
from supervisor.config.model import PointConfig
from supervisor.node.requests import Misbehave, Reply, StandingFault
from supervisor.supervision.node_core import NodeCore
from transport.link import Link


class FaultServices(NamedTuple):
    """What the node gives in return."""

    core: NodeCore
    now: Callable[[], int]
    note: Callable[[str, Note, int], None]
    wake_node: Callable[[], None]
    wake_reader: Callable[[str], None]
    """Has the SCI actor of the point with this name look at its link."""


class LinkFaults(Protocol):
    def wrap(self, point: PointConfig, link: Link) -> Link:
        """Return what stands in for a link that has just been made."""

    def answer(self, request: Misbehave, now: int) -> Reply: ...

    def standing(self, point: str) -> tuple[StandingFault, ...]: ...

    def update(self, now: int) -> int | None:
        """Do what is due, and return when more will be. It is called in each turn of the node."""

    def note(self, source: str, note: Note, boot: int) -> None:
        """Log an actor's note, unless it tells of a telegram that a fault has dealt with."""


MakeLinkFaults = Callable[[FaultServices], LinkFaults]
