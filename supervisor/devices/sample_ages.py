"""Finds how old the samples of a node's machines are, in one turn of the node."""

from collections.abc import Mapping

from actors.drivers.permits import NEVER, MachineIo
from actors.timing import Timing
from supervisor.devices.machine import HeldMachine
from supervisor.devices.wiring import Device
from supervisor.supervision.effects import Confirmed, DeviceFailed
from transport.durations import MS


class SampleAges:
    def __init__(self, timing: Timing, now: int, resumed_at: int) -> None:
        """The node's last pause ended at `resumed_at`."""
        self._lease = timing.lease
        self._now = now
        self._resumed_at = resumed_at
        self._lags_before = now - timing.lag
        self._may_fail_before = now - timing.pause
        self._too_old = f"its last sample is {timing.lease // MS} ms old"
        self.samples_at = now
        """No sample is older, but for those of the lagging points."""
        self.lagging: dict[str, Confirmed] = {}
        self.failures: list[DeviceFailed] = []
        """An actor whose sample is a lease old is restarted, and then waits for its device."""
        self.due = NEVER
        """When the next sample will be that old, if that is before the node's next turns."""

    def add(self, device: Device, holders: Mapping[MachineIo, HeldMachine]) -> None:
        """Take in the device's samples. Its machines are visited only if one of them may lag."""
        owner = device.supervisor.owner
        if owner is not None and (oldest := owner.oldest_sample()) >= self._lags_before:
            if oldest < self.samples_at:
                self.samples_at = oldest
            return
        for io in device.slots:
            if (access := io.access) is None:
                continue
            if (known_at := access.known_at()) < self._lags_before:
                self._add_lagging(holders[io], known_at)
            elif known_at < self.samples_at:
                self.samples_at = known_at

    def _add_lagging(self, held: HeldMachine, known_at: int) -> None:
        may_fail = known_at < self._may_fail_before
        other = self.lagging.get(held.point)
        is_oldest = other is None or known_at < other.at
        if not (is_oldest or may_fail):
            return
        trouble = held.io.trouble if any(held.io.troubles) else None
        reason = held.loss(trouble.text if trouble else self._too_old)
        if is_oldest:
            self.lagging[held.point] = Confirmed(known_at, reason)
        if may_fail:
            since = max(known_at, self._resumed_at)
            if self._now >= since + self._lease:
                self.failures.append(DeviceFailed(held.config.actor, reason, since))
            else:
                self.due = min(self.due, since + self._lease)
