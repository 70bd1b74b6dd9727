"""The shell of a machine actor. It gives permits to the device's owner, and takes its samples."""

from collections.abc import Callable

from actors.core import Drive, Effect, Read
from actors.drivers.driver_owner import NEVER
from actors.drivers.interface import DriverError
from actors.drivers.owner import Owner
from actors.drivers.permits import Access, Permit
from actors.machine import MachineCore
from actors.messages import Envelope, Order, Wake
from actors.runtime.guard import Guard
from actors.runtime.shell import Host, Shell
from actors.samples import Inputs
from transport.durations import earliest


class MachineShell(Shell):
    def __init__(
        self,
        guard: Guard,
        host: Host,
        wake_owners: Callable[[], None],
        access: Access,
        simulated: Owner | None,
    ) -> None:
        """The owner of a simulated machine never blocks, so it runs in this actor's turns."""
        super().__init__(guard, host)
        self._wake_owners, self._access, self._simulated = wake_owners, access, simulated
        self._has_started = self._must_read = False
        self._last: Inputs | None = None
        self._causes: dict[int, int] = {}
        """When the news arose that the awaited sample is for, under the boot of that news."""

    def start(self) -> None:
        self._wake_owners()
        self.handle(None)

    def handle(self, envelope: Envelope | None) -> None:
        is_order = envelope is not None and isinstance(envelope.body, Order)
        deadline = self.guard.core.deadline
        will_read = is_order or (deadline is not None and self.host.now() >= deadline)
        if will_read and self._access.inputs() not in (None, self._last):
            self._feed(Wake())  # or the news would be hidden until the next sample has come (S1)
            self._take_sample()
        super().handle(envelope)
        if envelope is None:
            self._feed(Wake())
        if self._simulated is not None and not self._must_read:
            self._wake_owners()
        while self._take_sample():
            pass

    def wake_at(self) -> int | None:
        if self._simulated is None:
            return super().wake_at()
        due = self._simulated.due
        if (permit := self._access.permit) is not None:
            lease = self.host.lease()
            due = min(due, lease.until if lease.boot == permit.boot else 0)
        return earliest(super().wake_at(), due if due < NEVER else None)

    def _take_sample(self) -> bool:
        """True if there is more to take."""
        if self._must_read:
            self._must_read, self._access.sample_after = False, self.host.now()
            self._wake_owners()
        if self._access.failure is not None:
            raise DriverError(self._access.failure)
        if (inputs := self._access.take()) is None:
            return False
        self._last = inputs
        lease = self.host.lease()
        cause, self._causes = self._causes.get(lease.boot), {}
        self._perform(self.guard.resume(inputs, self.host.now(), lease, cause))
        if not self._has_started:
            self._has_started = True
            super().start()
        return self._must_read or bool(self._access.failure) or self._access.inputs() != inputs

    def _act(self, effect: Effect) -> None:
        guard, core, access = self.guard, self.guard.core, self._access
        match effect:
            case Drive(None):
                if access.permit is not None:
                    access.cut_by, access.permit = guard.cause + guard.span, None
                    self._wake_owners()
            case Drive(side, order) if side and isinstance(core, MachineCore) and core.until:
                start_by = guard.cause + guard.span
                access.permit = Permit(side, guard.boot, order, start_by, core.until)
                self._wake_owners()
            case Read():
                self._must_read, self._causes = True, {guard.boot: guard.cause}
            case _:
                super()._act(effect)
