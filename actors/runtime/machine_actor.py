"""The actor of one point machine. It gives permits to the device's owner, and takes its samples."""

from collections.abc import Callable
from typing import NamedTuple

from actors.core import Drive, Effect, Read
from actors.drivers.interface import DriverError
from actors.drivers.owner import Owner
from actors.drivers.permits import NEVER, Access, Permit
from actors.machine import MachineCore
from actors.messages import Envelope, Order, Wake
from actors.runtime.actor import NodeServices, PointActor
from actors.runtime.guard import Guard
from actors.runtime.snapshots import MachineSnapshot
from actors.samples import Inputs
from transport.durations import earliest


class Grant(NamedTuple):
    """What a node gives one incarnation of a machine's actor."""

    wake_owners: Callable[[], None]
    access: Access
    simulated: Owner | None
    """The owner of a simulated machine never blocks, so it runs in this actor's turns."""


class MachineActor(PointActor):
    def __init__(self, guard: Guard, node: NodeServices, grant: Grant) -> None:
        super().__init__(guard, node)
        assert isinstance(guard.core, MachineCore)
        self._core = guard.core
        self._wake_owners, self._access, self._simulated = grant
        if self._simulated is None:
            self._access.wake = self._inbox.wake
        self._must_read = False
        self._last: Inputs | None = None
        self._causes: dict[int, int] = {}
        """By boot, the time of the event that asked for the awaited sample."""

    def on_start(self) -> None:
        """Ask for a first sample. The node hears of the start only once that has come."""
        self._wake_owners()
        self.on_wake()

    def on_wake(self) -> None:
        self._take_news_first(is_order=False)
        super().on_wake()
        self._check_lease()
        self._take_samples()

    def handle(self, envelope: Envelope) -> None:
        self._take_news_first(is_order=isinstance(envelope.body, Order))
        super().handle(envelope)
        self._take_samples()

    def wake_at(self) -> int | None:
        if self._simulated is None:
            return super().wake_at()
        due = self._simulated.due
        access = self._access
        if access.samples[0] != access.taken[0] and access.inputs() is not None:
            return 0  # the node has run the owner, as it does while a turn of this actor is slow
        if (permit := access.permit) is not None:
            lease = self.lease()
            due = min(due, lease.until if lease.boot == permit.boot else 0)
        return earliest(super().wake_at(), due if due < NEVER else None)

    def review(self) -> None:
        if self.due is not None:
            self.due = self.wake_at()  # a running motor's lease has mostly been renewed

    def snapshot(self) -> MachineSnapshot:
        core = self._core
        return MachineSnapshot(self.guard.boot, core.detection, core.motor, core.drive_voltage)

    def act(self, effect: Effect) -> None:
        guard = self.guard
        access = self._access
        match effect:
            case Drive(None):
                if access.permit is not None:
                    access.cut_by = guard.cause + guard.lease_length
                    access.permit = None
                    self._wake_owners()
            case Drive(side, order) if side and self._core.until:
                start_by = guard.cause + guard.lease_length
                access.permit = Permit(side, guard.boot, order, start_by, self._core.until)
                self._wake_owners()
            case Read():
                self._must_read = True
                self._causes = {guard.boot: guard.cause}
            case _:
                super().act(effect)

    def _take_news_first(self, *, is_order: bool) -> None:
        """Feed a waiting sample before an order or a timer asks for a new one and hides it (S1)."""
        deadline = self._core.deadline
        will_read = is_order or (deadline is not None and self.now() >= deadline)
        if will_read and self._access.inputs() not in (None, self._last):
            self._check_lease()
            self._take_sample()

    def _check_lease(self) -> None:
        """Let the guard look at the lease, and halt the core if that has ended."""
        self.feed(Wake())

    def _take_samples(self) -> None:
        if self._simulated is not None and not self._must_read:
            self._wake_owners()
        while self._take_sample():
            pass

    def _take_sample(self) -> bool:
        """Feed the newest sample to the core. Return True if there is more to take."""
        if self._must_read:
            self._must_read = False
            self._access.sample_after = self.now()
            self._wake_owners()
        if self._access.failure is not None:
            raise DriverError(self._access.failure)
        if (inputs := self._access.take()) is None:
            return False
        is_first = self._last is None
        self._last = inputs
        lease = self.lease()
        cause = self._causes.get(lease.boot)
        self._causes = {}
        self.perform(self.guard.resume(inputs, self.now(), lease, cause))
        if is_first:
            super().on_start()
        return self._must_read or bool(self._access.failure) or self._access.inputs() != inputs
