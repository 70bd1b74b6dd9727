"""What nodes say to each other."""

from actors.messages import Envelope
from transport.bus.packing import Message


class Plan(Message, frozen=True):
    """From a point's own node to a remote one: prepare for this boot, or halt if it is 0."""

    point: str
    boot: int
    resets: int
    """Changes with each reset that clears restart limits."""
    epoch: int
    """Changes with each reset of any kind. A failure counts until it does."""
    css: bytes
    data: bytes
    """The digest of the machines' data: the present ones, or with `is_leaving` the next."""
    is_leaving: bool = False
    """Make way for new data."""


class RemoteStatus(Message, frozen=True):
    """From a remote node to the point's own node, on every change."""

    point: str
    boot: int
    missing: str | None = None
    """What keeps the node from taking part."""
    fault: str | None = None
    """What failed during this epoch."""
    epoch: int | None = None
    supplied: bool | None = None
    contradictory: bool = False
    cycles: int = 0
    """How many cycles of the supply its machines have seen."""
    is_new: bool = False
    """The node has taken new data or given up the old, and has had no plan since."""
    left_for: bytes | None = None
    """It holds nothing of the point any more, and has installed these data."""


class Lag(Message, frozen=True):
    """A point that the sender has not confirmed to be well for some time."""

    point: str
    age: int
    reason: str


class Heartbeat(Message, frozen=True):
    age: int = 0
    """How long ago the sender last found all points well, but for those that lag."""
    lags: tuple[Lag, ...] = ()
    may_be_on: bool = True
    """False once every output that it has for the receiver's points is halted and off."""
    is_stopping: bool = False
    """The sender is being stopped, so the end of the session will be no surprise."""


Payload = Plan | RemoteStatus | Heartbeat | Envelope
"""In a frame, an envelope's `born` holds its age, as clocks of two hosts are never compared."""


class PeerFrame(Message, frozen=True):
    session: int
    """The sender's incarnation: it changes at every start, and whenever it loses the receiver."""
    peer_session: int
    sequence: int
    token: int
    """The sender's clock, which means nothing to the receiver."""
    echo: int
    """The newest token that the sender has had from the receiver."""
    left_after: int
    """A token moved on by the time that the sender has held it: the frame is no older."""
    payload: Payload
