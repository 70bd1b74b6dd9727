"""What the dispatcher gives turns to: a node, an actor, a device's owner or the RaSTA hub."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from enum import IntEnum
from typing import ClassVar

from actors.drivers.permits import LONG_AGO

MAX_MAIL = 1000

Watched = Sequence[tuple[int, ...]]
"""Descriptors, each with ZeroMQ's event flag, and anything else that shows it to be a new one."""


class Role(IntEnum):
    """What a task is, in the order in which a round serves them."""

    DEVICE = 0
    NODE = 1
    ACTOR = 2


class Task(ABC):
    role: ClassVar[Role] = Role.ACTOR
    max_mail: ClassVar[int] = MAX_MAIL

    def __init__(self, address: bytes = b"") -> None:
        self.address = address
        # Each turn sets these.
        self.due: int | None = None
        self.watched: Watched = ()
        """An actor's descriptors are those of a link."""
        self.routine_until = LONG_AGO
        """A device that only polls lets others go first until this time, unless it is woken."""
        self.has_ended = False
        # The dispatcher keeps these.
        self.registered: Watched = ()
        self.armed: int | None = None
        self.is_woken = False
        self.is_away = False
        """Its turn is stuck, on a thread that has been replaced."""
        self.posted = 0
        self.delivered = 0
        self.parked: deque[bytes | None] = deque()

    @abstractmethod
    def turn(self, mail: bytes | None) -> None:
        """Handle one message, or else a timer, a wake-up or input. It never raises."""

    def review(self) -> None:  # noqa: B027
        """Put `due` off if it need not have come yet, which costs less than a turn."""
