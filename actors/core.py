"""What a core is: a state machine with no I/O, which turns an event and the time into effects."""

from abc import ABC, abstractmethod
from enum import Enum, StrEnum, auto
from typing import ClassVar

from msgspec import Struct

from actors.messages import Body, Envelope
from actors.samples import Inputs
from actors.turns import Mark
from transport.link import LinkEvent
from transport.sci.telegrams import Side


class Expired(Struct, frozen=True):
    """The core's deadline has come."""


Event = Body | LinkEvent | Inputs | Expired


class Send(Struct, frozen=True):
    receiver: str
    body: Body


class Drive(Struct, frozen=True):
    """Power the motor towards a side, or switch it off."""

    side: Side | None
    order: int = 0


class Read(Struct, frozen=True):
    """Ask for a new sample of the inputs, once the other effects are done."""


class Transmit(Struct, frozen=True):
    data: bytes


class Gate(Enum):
    """What to do with the link; see `Link`."""

    OPEN = auto()
    END = auto()
    REFUSE = auto()


class Topic(StrEnum):
    TELEGRAM = "telegram"
    STATE = "state"
    MOVEMENT = "movement"
    FAULT = "fault"
    RESTART = "restart"
    MOTOR = "motor"
    CHANGE = "change"


class Note(Struct, frozen=True):
    """One line for the log, unless the text is empty."""

    topic: Topic
    text: str
    mark: Mark | None = None
    data: bytes = b""
    """A telegram's bytes, for the journal."""


Effect = Send | Envelope | Drive | Read | Transmit | Gate | Note


class Lease(Struct, frozen=True, gc=False):
    boot: int
    """0 while the point is halted."""
    until: int
    """On this node's own clock."""


class Core(ABC):
    """Every attribute holds an immutable value, so a shallow copy is a snapshot."""

    relays: ClassVar[bool] = False
    """Whether its messages pass on others' news, and so are as old as their cause."""

    deadline: int | None = None

    @abstractmethod
    def step(self, event: Event, now: int) -> list[Effect]: ...

    @abstractmethod
    def halt(self) -> list[Effect]:
        """Go to the safe state and forget every command, since the boot is over."""


def unexpected(event: object) -> AssertionError:
    """Return the error for a broken invariant. It crashes the actor, and the point falls back."""
    return AssertionError(f"unexpected {event!r}")
