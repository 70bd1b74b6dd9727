"""The owner of a device: the only one that touches it, for as long as the node lives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from actors.drivers.interface import DriverError
from actors.drivers.permits import MachineIo, Trouble
from actors.messages import Poison

MAX_STUCK = 3
"""Threads that one device may keep. A Python thread cannot be killed."""


class NodeView(NamedTuple):
    """What an owner sees of its node."""

    now: Callable[[], int]
    span: int
    """The length of a lease."""
    sound_until: Callable[[], int]
    """The node's own lease. No watchdog is fed beyond it."""
    wake: Callable[[], None]


class Owner(ABC):
    """Whoever runs it calls `step` at `due`, after `wake`, and when its connection has input."""

    def __init__(self, name: str, node: NodeView) -> None:
        self.name, self.node = name, node
        self.due = self.oldest = node.now()
        """When the next step begins, or the present one began; and the oldest sample in use."""
        self.wake: Callable[[], None] = lambda: None
        self.gets_turns: Callable[[], bool] = lambda: False
        """It shares a thread that is known to be going round, so being late is not hanging."""
        self.poison: Poison | None = None
        self.failure: Trouble | None = None
        self.is_abandoned = False
        self.has_ended = False
        self.is_switching_on = False
        """It is in a call that may yet switch a motor on, however late."""
        self.predecessors: Sequence[Owner] = ()
        """Those that are stuck. The node replaces it as a whole."""
        self.takes_over = False
        """The device's last owner has failed, so nobody has watched its outputs for a while."""
        self._is_stuck = False

    @property
    @abstractmethod
    def machines(self) -> tuple[MachineIo, ...]: ...

    @property
    def is_stepping(self) -> bool:
        return not (self._is_stuck or self.is_abandoned or self.failure)

    def step(self) -> None:
        if not self.is_stepping:
            return
        now = self.node.now()
        self.due = min(self.due, now)
        try:
            if self.poison is not None:
                self._is_stuck = self.poison.hang
                if self._is_stuck:
                    return
                raise DriverError("killed on request")
            self.due = self._step(now)
        except BaseException as error:  # noqa: BLE001  # the node decides what follows
            self.failure = trouble_of(error)
        is_awaited = self.failure is not None
        for io in self.machines:
            if (access := io.access) is None:
                is_awaited |= io.is_awaited
            elif (known_at := access.known_at) < now:
                now = known_at
        self.oldest = now
        if is_awaited:
            self.node.wake()

    def stir(self) -> None:  # noqa: B027
        """Before `wake`, by anybody who has changed something."""

    @abstractmethod
    def close(self) -> None:
        """Free the device. It may come twice, and from another thread while a step is stuck."""

    @abstractmethod
    def _step(self, now: int) -> int:
        """Returns when the next step is due."""


def trouble_of(error: BaseException) -> Trouble:
    if isinstance(error, DriverError):  # worded for people already
        return Trouble(str(error)[:300])
    return Trouble(f"{type(error).__name__}: {error}"[:300], broken=not isinstance(error, OSError))
