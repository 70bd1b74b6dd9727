"""A user's driver for the simulation. It has no watchdog, and its calls may hang or raise."""

from dataclasses import dataclass

from actors.drivers import registry
from actors.samples import Inputs
from pointsman.lab.simulation.field import FieldDriver
from pointsman.lab.simulation.threads import VirtualThreads
from transport.sci.telegrams import Side

DRIVER = "simulated-relay"


@dataclass
class RelayDevice:
    """The device behind the driver."""

    hangs_until: int = 0
    error: BaseException | None = None
    """What the next call raises."""


@dataclass(frozen=True)
class RelaySettings:
    name: str


class RelayDriver(FieldDriver):
    Settings = RelaySettings  # type: ignore[assignment]
    relay: RelayDevice

    def drive(self, side: Side | None) -> None:
        self._call(self._threads)
        if side is None or self.permitted():
            super().drive(side)

    def read(self) -> Inputs:
        self._call(self._threads)
        return super().read()

    def next_read(self) -> float:
        return 0.04

    def _call(self, threads: VirtualThreads) -> None:
        while (left := self.relay.hangs_until - threads.timeline.now) > 0:
            threads.sleep(left)
        threads.require_alive()
        if (error := self.relay.error) is not None:
            self.relay.error = None
            raise error.with_traceback(None)


registry.add(DRIVER, RelayDriver)
