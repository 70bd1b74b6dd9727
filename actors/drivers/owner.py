"""The owner of a device: the only one that touches it, for as long as the node lives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from msgspec import Struct

from actors.drivers.failures import Killed, describe
from actors.drivers.interface import DriverError
from actors.drivers.permits import LONG_AGO, MachineIo, Output, Trouble
from actors.messages import Poison
from actors.timing import Timing

MAX_STUCK = 3
"""Threads that one device may keep while it serves. A Python thread cannot be killed."""


class NodeView(Struct, frozen=True):
    """What an owner sees of its node."""

    now: Callable[[], int]
    timing: Timing
    turned_at: Callable[[], int]
    wake: Callable[[], None]

    def is_sound(self, now: int) -> bool:
        """Whether the node's turns go on. No watchdog is fed otherwise."""
        return now < self.turned_at() + self.timing.lease


class OwnedOutput(NamedTuple):
    io: MachineIo
    output: Output


class Owner(ABC):
    """Whoever runs it calls `step` at `due`, after `wake`, and when its connection has input."""

    def __init__(self, name: str, node: NodeView) -> None:
        self.name = name
        self.node = node
        self.due = node.now()
        """When the next step begins, or the present one began."""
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
    def outputs(self) -> Sequence[OwnedOutput]:
        """Return the outputs on this device, each with its machine."""

    @property
    def is_stepping(self) -> bool:
        return not (self._is_stuck or self.is_abandoned or self.failure)

    def oldest_sample(self) -> int:
        """Return a time that no sample of its machines is older than, without looking at each."""
        return LONG_AGO

    def step(self) -> bool:
        """Take a step. Return False if there will be no other."""
        if not self.is_stepping:
            return False
        now = self.node.now()
        if now < self.due:
            self.due = now
        try:
            if self.poison is not None:
                self._is_stuck = self.poison.hang
                if self._is_stuck:
                    return False
                raise Killed("killed on request")
            self.due = self._step(now)
        except BaseException as error:  # noqa: BLE001  # the node decides what follows
            self.failure = trouble_of(error)
        if self.failure is not None or self._is_awaited():
            self.node.wake()
        return self.failure is None and not self.is_abandoned

    def _is_awaited(self) -> bool:
        """Whether the node waits for one of its machines to be shown off."""
        return any(io.access is None and io.awaited_since is not None for io in self.machines)

    @abstractmethod
    def close(self) -> None:
        """Free the device. It may be called twice, and from another thread during a stuck step."""

    @abstractmethod
    def _step(self, now: int) -> int:
        """Return when the next step is due."""


def trouble_of(error: BaseException) -> Trouble:
    return Trouble(describe(error), broken=not isinstance(error, DriverError | OSError | Killed))
