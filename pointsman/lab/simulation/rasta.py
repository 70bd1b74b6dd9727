"""The `rasta` link in virtual time: the production layers, on a simulated network."""

import functools
from collections import deque

from pointsman.lab.simulation.hub import VirtualHub
from pointsman.lab.testbed.medium import Medium
from pointsman.lab.testbed.timeline import Alarm, Task, Timeline
from transport.link import Link, PollItem
from transport.links.rasta import RastaLink
from transport.rasta.settings import Pace, RastaSettings

_SOCKET_DATAGRAMS = 200


class RastaWire:
    def __init__(self, settings: RastaSettings, medium: Medium, timeline: Timeline) -> None:
        self.medium = medium
        self.timeline = timeline
        self._settings = settings
        self.ends: dict[int, _RastaEnd] = {}

    def point_end(self, wake: Task, hub: VirtualHub) -> Link:
        return _RastaEnd(self, self._settings, wake, hub)

    def interlocking_end(self, wake: Task) -> Link:
        return _RastaEnd(self, self._settings.mirrored(), wake, None)

    def deliver(self, receiver: int, channel: int, datagram: bytes) -> None:
        if (end := self.ends.get(receiver)) is not None:
            end.inbox.append((channel, datagram))
            end.alarm.soon()


class _RastaEnd(RastaLink):
    def __init__(
        self, wire: RastaWire, settings: RastaSettings, wake: Task, hub: VirtualHub | None
    ) -> None:
        super().__init__(settings, Pace.QUICK if hub is None else Pace.STANDARD)
        self._wire = wire
        self._wake = wake
        self._owner = None if hub is None else hub.threads
        self.inbox: deque[tuple[int, bytes]] = deque(maxlen=_SOCKET_DATAGRAMS)
        ring = self._turn if hub is None else functools.partial(hub.call_soon, self._turn)
        self.alarm = Alarm(wire.timeline, ring)
        wire.ends[settings.id] = self

    def descriptors(self) -> list[PollItem]:
        return []

    def _turn(self) -> None:
        if self._closed:
            return
        while self.inbox:
            self.arrive(*self.inbox.popleft())
        self.tick()

    def _now(self) -> int:
        return self._wire.timeline.now if self._owner is None else self._owner.now()

    def _random_word(self) -> int:
        """Return a random first sequence number, which is often just short of the wrap-around."""
        chance = self._wire.timeline.random
        return chance.choice((chance.getrandbits(32), -chance.randint(1, 30) % (1 << 32)))

    def _transmit(self, datagram: bytes) -> None:
        if self._owner is None or self._owner.running:  # the dead send no DiscReq
            for channel in range(len(self.settings.channels)):
                deliver = functools.partial(self._wire.deliver, self.settings.peer_id, channel)
                self._wire.medium.carry(channel, datagram, deliver)

    def _schedule(self, deadline: int | None) -> None:
        if deadline is not None:
            self.alarm.set(deadline if self._owner is None else self._owner.world_time(deadline))
        if self.has_event():
            self._wake()
