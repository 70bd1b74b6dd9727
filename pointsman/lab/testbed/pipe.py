"""One direction of the bus between two nodes. Like TCP, it keeps the order."""

from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

from pointsman.lab.testbed.timeline import Alarm, Timeline

T = TypeVar("T")


class Pipe(Generic[T]):
    def __init__(self, timeline: Timeline, deliver: Callable[[T], None]) -> None:
        self._timeline = timeline
        self._deliver = deliver
        self.delay = 0
        self._blocks = 0
        self._frames: deque[tuple[int, T]] = deque()
        self._alarm = Alarm(timeline, self._flow)

    def send(self, frame: T) -> None:
        if not (self.delay or self._blocks or self._frames):
            self._deliver(frame)
            return
        self._frames.append((self._timeline.now + self.delay, frame))
        self._alarm.set(self._frames[0][0])

    def block(self) -> None:
        self._blocks += 1

    def unblock(self, *, keep: bool) -> None:
        """End one blockage.

        With `keep`, the frames that were held up arrive late. Otherwise they are lost.
        """
        self._blocks -= 1
        if not keep:
            self._frames.clear()
        self._alarm.soon()

    def _flow(self) -> None:
        while self._frames and not self._blocks:
            if self._frames[0][0] > self._timeline.now:
                self._alarm.set(self._frames[0][0])
                return
            self._deliver(self._frames.popleft()[1])
