"""What a node's core asks of its shell."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct

from actors.core import Note
from actors.messages import Envelope
from supervisor.supervision.peer_messages import PeerFrame, Plan, RemoteStatus


class Spawn(Struct, frozen=True):
    actor: str
    incarnation: int


class Retire(Struct, frozen=True):
    """Revoke the actor, end its link or switch its outputs off, and answer with `Retired`."""

    actor: str
    is_final: bool = False
    """No actor follows under this configuration."""


class EndLink(Struct, frozen=True):
    """Without waiting for the SCI actor, which may be hung and not yet found."""

    actor: str


class OutputsOff(Struct, frozen=True):
    """The actor has gone, and its outputs are off. Another may start."""

    actor: str


class StillWaiting(Struct, frozen=True):
    """The outputs are not confirmed to be off, or the device is not ready. More news follows."""

    actor: str
    problem: str
    is_broken: bool
    """The driver itself is at fault, rather than its device being absent."""


class GaveUp(Struct, frozen=True):
    """A machine that is leaving has had this problem for a lease, and is waited for no longer."""

    actor: str
    problem: str
    may_be_on: bool


Retired = OutputsOff | StillWaiting | GaveUp


class DeviceFailed(Struct, frozen=True):
    actor: str
    reason: str
    since: int


class Confirmed(Struct, frozen=True, gc=False):
    """When a point was last known to be well."""

    at: int
    reason: str
    """What it fails for, should that time grow a lease old."""


class DeviceNews(NamedTuple):
    """What a node's devices tell its core in each turn."""

    events: list[Retired | DeviceFailed]
    samples_at: int
    """No sample is older, but for those of the lagging points."""
    lagging: Mapping[str, Confirmed]


class Inform(Struct, frozen=True):
    """From a group to the core, which puts it in a frame."""

    node: str
    payload: Plan | RemoteStatus


class Dispatch(Struct, frozen=True):
    node: str
    frame: PeerFrame


class Log(Struct, frozen=True):
    source: str
    note: Note


NodeEffect = Spawn | Retire | EndLink | Envelope | Inform | Dispatch | Log
"""An envelope is to be delivered to an actor of this node."""
