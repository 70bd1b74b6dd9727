"""Decides what the faults of one point do to its telegrams and its link. Pure.

Faults belong to the point, and outlive its connections. Telegrams that wait belong to one
connection, and end with it. They wait in one queue, so none overtakes another.

In Baseline 4 a telegram ends the PDI connection, and the link stays up. If a fault has hidden that
telegram, the interlocking still trusts the last position. The link is therefore ended as soon as
that fault is over.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from actors.core import Note, Topic, Transmit
from pointsman.lab.misbehaviour.telegrams import (
    decoded,
    describe,
    with_sides_swapped,
    with_wrong_sender,
)
from pointsman.operation.faults import CheckedFault, LinkFault
from supervisor.config.model import PointConfig
from supervisor.node.requests import StandingFault
from transport.durations import earliest, micros
from transport.rasta.settings import RastaSettings
from transport.sci.telegrams import (
    CdClosePdi,
    CdReleaseForMaintenance,
    CdVersionCheck,
    MsgInitialisationCompleted,
    MsgPdiNotAvailable,
    MsgPointPosition,
    MsgResetPdi,
    MsgVersionCheck,
)

MAX_WAITING = 1000


class DropLink(NamedTuple):
    reason: str


Effect = Transmit | Note | DropLink


class Key(NamedTuple):
    """What identifies a fault. A new fault takes the place of one with the same key."""

    kind: str
    telegram: str | None = None
    channel: float | None = None


@dataclass
class _ActiveFault:
    key: Key
    number: float | None
    times: int | None
    """How many more telegrams it applies to."""
    until: int | None


class _HeldTelegram(NamedTuple):
    data: bytes
    due: int | None
    """When to send it, or None if it waits until the faults are cleared."""
    causes: tuple[Key, ...]
    meant: str


_SILENCE = Key(LinkFault.LINK_SILENT)
_LOSS = Key(LinkFault.LOSS)
_HIDING = (LinkFault.DROP, LinkFault.WRONG_SENDER, LinkFault.TRUNCATE)


class Misbehaviour:
    def __init__(self, point: PointConfig) -> None:
        self.is_linked = False
        self._faults: dict[Key, _ActiveFault] = {}
        self._waiting: deque[_HeldTelegram] = deque()
        self._hiding_the_end: set[Key] = set()
        self.configure(point)

    def configure(self, point: PointConfig) -> None:
        self.point = point
        self._own_codec = point.codec()
        self._peer_codec = point.codec(of_interlocking=True)

    @property
    def is_active(self) -> bool:
        """True if the point has any fault. If it has none, no telegram waits either."""
        return bool(self._faults)

    @property
    def is_stream_silent(self) -> bool:
        """True if telegrams must wait in both directions. RaSTA loses its packets instead."""
        return _SILENCE in self._faults and not isinstance(self.point.sci, RastaSettings)

    @property
    def deadline(self) -> int | None:
        silence = self._faults.get(_SILENCE)
        first = self._waiting[0].due if self._waiting and not self.is_stream_silent else None
        return earliest(first, silence.until if silence else None)

    def standing(self) -> tuple[StandingFault, ...]:
        return tuple(
            StandingFault(self.point.name, key.kind, each.number, key.telegram, each.times)
            for key, each in self._faults.items()
        )

    def add(self, fault: CheckedFault, now: int) -> None:
        channel = fault.number if fault.kind == LinkFault.CHANNEL_DEAD else None
        key = Key(fault.kind, fault.telegram, channel)
        until = now + micros(fault.number or 0) if key == _SILENCE else None
        self._faults[key] = _ActiveFault(key, fault.number, fault.times, until)

    def clear(self, now: int) -> list[Effect]:
        """End every fault. What has been waiting is sent at once."""
        self._faults = {}
        self._waiting = deque(each._replace(due=now) for each in self._waiting)
        return self.advance(now)

    def send_bytes(self, data: bytes) -> list[Effect]:
        """Send raw bytes ahead of the telegrams that wait, untouched by the other faults."""
        return self._transmit(data, f" ({LinkFault.SEND})")

    def passes(self, channel: int, chance: Callable[[], float]) -> bool:
        """True if a RaSTA packet gets through on this channel, which counts from 0."""
        faults = self._faults
        if _SILENCE in faults or Key(LinkFault.CHANNEL_DEAD, channel=channel + 1) in faults:
            return False
        loss = faults.get(_LOSS)
        return loss is None or chance() >= (loss.number or 0)

    def link_up(self) -> None:
        self.is_linked = True

    def link_down(self) -> list[Effect]:
        self.is_linked = False
        return self._end_connection()

    def received(self, data: bytes) -> list[Effect]:
        """Notice that the interlocking has ended the PDI connection, or begins a new one."""
        telegram = decoded(data, self._own_codec)
        if isinstance(telegram, CdClosePdi | CdReleaseForMaintenance | CdVersionCheck):
            return self._end_connection()
        return []

    def send(self, data: bytes, now: int) -> list[Effect]:
        """Apply the faults to a telegram that the point means to send."""
        telegram = decoded(data, self._peer_codec)
        meant = describe(data, self._peer_codec)
        if not self.is_linked:
            return [_not_sent(meant, "the link has ended")]
        effects = self._end_connection() if isinstance(telegram, MsgVersionCheck) else []
        causes: list[Key] = []

        def strikes(kind: LinkFault) -> _ActiveFault | None:
            if (fault := self._use(kind, meant.split()[0])) is not None:
                causes.append(fault.key)
            return fault

        if strikes(LinkFault.DROP):
            effects.append(_not_sent(meant, LinkFault.DROP))
        else:
            has_side = isinstance(telegram, MsgPointPosition) and with_sides_swapped(data) != data
            if has_side and strikes(LinkFault.WRONG_POSITION):
                data = with_sides_swapped(data)
            if strikes(LinkFault.WRONG_SENDER):
                data = with_wrong_sender(data, self.point.sci.padding)
            if strikes(LinkFault.TRUNCATE):
                data = data[:-1]
            copies = 2 if strikes(LinkFault.DUPLICATE) else 1
            due: int | None = now
            if delay := strikes(LinkFault.DELAY):
                due = now + micros(delay.number or 0)
            if isinstance(telegram, MsgInitialisationCompleted) and strikes(LinkFault.STALL):
                due = None
                effects.append(Note(Topic.STATE, f"holding back {meant} ({LinkFault.STALL})"))
            self._waiting += [_HeldTelegram(data, due, tuple(causes), meant)] * copies
        if isinstance(telegram, MsgPdiNotAvailable | MsgResetPdi):
            self._hiding_the_end |= {key for key in causes if key.kind in _HIDING}
        return effects + self.advance(now)

    def advance(self, now: int) -> list[Effect]:
        """Send what is due, and end the faults that are over."""
        effects: list[Effect] = []
        silence = self._faults.get(_SILENCE)
        if silence is not None and now >= (silence.until or 0):
            del self._faults[_SILENCE]
            effects.append(Note(Topic.STATE, f"{LinkFault.LINK_SILENT} is over"))
        while self._waiting and not self.is_stream_silent:
            data, due, causes, meant = self._waiting[0]
            if due is None or now < due:
                break
            self._waiting.popleft()
            kinds = ", ".join(key.kind for key in causes)
            if describe(data, self._peer_codec) != meant:
                kinds += f", in place of {meant}"
            effects += self._transmit(data, f" ({kinds})" if kinds else "")
        self._forget_spent_faults()
        if len(self._waiting) > MAX_WAITING:
            return effects + self._end_link(f"a fault holds more than {MAX_WAITING} telegrams back")
        if self._hiding_the_end and self._hiding_the_end.isdisjoint(self._faults):
            return effects + self._end_link("a fault has hidden the end of the PDI connection")
        return effects

    def _use(self, kind: LinkFault, telegram: str) -> _ActiveFault | None:
        """Return the fault of this kind that applies to the telegram, and count the use.

        A fault that names the telegram comes first.
        """
        for key in (Key(kind, telegram), Key(kind)):
            if (fault := self._faults.get(key)) is not None and fault.times != 0:
                if fault.times is not None:
                    fault.times -= 1
                return fault
        return None

    def _forget_spent_faults(self) -> None:
        """Remove the faults whose count has run out, once none of their telegrams waits."""
        for key in [key for key, fault in self._faults.items() if fault.times == 0]:
            if not any(key in each.causes for each in self._waiting):
                del self._faults[key]

    def _transmit(self, data: bytes, remark: str) -> list[Effect]:
        text = f"sent {describe(data, self._peer_codec)}{remark}"
        if _SILENCE in self._faults:
            text += ", but the link is silent"
        return [Transmit(data), Note(Topic.TELEGRAM, text, data=data)]

    def _end_link(self, reason: str) -> list[Effect]:
        return [*self.link_down(), DropLink(reason)]

    def _end_connection(self) -> list[Effect]:
        lost: list[Effect] = [
            _not_sent(each.meant, "its connection has ended") for each in self._waiting
        ]
        self._waiting.clear()
        self._hiding_the_end.clear()
        self._forget_spent_faults()
        return lost


def _not_sent(telegram: str, why: str) -> Note:
    return Note(Topic.STATE, f"did not send {telegram} ({why})")
