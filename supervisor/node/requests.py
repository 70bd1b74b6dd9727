"""What tools ask a node, and what it answers."""

from typing import Annotated

from msgspec import Meta, Struct, field

from actors.core import Topic
from actors.drivers.sim.blades import LONGEST_TRAVEL, FieldFault
from actors.messages import Detection, State, Substate
from actors.sci import Pdi
from actors.turns import Mark
from supervisor.supervision.latch import Since
from supervisor.supervision.restarts import Life
from transport.bus.packing import Message
from transport.sci.telegrams import Degraded, Position, Side

PAGE = 50
"""Points per answer, so that a large station's status never holds a node up."""
CHUNK = 48 * 1024

Asker = Annotated[str, Meta(max_length=200)]
"""Who asks, in the tool's own words. It is for the journal, and proves nothing."""


class Survey(Message, frozen=True):
    start: int = 0
    points: tuple[str, ...] | None = None
    """Only these, up to a page of them."""


class Reset(Message, frozen=True):
    point: str
    by: Asker = ""


class Kill(Message, frozen=True):
    actor: str
    hang: bool


class KillOwner(Message, frozen=True):
    """The owner of this machine's device."""

    machine: str
    hang: bool


class Stall(Message, frozen=True):
    """Holds the node's own turn up, once it has answered."""

    duration: int


class Inject(Message, frozen=True):
    machine: str
    fault: FieldFault


class Slow(Message, frozen=True):
    machine: str
    travel: Annotated[int, Meta(ge=1, le=LONGEST_TRAVEL)]


class Stiffen(Message, frozen=True):
    machine: str
    growth: Annotated[float, Meta(gt=0, le=1)]


class Misbehave(Message, frozen=True):
    """A fault of a point's telegrams or link, in its user's words. The node checks them."""

    point: str
    kind: str
    value: str | None = None
    telegram: str | None = None
    times: int | None = None


class Supply(Message, frozen=True):
    point: str
    on: bool


class Follow(Message, frozen=True):
    """Events from `read` on. Those before `recorded` are no longer needed."""

    run: int
    read: int
    recorded: int
    journal_trouble: str | None = None
    """Why the journal cannot record. The node passes it on to `status`."""


class Recall(Message, frozen=True):
    """The configuration that the node runs, or the one before it, compressed."""

    previous: bool
    offset: int


class Stage(Message, frozen=True):
    offset: int
    data: bytes
    last: bool
    tool: int = 0
    """Any other number reserves the node for that tool, so that two applies do not mix."""
    replaces: str | None = None
    """The digest of what the tool has found the node running."""


class Commit(Message, frozen=True):
    digest: str
    withheld: tuple[str, ...] = ()
    """Points whose wiring is still in use. They are left out until a `Commit` that names none."""
    by: Asker = ""


class Release(Message, frozen=True):
    """Ends the tool's reservation."""

    tool: int


Request = (
    Survey
    | Reset
    | Kill
    | KillOwner
    | Stall
    | Inject
    | Slow
    | Stiffen
    | Misbehave
    | Supply
    | Follow
    | Recall
    | Stage
    | Commit
    | Release
)


class MachineStatus(Struct, frozen=True):
    node: str
    detection: Detection | None = None
    motor: Side | None = None
    drive_voltage: bool | None = None
    driver: str | None = None
    device_errors: int = 0


class ActorStatus(Struct, frozen=True):
    state: Life
    restarts: int
    last_failure: str | None


class StandingFault(Struct, frozen=True):
    target: str
    kind: str
    value: float | None = None
    """Seconds, a share or a channel."""
    telegram: str | None = None
    times: int | None = None
    """How many more times it strikes."""


class Certificates(Struct, frozen=True):
    """What `transport.link.CertificateStatus` says."""

    expires: float | None
    warnings: tuple[str, ...]
    refusal: str | None


class PointStatus(Struct, frozen=True):
    """What one node knows of one point. Only the point's own node gives a state."""

    machines: dict[str, MachineStatus]
    actors: dict[str, ActorStatus]
    state: State | None = None
    position: Position | None = None
    reason: str | None = None
    moving: Side | None = None
    connection: Pdi | None = None
    link: dict[str, int] = {}
    link_trouble: str | None = None
    baseline: int | None = None
    substate: Substate | None = None
    degraded: Degraded | None = None
    is_able: bool | None = None
    faults: tuple[StandingFault, ...] = ()
    fallback_since: Since | None = None
    timeouts: tuple[str, ...] = ()
    """What went wrong, for each side whose last throw timed out."""
    commanded: Side | None = None
    certificates: Certificates | None = None


class NodeStatus(Message, frozen=True):
    pid: int
    points: dict[str, PointStatus]
    more: bool
    digest: str = ""
    """Of the configuration that the node runs."""
    chaos: bool = False
    unconfirmed: dict[str, str] = field(default_factory=dict)
    """The machines and nodes whose outputs should be off and may not be, each with the cause."""
    journal_trouble: str | None = None
    """Why the node's events are not being recorded."""
    release: str | None = None


class Event(Struct, frozen=True, array_like=True, gc=False):
    number: int
    time: float
    source: str
    topic: Topic
    text: str
    boot: int
    mark: Mark | None
    data: bytes = b""


class Events(Message, frozen=True):
    run: int
    """Differs for each start of the node."""
    events: tuple[Event, ...]
    more: bool
    is_behind: bool = False
    """The node has put off events that it cannot give yet."""
    is_loaded: bool = False
    """It has hardly been idle of late, so questions that can wait should."""


class Text(Message, frozen=True):
    data: bytes
    more: bool


class Working(Message, frozen=True):
    """Ask again."""


class Done(Message, frozen=True):
    pass


class Refusal(Message, frozen=True):
    reason: str


Reply = NodeStatus | Events | Text | Working | Done | Refusal
