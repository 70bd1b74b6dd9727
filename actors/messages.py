"""What actors say to each other and to their node."""

from enum import StrEnum

from transport.bus.packing import Message
from transport.sci.telegrams import Degraded, Position, Side

NODE = ""
"""The address of an actor's own node."""

SCI = "sci"
EST = "est"
SUPERVISOR = "supervisor"

Incarnation = tuple[str, int]
"""An actor's name, and how often it has been started."""


def actor_name(point: str, role: str) -> str:
    return f"{point}/{role}"


def point_of(actor: str) -> str:
    return actor.rpartition("/")[0]


class State(StrEnum):
    """The essential subsystem states."""

    NO_OPERATING_VOLTAGE = "NO_OPERATING_VOLTAGE"
    BOOTING = "BOOTING"
    INITIALISING = "INITIALISING"
    OPERATIONAL = "OPERATIONAL"
    FALLBACK_MODE = "FALLBACK_MODE"


class Substate(StrEnum):
    """Of INITIALISING, in Baseline 4."""

    WAITING_FOR_PDI_OR_MAINTENANCE = "WAITING_FOR_PDI_OR_MAINTENANCE"
    WAITING_FOR_PDI = "WAITING_FOR_PDI"
    WAITING_FOR_NO_MAINTENANCE_TIMEOUT = "WAITING_FOR_NO_MAINTENANCE_TIMEOUT"


class Trigger(StrEnum):
    POWER_ON = "power on"
    POWER_OFF = "power off"
    RESET = "reset"
    SIL_NOT_FULFILLED = "SIL not fulfilled"
    BOOTED = "booted"
    PDI_ESTABLISHED = "PDI established"
    PDI_CLOSED = "PDI closed"
    # Baseline 4 only
    PDI_STARTED = "PDI started"
    PDI_RELEASED = "released for maintenance"
    PAUSE_OVER = "the maintenance pause is over"


class Detection(StrEnum):
    """What one machine's contacts say (Eu.P.904 to 906)."""

    LEFT = "left"
    RIGHT = "right"
    NO_END_POSITION = "no_end_position"
    TRAILED = "trailed"
    ERROR = "error"

    def at(self, side: Side | None) -> bool:
        return self is _END_POSITIONS.get(side)


_END_POSITIONS: dict[Side | None, Detection] = {
    Side.LEFT: Detection.LEFT,
    Side.RIGHT: Detection.RIGHT,
}


# Supervisor and machine


class Order(Message, frozen=True):
    """Moving (Eu.P.907), or Stop_Moving (Eu.P.909) when there is no target."""

    number: int
    target: Side | None = None
    budget: int = 0
    """How long the motor may run."""
    commanded: bool = False
    """False for a redrive or a driving again, which must not work against a train (R14)."""


class Report(Message, frozen=True):
    """Detection that was sampled after the outputs were set for that order (R6)."""

    machine: str
    order: int
    detection: Detection
    is_able: bool = True
    """False if it is known to have no drive voltage."""
    settling: Detection | None = None
    """An end position that the contacts show, and that has yet to hold for the debounce time."""


# SCI and supervisor


class Move(Message, frozen=True):
    target: Side


class Stop(Message, frozen=True):
    """The point is released for maintenance."""


class StatusRequest(Message, frozen=True):
    pass


class StatusReport(Message, frozen=True):
    position: Position
    degraded: Degraded = Degraded.NOT_APPLICABLE
    is_able: bool | None = None
    """None where the ability to move is not observed."""


class PositionReport(Message, frozen=True):
    position: Position
    degraded: Degraded = Degraded.NOT_APPLICABLE


class AbilityReport(Message, frozen=True):
    is_able: bool


class TimedOut(Message, frozen=True):
    pass


class Unsafe(Message, frozen=True):
    """Goes from the supervisor through SCI to EST, so the last telegram precedes the link's end."""

    reason: str


# EST


class Happened(Message, frozen=True):
    trigger: Trigger


class Lifecycle(Message, frozen=True):
    state: State


class Ready(Message, frozen=True):
    """To SCI, in Baseline 4: Ready_For_PDI_Connection."""


# Node to actor


class Begin(Message, frozen=True):
    """To EST: every part of the point is present, and a boot begins."""


class Wake(Message, frozen=True):
    """Look at the lease and the inputs."""


class Dismiss(Message, frozen=True):
    """New data are waiting. The answer shows that the actor had not failed (S4)."""


class Withdraw(Message, frozen=True):
    """To SCI: the boot is over. Without a prompt answer the node ends the link (S1)."""


class Poison(Message, frozen=True):
    """`pointsman kill`."""

    hang: bool


# Actor to node


class Started(Message, frozen=True):
    pass


class Dismissed(Message, frozen=True):
    pass


class Withdrawn(Message, frozen=True):
    pass


class Crashed(Message, frozen=True):
    reason: str
    since: int


class Fault(Message, frozen=True):
    """The actor is sound, but its point must fall back."""

    reason: str


class Condition(Message, frozen=True):
    """What a machine sees that matters to its node in every state."""

    operating_voltage: bool
    contradictory: bool


Body = (
    Order
    | Report
    | Move
    | Stop
    | StatusRequest
    | StatusReport
    | PositionReport
    | AbilityReport
    | TimedOut
    | Unsafe
    | Happened
    | Lifecycle
    | Ready
    | Begin
    | Wake
    | Dismiss
    | Withdraw
    | Poison
    | Started
    | Dismissed
    | Withdrawn
    | Crashed
    | Fault
    | Condition
)


class Envelope(Message, frozen=True):
    sender: str
    receiver: str
    incarnation: int
    """Counts the starts of the sender."""
    boot: int
    """The boot that the message belongs to; 0 for a node's message that holds in any."""
    sequence: int
    """Counts from 1 for each pair of actors in each boot."""
    born: int
    """When the news arose, on the holding node's clock. Between two nodes it is an age instead."""
    body: Body
