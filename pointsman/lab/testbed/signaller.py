"""The interlocking of one point, on a timeline."""

from collections import deque
from collections.abc import Callable
from enum import StrEnum

from pointsman.interlocking.core import Observation, Received
from pointsman.interlocking.core_baseline4 import Baseline4Interlocking
from pointsman.interlocking.shell import InterlockingShell, core_for
from pointsman.lab.testbed.timeline import Alarm, Task, Timeline
from supervisor.config.model import PointConfig
from transport.link import Link
from transport.sci.codec import HEADER_BYTES
from transport.sci.telegrams import MsgInitialisationCompleted, MsgResetPdi, Side


class Ending(StrEnum):
    """How a connection of Baseline 4 may end while its link stays."""

    CLOSE = "PDI closed"
    RELEASE = "PDI released"
    BAD_TELEGRAM = "bad telegram"


class Signaller:
    def __init__(
        self, point: PointConfig, open_link: Callable[[Task], Link], timeline: Timeline
    ) -> None:
        """Open the link. `open_link` is given what to call when the link has an event."""
        self._timeline = timeline
        self.seen: deque[Observation] = deque(maxlen=200)
        self.absent = False
        """While True, it reads nothing and makes no new connection."""
        self._has_sent_bad = False
        self._resumes_late = False
        """A link may hold a bad telegram up, so that its answer comes only after `resume`."""
        self._alarm = Alarm(timeline, self._turn)
        self.core = core_for(point)
        self.link = open_link(self.wake)
        self._shell = InterlockingShell(self.core, self.link, self._observe)
        self.wake()

    def move(self, side: Side) -> bool:
        return self._shell.move(side)

    def drop(self) -> None:
        self._shell.drop(self._timeline.now)
        self.wake()

    def end_connection(self, how: Ending) -> None:
        """End the PDI connection, and keep the link. `resume` lets a new connection follow."""
        assert isinstance(self.core, Baseline4Interlocking)
        if how is Ending.BAD_TELEGRAM:
            self.link.send(bytes(HEADER_BYTES))
            self._has_sent_bad = True
        else:
            self._shell.perform(
                self.core.close_pdi() if how is Ending.CLOSE else self.core.release()
            )
        self.wake()

    def resume(self) -> None:
        if isinstance(core := self.core, Baseline4Interlocking):
            self._resumes_late = self._has_sent_bad
            self._shell.perform(core.open_pdi(self._timeline.now) + core.reset(self._timeline.now))
            self.wake()

    def wake(self) -> None:
        self._alarm.soon()

    def _observe(self, observation: Observation) -> None:
        self.seen.append(observation)
        match observation:
            case Received(MsgResetPdi() | MsgInitialisationCompleted()):
                if self._resumes_late:
                    self._timeline.at(self._timeline.now, self.resume)
                self._has_sent_bad = False
                self._resumes_late = False

    def _turn(self) -> None:
        if not self.absent:
            self._shell.turn(self._timeline.now)
            if (wake_at := self._shell.wake_at()) is not None:
                self._alarm.set(wake_at)
