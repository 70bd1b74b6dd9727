"""The actors that one node runs for one point, and the lease that they work under."""

from abc import ABC, abstractmethod

from actors.core import Note, Topic, unexpected
from actors.messages import (
    NODE,
    Body,
    Condition,
    Crashed,
    Dismiss,
    Dismissed,
    Envelope,
    Fault,
    Started,
    Wake,
    Withdrawn,
)
from supervisor.config.checksums import css, machine_data
from supervisor.config.model import PointConfig
from supervisor.supervision.effects import (
    GaveUp,
    Log,
    NodeEffect,
    OutputsOff,
    Retire,
    Retired,
    StillWaiting,
)
from supervisor.supervision.restarts import Child, Life
from supervisor.supervision.supply import NEVER_SAMPLED, Conditions, Sampled
from transport.durations import earliest


class ActorGroup(ABC):
    """A point's actors on one node. Its methods gather effects, and `settle` hands them over."""

    peers: tuple[str, ...]
    """The nodes whose loss this group does not survive."""

    def __init__(self, point: PointConfig, node: str, now: int) -> None:
        self.point = point
        self.css = css(point)
        self.data = machine_data(point)
        self.children = {
            actor: Child(actor, point.supervision.max_restarts)
            for actor, place in point.placement.items()
            if place == node
        }
        self.boot = 0
        """The boot that is being prepared or is running."""
        self.granted = 0
        """The boot that the actors may work in."""
        self.granted_at = now
        self.withdraw_by: int | None = None
        """When the point's link must end, if its SCI actor has not said its last word by then."""
        self.fault: str | None = None
        self.reset_at = now
        """A failure that began before this is covered by the reset."""
        self._conditions = Conditions([m.actor for m in point.machines if m.node == node])
        self._effects: list[NodeEffect] = [Retire(actor) for actor in self.children]
        self.is_leaving = False
        self._staying: frozenset[str] = frozenset()

    def leave(self) -> None:
        """Make way for a new configuration: halt, and retire every actor for good.

        An actor that runs must first show that it is sound, or the change would hide a hang (S4).
        """
        self._withdraw()
        self.is_leaving = True
        self._staying = frozenset(self.children)
        for name, child in self.children.items():
            child.is_leaving = True
            if child.is_current(child.incarnation):
                self._effects.append(Envelope(NODE, name, 0, 0, 0, self.reset_at, Dismiss()))
            else:
                self._effects.append(child.retire())

    @property
    def has_left(self) -> bool:
        return self.is_leaving and not self._staying

    @property
    def is_serving(self) -> bool:
        """Whether the loss of any part is a failure, rather than something to wait out."""
        return bool(self.granted)

    def heard(self, envelope: Envelope, now: int, sampled: Sampled = NEVER_SAMPLED) -> None:
        child = self.children.get(envelope.sender)
        if child is None or not child.is_current(envelope.incarnation):
            return
        match envelope.body:
            case Started():
                self._effects += child.started()
                self._started(child)
            case Dismissed():
                self._effects.append(child.retire())
            case Withdrawn():
                self._withdrawn()
            case Crashed(reason, since):
                self.actor_failed(child.name, reason, since, now)
            case Fault(reason):
                if envelope.boot == self.granted != 0:
                    self.fail(reason)
            case Condition() as condition:
                self._conditions.hear(child.name, condition, sampled, now)
            case other:
                raise unexpected(other)

    def actor_failed(self, actor: str, reason: str, since: int, now: int) -> None:
        self._conditions.interrupt(actor)
        covered = since < self.reset_at
        self._effects += self.children[actor].fail(reason, now, counts=not covered)
        if covered:
            self._begin_again(now)
        else:
            self.fail(reason)

    def retired(self, result: Retired, now: int) -> None:
        if self.is_leaving:
            self._let_leave(result)
        elif isinstance(result, OutputsOff):
            self._effects += self.children[result.actor].retired(now)
        else:
            self._effects += self.children[result.actor].still_waiting(result.problem)
            if isinstance(result, StillWaiting) and result.is_broken:
                self.fail(f"{result.actor} failed to start: {result.problem}")

    def _let_leave(self, result: Retired) -> None:
        """Wait no longer than a lease, since the new data may be there to replace a dead module."""
        if isinstance(result, StillWaiting):
            return
        self._staying -= {result.actor}
        child = self.children[result.actor]
        has_run = child.incarnation > child.inherited
        if isinstance(result, GaveUp) and (result.may_be_on or has_run):
            self.fail(f"{result.actor} could not be switched off: {result.problem}")

    def tick(self, now: int) -> None:
        for child in self.children.values():
            self._effects += child.tick(now)

    def due(self) -> int | None:
        return earliest(*(child.due for child in self.children.values()))

    def settle(self, now: int) -> list[NodeEffect]:
        self._conclude(now)
        effects = self._effects
        self._effects = []
        return effects

    @abstractmethod
    def fail(self, reason: str) -> None:
        """Halt the point for a failure. Nothing else decides what a failure leads to (S4)."""

    @abstractmethod
    def stop(self) -> None:
        """Halt, and never boot again, since the node is stopping."""

    @abstractmethod
    def peer_joined(self, node: str, now: int) -> None: ...

    @abstractmethod
    def peer_lost(self, node: str, reason: str) -> None: ...

    @abstractmethod
    def _begin_again(self, now: int) -> None:
        """Boot once more, since news has come of a failure that the last reset covers."""

    @abstractmethod
    def _conclude(self, now: int) -> None: ...

    def _started(self, child: Child) -> None:  # noqa: B027
        pass

    def _withdrawn(self) -> None:  # noqa: B027
        pass

    def _missing(self) -> str | None:
        """Say which part keeps the group from booting, if any does."""
        if self.is_leaving:
            return "new data are being installed"
        absent = [child for child in self.children.values() if child.life is not Life.RUNNING]
        if not absent:
            return None
        return max(
            absent, key=lambda child: child.life is Life.DOWN or bool(child.off_problem)
        ).absence()

    def _grant(self, now: int) -> None:
        self.granted_at = now  # first, since another thread may be reading the lease
        self.granted = self.boot

    def _withdraw(self) -> None:
        if self.granted:
            self.granted = 0
            for actor in reversed(self.children):  # the machines first
                self._tell(actor, Wake())

    def _clear_failures(self) -> None:
        for child in self.children.values():
            self._effects += child.clear_failures()

    def _tell(self, actor: str, body: Body, boot: int = 0) -> None:
        if self.children[actor].life is Life.RUNNING:
            self._effects.append(Envelope(NODE, actor, 0, boot, 0, self.reset_at, body))

    def _log(self, topic: Topic, text: str) -> None:
        self._effects.append(Log(self.point.name, Note(topic, text)))
