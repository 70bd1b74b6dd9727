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
from transport.link import PollItem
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
        """Open the link.

        `transit` returns how long a command that is sent now may take to be read.
        """
        self._loop = loop
        self._monitor = monitor
        self._transit = transit
        self._tapped = isinstance(point.sci, RastaSettings)
        self._witness = Witness(monitor)
        self.is_linked = False
        """Whether what the point sends belongs to a connection that both ends still have."""
        self._watched: list[PollItem] = []
        super().__init__(point, lambda _: interlocking_end(point.sci, Pace.QUICK), timeline)

    def drop(self) -> None:
        self._unwatch()
        super().drop()

    def close(self) -> None:
        self.absent = True
        self._unwatch()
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
        self._unwatch()  # the link may close a socket, and its number be used again
        super()._turn()
        if not self.absent:
            self._watch()

    def _watch(self) -> None:
        """Have the loop call `_turn` when a descriptor of the link is ready."""
        self._watched = self.link.descriptors()
        for descriptor, flags in self._watched:
            add = self._loop.add_reader if flags & zmq.POLLIN else self._loop.add_writer
            add(descriptor, self._turn)

    def _unwatch(self) -> None:
        for descriptor, flags in self._watched:
            remove = self._loop.remove_reader if flags & zmq.POLLIN else self._loop.remove_writer
            remove(descriptor)
        self._watched = []
