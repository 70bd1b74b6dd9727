"""What tools ask a node, and what it answers."""

from msgspec import Struct

from actors.drivers.blades import FieldFault
from actors.messages import Detection, State
from actors.pdi import Pdi
from supervisor.node.restarts import Life
from transport.packing import Message
from transport.telegrams import Position, Side

PAGE = 50
"""Points per answer, so that a large station's status never holds a node up."""


class Survey(Message, frozen=True):
    start: int = 0
    point: str | None = None


class Reset(Message, frozen=True):
    point: str


class Kill(Message, frozen=True):
    actor: str
    hang: bool


class Inject(Message, frozen=True):
    machine: str
    fault: FieldFault


class Supply(Message, frozen=True):
    point: str
    on: bool


Request = Survey | Reset | Kill | Inject | Supply


class MachineStatus(Struct, frozen=True):
    node: str
    detection: Detection | None = None
    motor: Side | None = None
    drive_voltage: bool | None = None


class ActorStatus(Struct, frozen=True):
    state: Life
    restarts: int
    last_failure: str | None


class Share(Struct, frozen=True):
    """What one node knows of one point. Only the point's own node gives a state."""

    machines: dict[str, MachineStatus]
    actors: dict[str, ActorStatus]
    state: State | None = None
    position: Position | None = None
    reason: str | None = None
    moving: Side | None = None
    connection: Pdi | None = None
    link: dict[str, int] = {}


class Shares(Message, frozen=True):
    pid: int
    points: dict[str, Share]
    more: bool


class Done(Message, frozen=True):
    pass


class Refusal(Message, frozen=True):
    reason: str


Reply = Shares | Done | Refusal
