"""Joins the interlocking's core to a link, in live or virtual time."""

from collections.abc import Callable

from actors.core import Gate, Transmit
from pointsman.interlocking.core import Effect, InterlockingCore, Observation, PdiPhase, terms_for
from pointsman.interlocking.core_baseline4 import Baseline4Interlocking
from supervisor.config.model import PointConfig
from transport.link import Link
from transport.sci.telegrams import Side

_CORES = {3: InterlockingCore, 4: Baseline4Interlocking}


def core_for(point: PointConfig, checksum: bytes | None = None) -> InterlockingCore:
    return _CORES[point.baseline.number](terms_for(point, checksum))


class InterlockingShell:
    def __init__(
        self, core: InterlockingCore, link: Link, observe: Callable[[Observation], None]
    ) -> None:
        self.core = core
        self.link = link
        self._observe = observe

    def turn(self, now: int) -> None:
        """Let the core handle its deadline, if that has come, and one event of the link."""
        if self.core.deadline is not None and now >= self.core.deadline:
            self.perform(self.core.expired(now))
        if (event := self.link.receive()) is not None:
            self.perform(self.core.step(event, now))

    def wake_at(self) -> int | None:
        return 0 if self.link.has_event() else self.core.deadline

    def move(self, target: Side) -> bool:
        """Send Cd_Move_Point. Return False if there is no connection to send it on."""
        effects = self.core.move(target)
        self.perform(effects)
        return bool(effects)

    def drop(self, now: int) -> None:
        if self.core.phase is not PdiPhase.DISCONNECTED:
            self.perform(self.core.close("ended by the interlocking", now))

    def perform(self, effects: list[Effect]) -> None:
        for effect in effects:
            if isinstance(effect, Transmit):
                self.link.send(effect.data)
            elif effect is Gate.OPEN:
                self.link.open()
            elif isinstance(effect, Gate):
                self.link.end()
            else:
                self._observe(effect)
