"""What is known of one machine's wear, and what the maintainer has ordered for it. Pure."""

from msgspec import Struct, field

from pointsman.maintenance.wear import wording
from pointsman.maintenance.wear.condition import WearCondition, WearState
from pointsman.maintenance.wear.direction import Direction, Finding, Limits
from pointsman.maintenance.wear.measures import Throw
from transport.sci.telegrams import Side


class Orders(Struct, frozen=True):
    """What `pointsman wear` has ordered for a machine. Each is a Unix time, or 0 for no order."""

    relearn_from: float = 0.0
    muted_until: float = 0.0


class TurnId(Struct, frozen=True):
    number: int
    started: float

    def follows(self, other: "TurnId") -> bool:
        """True if either is greater: a clock may be set back, and a new journal counts from 1."""
        return self.number > other.number or self.started > other.started


class Record(Struct):
    """What is stored of a machine. To rename or drop a field needs a new version of the store."""

    wiring: str
    """A checksum of the wiring with which it was learnt."""
    orders: Orders = Orders()
    """The orders that have been carried out."""
    left: Direction = field(default_factory=Direction)
    right: Direction = field(default_factory=Direction)
    last_turn: TurnId | None = None
    """The last turn that was taken. After a crash, the journal may be ahead of it or behind."""


class Machine:
    """Keeps one machine's record. The methods that change it return sentences for the journal."""

    def __init__(self, name: str, limits: Limits, record: Record) -> None:
        self.name = name
        self.record = record
        self._limits = limits

    def rewire(self, wiring: str) -> list[str]:
        if wiring == self.record.wiring:
            return []
        self.record = Record(wiring, self.record.orders)
        return [f"{self.name} is learnt anew, because its wiring has changed"]

    def obey(self, orders: Orders, now: float) -> list[str]:
        news = []
        before = self.record.orders
        if orders.relearn_from != before.relearn_from:
            self.record = Record(self.record.wiring)
            news.append(f"{self.name} is learnt anew, on request")
        self.record.orders = orders
        if orders.muted_until != before.muted_until:
            if self.is_muted(now):
                news.append(f"{self.name} is muted for {_span(orders.muted_until - now)}")
            elif orders.muted_until < before.muted_until:
                news.append(f"{self.name} is no longer muted")
        return news

    def is_muted(self, at: float) -> bool:
        return at < self.record.orders.muted_until

    def take(self, side: Side, throw: Throw, turn: TurnId, now: float) -> list[str]:
        """Learn from a throw or judge it. A warning is news once, and again if it becomes drift."""
        if self.record.last_turn and not turn.follows(self.record.last_turn):
            return []
        self.record.last_turn = turn
        # An order that lies in the future was given before the clock was set back.
        if self.is_muted(turn.started) or turn.started < self.record.orders.relearn_from <= now:
            return []
        direction = self._directions()[side]
        before = direction.finding(self._limits)
        direction.take(throw, self._limits)
        after = direction.finding(self._limits)
        is_over = before is not None and after is None
        if is_over or _gravity(after) > _gravity(before):
            return [wording.reason(self.name, {side: direction}, self._limits)]
        return []

    def condition(self, now: float) -> WearCondition:
        """Return the machine's condition: that of a direction that warns, or else that learns."""
        directions = self._directions()
        summaries = {side: each.summary(self._limits) for side, each in directions.items()}
        states = {summary.state for summary in summaries.values()}
        state = min(states, key=[WearState.WARNING, WearState.LEARNING, WearState.NORMAL].index)
        named = {side: each for side, each in directions.items() if summaries[side].state is state}
        reason = wording.reason(self.name, named, self._limits)
        if self.is_muted(now):
            left = _span(self.record.orders.muted_until - now)
            return WearCondition(WearState.MUTED, f"muted for another {left}. {reason}", summaries)
        return WearCondition(state, reason, summaries)

    def _directions(self) -> dict[Side, Direction]:
        return {Side.LEFT: self.record.left, Side.RIGHT: self.record.right}


def _gravity(finding: Finding | None) -> int:
    """Rank a finding: drift above an odd throw, and that above none."""
    if finding is None:
        return 0
    return 2 if finding.throws_ago is None else 1


def _span(seconds: float) -> str:
    minutes = max(1, round(seconds / 60))
    if minutes < 120:
        return f"{minutes} min"
    hours = round(minutes / 60)
    return f"{hours} h" if hours < 48 else f"{round(hours / 24)} days"
