"""The owner of a machine that is reached through a `Driver`: simulated, GPIO, or a user's own."""

import contextlib
from collections.abc import Callable

from actors.drivers.interface import Driver
from actors.drivers.owner import MAX_STUCK, NodeView, OwnedOutput, Owner, trouble_of
from actors.drivers.permits import LONG_AGO, NEVER, MachineIo, Permit, Reading, Trouble
from transport.durations import MS, SECOND, earliest, micros

_REOPEN = 50 * MS
_OPENING_TAKES = 1 * SECOND


class DriverOwner(Owner):
    """A driver cannot show that its outputs are as they were, so its every error is a failure.

    The driver is then closed, and a new one begins by switching off.
    """

    def __init__(
        self,
        name: str,
        node: NodeView,
        io: MachineIo,
        open_driver: Callable[[], Driver],
        *,
        is_simulated: bool = False,
    ) -> None:
        """A simulated machine's sample does not age, since its driver knows every change ahead."""
        super().__init__(name, node)
        self._io = io
        self._outputs = list(dict.fromkeys(io.outputs.values()))
        self._slots = range(len(io.sampled_at))
        self._open_driver = open_driver
        self._longest_wait = NEVER if is_simulated else node.timing.longest_poll
        self._driver: Driver | None = None
        self._is_known = False
        """This driver has switched the outputs off once."""
        self._running: Permit | None = None
        self._open_at = self._failed_at = self._read_at = LONG_AGO

    @property
    def machines(self) -> tuple[MachineIo, ...]:
        return (self._io,)

    def outputs(self) -> list[OwnedOutput]:
        return [OwnedOutput(self._io, output) for output in self._outputs]

    def close(self) -> None:
        driver = self._driver
        self._driver = None
        if driver is not None:
            with contextlib.suppress(Exception):  # the switching off that follows is what counts
                driver.close()

    def _step(self, now: int) -> int:
        if now < self._open_at:
            return self._open_at
        try:
            return self._serve(self._driver or self._open(now))
        except BaseException as error:  # noqa: BLE001  # a third party's code may raise anything
            if self.is_abandoned:
                return now
            trouble = trouble_of(error)
        self._io.err(trouble, self._slots, now)
        self._io.fail(trouble.text)
        self.close()
        now = self.node.now()
        self._open_at = max(now, self._failed_at + _REOPEN)
        self._failed_at = now
        return self._open_at

    def _open(self, now: int) -> Driver:
        self.due = now + _OPENING_TAKES
        self._is_known = False
        driver = self._driver = self._open_driver()
        driver.permitted = self._may_switch_on
        if self.is_abandoned and any(each.state.may_be_on for each in self._outputs):
            driver.drive(None)  # its successors may open no sooner
        return driver

    def _serve(self, driver: Driver) -> int:
        io = self._io
        clock = self.node.now
        if self._keep_off_while_stuck(driver):
            return clock() + self.node.timing.longest_poll
        permit = io.permit(clock())
        if not self._is_known or self._running not in (None, permit):
            self._switch_off(driver)
        if permit is not None and self._running is None:
            self._switch_on(driver, permit)
        now = clock()
        if not self._slots:
            return now + self.node.timing.longest_poll
        if not self.node.is_sound(now):  # a read may feed a watchdog
            return now + self.node.timing.watch
        if now >= self._read_at or io.wants_sample() or self._longest_wait == NEVER:
            self._sample(driver, now)
        if self._running is None:
            return self._read_at
        if (access := io.access) is None:
            return now
        dues = io.recorder.dues if io.recorder else []
        if io.recorder and dues and (now := clock()) >= (dues[0] or now):
            io.recorder.add(driver.measure(), now)
        lease_end = None if self._longest_wait == NEVER else access.lease().until  # or its actor's
        return earliest(self._read_at, *dues, self._running.until, lease_end) or now

    def _sample(self, driver: Driver, now: int) -> None:
        inputs = driver.read()
        wait = driver.next_read()
        self._end_if_replaced()
        self._io.offer(Reading(now), inputs)
        soonest = NEVER if wait is None else self.node.now() + micros(wait)
        self._read_at = min(soonest, now + self._longest_wait)

    def _keep_off_while_stuck(self, driver: Driver) -> bool:
        """Switch off and return True if the machine cannot be served just now.

        That is while a stuck call may still switch on, or so many calls are stuck that no further
        one may be risked.
        """
        stuck = self.predecessors = [each for each in self.predecessors if not each.has_ended]
        may_switch_on = any(each.is_switching_on for each in self._outputs)
        if not may_switch_on and len(stuck) < MAX_STUCK:
            return False
        self._switch_off(driver, is_final=not may_switch_on)
        self._is_known = False
        self._io.troubles[0] = Trouble("its driver does not return")
        return True

    def _switch_off(self, driver: Driver, *, is_final: bool = True) -> None:
        self._end_if_replaced()
        driver.drive(None)
        self._end_if_replaced()
        now = self.node.now()
        curve = driver.curve() if self._running else ()
        for output in self._outputs:
            self._io.written_off(output, now, curve)
            if is_final:
                self._io.confirmed_off(output, now)
        self._is_known = True
        self._running = None

    def _switch_on(self, driver: Driver, permit: Permit) -> None:
        self._end_if_replaced()
        output = self._io.outputs[permit.side]
        self._io.tracks = int(driver.measures)
        if self._io.start(output, permit, self.node.now()):
            self._running = permit
            output.is_switching_on = True
            try:
                driver.drive(permit.side)
            finally:
                output.is_switching_on = False
            if self.is_abandoned:  # the call was stuck, and may have landed after the cut
                driver.drive(None)
            self._end_if_replaced()

    def _may_switch_on(self) -> bool:
        now = self.node.now()
        permit = None if self.is_abandoned else self._io.permit(now)
        if permit is not None and now >= permit.start_by:
            self._io.fail_to_start()
            return False
        return permit is not None and permit is self._running

    def _end_if_replaced(self) -> None:
        """End a step that was stuck, since a successor speaks for the machine by now."""
        if self.is_abandoned:
            raise InterruptedError
