"""The interlocking of one point on a real link, which tells the monitor what it sees."""

import asyncio
from collections.abc import Callable

import zmq

from pointsman.interlocking.core import Closed, Observation, Received, Sent
from pointsman.lab.testbed.monitor import NEVER, Monitor
from pointsman.lab.testbed.signaller import Signaller
from pointsman.lab.testbed.timeline import Timeline
from pointsman.lab.testbed.witness import Witness
from supervisor.config.model import PointConfig
from transport.links.kinds import interlocking_end
from transport.rasta.settings import Pace, RastaSettings
from transport.sci.telegrams import CdReleaseForMaintenance, Telegram


class LiveSignaller(Signaller):
    def __init__(
        self,
        point: PointConfig,
        timeline: Timeline,
        loop: asyncio.AbstractEventLoop,
        monitor: Monitor,
        transit: Callable[[], int],
    ) -> None:
        """`transit` says how long a command that is sent now may take to be read."""
        self._loop = loop
        self._monitor = monitor
        self._transit = transit
        self._tapped = isinstance(point.sci, RastaSettings)
        self._witness = Witness(monitor)
        self.is_linked = False
        """Whether what the point sends belongs to a connection that both ends still have."""
        self._watched: list[tuple[int, int]] = []
        super().__init__(point, lambda _: interlocking_end(point.sci, Pace.QUICK), timeline)

    def drop(self) -> None:
        self._watch([])
        super().drop()

    def close(self) -> None:
        self.absent = True
        self._watch([])
        self.link.close()

    def overhear(self, telegram: Telegram) -> None:
        self._witness.see(telegram, self._timeline.now)

    def witness(self, observation: Observation) -> None:
        match observation:
            case Sent(CdReleaseForMaintenance() as release) if self._tapped:
                self._witness.see(release, self._timeline.now, NEVER // 2)  # it may never arrive
            case Sent(telegram):
                self._witness.see(telegram, self._timeline.now, self._transit())
            case Received(telegram) if not self._tapped:
                self.overhear(telegram)
            case Closed(has_link=False):
                self.is_linked = False
                self._monitor.link_ended(self._timeline.now)

    def _observe(self, observation: Observation) -> None:
        super()._observe(observation)
        self.witness(observation)

    def _turn(self) -> None:
        self._watch([])  # the link may close a socket, and its number be used again
        super()._turn()
        if not self.absent:
            self._watch(self.link.descriptors())

    def _watch(self, descriptors: list[tuple[int, int]]) -> None:
        loop = self._loop
        for descriptor, flags in self._watched:
            (loop.remove_reader if flags & zmq.POLLIN else loop.remove_writer)(descriptor)
        for descriptor, flags in descriptors:
            (loop.add_reader if flags & zmq.POLLIN else loop.add_writer)(descriptor, self._turn)
        self._watched = descriptors
