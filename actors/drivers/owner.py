"""The owner of a device: the only one that touches it, for as long as the node lives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from actors.drivers.failures import Killed, describe
from actors.drivers.interface import DriverError
from actors.drivers.permits import MachineIo, Output, Trouble
from actors.messages import Poison
from actors.timing import Timing

MAX_STUCK = 3
"""Threads that one device may keep while it serves. A Python thread cannot be killed."""


class NodeView(NamedTuple):
    """What an owner sees of its node."""

    now: Callable[[], int]
    timing: Timing
    turned_at: Callable[[], int]
    wake: Callable[[], None]

    def is_sound(self, now: int) -> bool:
        """Whether the node's turns go on. No watchdog is fed otherwise."""
        return now < self.turned_at() + self.timing.lease


class Owner(ABC):
    """Whoever runs it calls `step` at `due`, after `wake`, and when its connection has input."""

    def __init__(self, name: str, node: NodeView) -> None:
        self.name = name
        self.node = node
        self.due = node.now()
        """When the next step begins, or the present one began."""
        self.oldest = self.due
        """The oldest sample that an actor relies on, as of the last step."""
        self.wake: Callable[[], None] = lambda: None
        self.gets_turns: Callable[[], bool] = lambda: False
        """It shares a thread that is known to be going round, so being late is not hanging."""
        self.poison: Poison | None = None
        self.failure: Trouble | None = None
        self.is_abandoned = False
        self.has_ended = False
        self.predecessors: Sequence[Owner] = ()
        """Those that are stuck. The node replaces it as a whole."""
        self._is_stuck = False

    @property
    @abstractmethod
    def machines(self) -> Sequence[MachineIo]: ...

    @abstractmethod
    def outputs(self) -> Sequence[tuple[MachineIo, Output]]:
        """Return the outputs on this device, each with its machine."""

    @property
    def is_stepping(self) -> bool:
        return not (self._is_stuck or self.is_abandoned or self.failure)

    def step(self, *, has_news: bool = True) -> None:
        """A step without news was neither asked for with `wake`, nor has it a reply to expect."""
        if not self.is_stepping:
            return
        now = self.node.now()
        self.due = min(self.due, now)
        try:
            if self.poison is not None:
                self._is_stuck = self.poison.hang
                if self._is_stuck:
                    return
                raise Killed("killed on request")
            self.due = self._step(now, has_news=has_news)
        except BaseException as error:  # noqa: BLE001  # the node decides what follows
            self.failure = trouble_of(error)
        if has_news or self.failure is not None:
            self._tell_node(now)

    def _tell_node(self, now: int) -> None:
        """Note the oldest sample, and wake the node if it waits for this owner."""
        is_awaited = self.failure is not None
        for io in self.machines:
            if (access := io.access) is None:
                is_awaited |= io.awaited_since is not None
            elif (known_at := min(access.known)) < now:
                now = known_at
        self.oldest = now
        if is_awaited:
            self.node.wake()

    @abstractmethod
    def close(self) -> None:
        """Free the device. It may come twice, and from another thread while a step is stuck."""

    @abstractmethod
    def _step(self, now: int, *, has_news: bool) -> int:
        """Return when the next step is due."""


def trouble_of(error: BaseException) -> Trouble:
    return Trouble(describe(error), broken=not isinstance(error, DriverError | OSError | Killed))
