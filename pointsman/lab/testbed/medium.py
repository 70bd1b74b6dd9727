"""The network under one RaSTA link. It loses, repeats and reorders datagrams, or holds streams."""

import functools
from collections.abc import Callable
from enum import StrEnum

from pointsman.lab.testbed.timeline import Timeline
from transport.durations import MS


class Impairment(StrEnum):
    LOSS = "link loses"
    DUPLICATION = "link repeats"
    REORDERING = "link reorders"
    DEAD_CHANNEL = "link channel dead"


class StreamImpairment(StrEnum):
    CUT_CHANNEL = "link channel cut"
    STALLED_CHANNEL = "link channel stalls"
    STALL = "link stalls"


AnyImpairment = Impairment | StreamImpairment
_OF_ONE_CHANNEL = (
    Impairment.DEAD_CHANNEL,
    StreamImpairment.CUT_CHANNEL,
    StreamImpairment.STALLED_CHANNEL,
)


class Medium:
    def __init__(self, timeline: Timeline, channels: int, *, has_streams: bool = False) -> None:
        self._timeline = timeline
        self._channels = channels
        self.kinds: list[AnyImpairment] = [*(StreamImpairment if has_streams else Impairment)]
        self.impairments: set[AnyImpairment] = set()
        self.lossy_until = 0

    def may_break(self, impairment: AnyImpairment) -> bool:
        """True if RaSTA may end the connection because of this impairment."""
        if impairment in _OF_ONE_CHANNEL:
            return self._channels == 1
        return impairment is not Impairment.DUPLICATION

    def cuts(self, channel: int) -> bool:
        return channel == 0 and StreamImpairment.CUT_CHANNEL in self.impairments

    def stalls(self, channel: int) -> bool:
        if any(map(self.may_break, self.impairments)):
            self.lossy_until = self._timeline.now
        is_hit = channel == 0 and StreamImpairment.STALLED_CHANNEL in self.impairments
        return is_hit or StreamImpairment.STALL in self.impairments

    def carry(self, channel: int, datagram: bytes, deliver: Callable[[bytes], None]) -> None:
        impairments = self.impairments
        timeline = self._timeline
        if not impairments:
            deliver(datagram)
            return
        if any(map(self.may_break, impairments)):
            self.lossy_until = timeline.now
        if Impairment.DEAD_CHANNEL in impairments and channel == 0:
            return
        if Impairment.LOSS in impairments and timeline.random.random() < 0.5:
            return
        late = timeline.random.randrange(150 * MS) if Impairment.REORDERING in impairments else 0
        late_again = timeline.random.randrange(500 * MS)
        delays = [late, late_again] if Impairment.DUPLICATION in impairments else [late]
        for delay in delays:
            timeline.at(timeline.now + delay, functools.partial(deliver, datagram))
