"""The production cores of one point, as numbered states with remembered transitions.

Time stands still at 0 and timers expire by choice, so a core's answer depends on its state and its
input alone. Each is computed once, by running the core on a copy.
"""

import copy
import functools
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

from msgspec.structs import replace as amend

from actors.core import Core, Drive, Effect, Event, Gate, Lease, Read, Transmit
from actors.messages import Crashed, Detection, Envelope, Started, State
from actors.runtime.guard import Guard
from actors.samples import Inputs
from pointsman.interlocking.core import terms_for
from supervisor.config.model import PointConfig
from supervisor.point_actors import guard_for
from supervisor.supervision.effects import EndLink, OutputsOff, Retire, Spawn
from supervisor.supervision.own_point import OwnPoint
from supervisor.supervision.remote_statuses import RemoteStatuses
from supervisor.supervision.restarts import Child
from supervisor.supervision.supply import Conditions
from transport.sci.telegrams import Telegram

T = TypeVar("T")

_LATER = 1 << 40
_CONTACTS = {
    Detection.LEFT: Inputs(True, False),
    Detection.RIGHT: Inputs(False, True),
    Detection.NO_END_POSITION: Inputs(False, False),
    Detection.TRAILED: Inputs(False, False, trailed=True),
    Detection.ERROR: Inputs(True, True),
}

Output = int | Drive | Gate | Telegram
"""What an actor puts out. A number stands for a message."""
Duty = int | Spawn | Retire | EndLink


class Numbering(Generic[T]):
    """Gives each distinct item a number, which is its index in `items`."""

    def __init__(self) -> None:
        self.items: list[T] = []
        self._numbers: dict[Hashable, int] = {}

    def number(self, item: T, key: Hashable) -> int:
        if (number := self._numbers.setdefault(key, len(self.items))) == len(self.items):
            self.items.append(item)
        return number


class ActorTurn(NamedTuple):
    state: int
    outputs: tuple[Output, ...]


class NodeTurn(NamedTuple):
    state: int
    duties: tuple[Duty, ...]


class GroupFacts(NamedTuple):
    granted: int
    state: State | None
    is_waiting: bool
    """True while the node waits for a back-off to end."""


class NumberedCores:
    def __init__(self, point: PointConfig) -> None:
        self.point = point = replace(point)
        self.guards: Numbering[Guard] = Numbering()
        self.groups: Numbering[OwnPoint] = Numbering()
        self.messages: Numbering[Envelope] = Numbering()
        self._codec = terms_for(point).codec
        self.act = functools.cache(self._act)
        self.decide = functools.cache(self._decide)
        self.spawn = functools.cache(self._spawn)
        self.facts = functools.cache(self._facts)
        self.first_group = self._keep_group(OwnPoint(point, 0, 1))

    def message(self, envelope: Envelope) -> int:
        return self.messages.number(envelope, envelope)

    def crash_report(self, guard: int) -> int:
        return self.message(self.guards.items[guard].to_node(Crashed("crashed", 0)))

    def backdated(self, message: int) -> int:
        """Return the message, dated earlier if it reports a crash.

        With time standing still, this is how a failure comes to lie before a reset.
        """
        envelope = self.messages.items[message]
        if isinstance(envelope.body, Crashed):
            return self.message(amend(envelope, body=amend(envelope.body, since=-1)))
        return message

    def _spawn(self, actor: str, incarnation: int) -> int:
        return self._keep_guard(guard_for(self.point, actor, incarnation))

    def _act(
        self,
        state: int,
        event: int | Event,
        lease: Lease,
        contacts: Detection | None,
        drive_voltage: bool | None,
    ) -> ActorTurn:
        """Run one turn of an actor. A machine samples its `contacts` in each, as its shell does."""
        guard = copy.copy(self.guards.items[state])
        guard.__dict__ = {name: copy.copy(value) for name, value in vars(guard).items()}
        taken = self.messages.items[event] if isinstance(event, int) else event
        effects: list[Effect] = guard.handle(taken, 0, lease)
        while contacts is not None:
            inputs = replace(_CONTACTS[contacts], drive_voltage=drive_voltage)
            effects += (more := guard.resume(inputs, 0, lease))
            contacts = contacts if Read() in more else None
        outputs: list[Output] = []
        for effect in effects:
            if isinstance(effect, Envelope):
                outputs.append(self.message(effect))
            elif isinstance(effect, Transmit):
                outputs.append(self._codec.decode(effect.data))
            elif isinstance(effect, Drive | Gate):
                outputs.append(effect)
        return ActorTurn(self._keep_guard(guard), tuple(outputs))

    def _decide(self, state: int, event: int | str) -> NodeTurn:
        """Run one turn of the node. Cutting an actor off and starting one take no time."""
        group = copy.deepcopy(self.groups.items[state], {id(self.point): self.point})
        if isinstance(event, int):
            group.heard(self.messages.items[event], 0)
        elif event == "reset":
            group.reset(0)
        elif event == "back-off":
            group.tick(_LATER)
        elif event == "pause" and group.granted:
            group.fail("paused")
        duties: list[Duty] = []
        while effects := group.settle(0):
            for effect in effects:
                if isinstance(effect, Envelope):
                    duties.append(self.message(effect))
                elif isinstance(effect, Spawn | Retire | EndLink):
                    duties.append(effect)
                if isinstance(effect, Retire):
                    group.retired(OutputsOff(effect.actor), 0)
                elif isinstance(effect, Spawn):
                    group.heard(
                        Envelope(effect.actor, "", effect.incarnation, 0, 0, 0, Started()), 0
                    )
        return NodeTurn(self._keep_group(group), tuple(duties))

    def _facts(self, state: int) -> GroupFacts:
        group = self.groups.items[state]
        return GroupFacts(group.granted, group.state, group.due() is not None)

    def _keep_guard(self, guard: Guard) -> int:
        return self.guards.number(guard, _key_of(guard))

    def _keep_group(self, group: OwnPoint) -> int:
        group.fault = group.fault and "failed"  # the wording decides nothing
        return self.groups.number(group, _key_of(group))


def _key_of(value: Any) -> Hashable:
    """Return everything in `value` that can change, as a key."""
    if isinstance(value, dict):
        return tuple((name, _key_of(each)) for name, each in sorted(value.items()))
    if isinstance(value, list):
        return tuple(map(_key_of, value))
    if hasattr(value, "__dataclass_fields__") and hasattr(value, "__dict__"):
        return None  # configuration
    if isinstance(value, Guard | Core | OwnPoint | Child | Conditions | RemoteStatuses):
        return _key_of(vars(value))
    key: Hashable = value
    return key
