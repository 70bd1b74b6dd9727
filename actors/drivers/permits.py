"""What a machine's actor, its node and its device's owner share.

They may be on different threads, and none may wait for another, so there is no lock. They pass
immutable values, and each attribute says who writes it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from actors.core import Lease, Note, Topic
from actors.samples import Inputs, Load
from actors.turns import Recorder
from transport.sci.telegrams import Side

LONG_AGO = -(1 << 62)


class Permit(NamedTuple):
    """Lets one output be on. It ends by itself, at `until` or with the lease of its boot."""

    side: Side
    boot: int
    order: int
    start_by: int
    until: int


class Sample(NamedTuple):
    asked_at: int
    inputs: Inputs


class Trouble(NamedTuple):
    text: str
    broken: bool = False
    """The driver itself is at fault, rather than its device."""


class Access:
    """One incarnation's hold on its machine. Once the node has revoked it, nobody looks at it."""

    def __init__(
        self, lease: Callable[[], Lease], wake: Callable[[], None], now: int, slots: int = 1
    ) -> None:
        """Each request that samples some of the machine's contacts has a slot."""
        self.lease, self.wake = lease, wake
        # The actor writes these.
        self.permit: Permit | None = None
        self.cut_by: int | None = None
        """When the motor of the last permit that it withdrew must be off (S2)."""
        self.sample_after = now
        self.taken: Sequence[Sample | None] = [None] * slots
        # The owners write these, each in its own slots.
        self.samples: list[Sample | None] = [None] * slots
        self.known = [now] * slots
        """The last time at which each sample is known to have been true (S1).

        A change counts only once the actor can take it, so `take` may raise this too.
        """
        self.failure: str | None = None

    @property
    def known_at(self) -> int:
        return min(self.known)

    def inputs(self) -> Inputs | None:
        """None until there is a sample that is newer than `sample_after`, in every slot."""
        return self._merged(self.samples)

    def take(self) -> Inputs | None:
        """As `inputs`, for an actor that is going to act on them."""
        samples = tuple(self.samples)
        if (found := self._merged(samples)) is not None:
            self.taken = samples
            for slot, sample in enumerate(samples):
                if sample is not None and sample.asked_at > self.known[slot]:
                    self.known[slot] = sample.asked_at
        return found

    def is_withheld(self, slot: int) -> bool:
        """Its sample shows a change, and the actor cannot take that before the other slots'."""
        sample, taken = self.samples[slot], self.taken[slot]
        return bool(sample and taken and sample.inputs != taken.inputs) and self.inputs() is None

    def _merged(self, samples: Sequence[Sample | None]) -> Inputs | None:
        found = None
        for sample in samples:
            if sample is None or sample.asked_at < self.sample_after:
                return None
            found = sample.inputs if found is None else _joined(found, sample.inputs)
        return found


def _joined(one: Inputs, other: Inputs) -> Inputs:
    """A contact that a sample does not cover has its default there."""
    return Inputs(
        one.left or other.left,
        one.right or other.right,
        one.trailed or other.trailed,
        other.drive_voltage if one.drive_voltage is None else one.drive_voltage,
        one.operating_voltage and other.operating_voltage,
    )


class MachineIo:
    """One machine's outputs and inputs on one device. It outlives actors and owners."""

    def __init__(
        self, note: Callable[[Note, int], None], slots: Sequence[int], *, is_motor: bool = True
    ) -> None:
        self.slots, self._is_motor = slots, is_motor
        self._siblings: Sequence[MachineIo] = ()
        self._note = note
        # The node writes these.
        self.access: Access | None = None
        self.check_after = LONG_AGO
        """The node waits to hear that the outputs were off at some time after this."""
        self.is_awaited = False
        self.is_former = False
        """The machine has left the node, and only its outputs are still looked after."""
        self.wake_owner: Callable[[], None] = lambda: None
        # The owner writes these.
        self.checked_at = self.sampled_at = LONG_AGO
        """When the outputs were last seen to be off, and when all was last well."""
        self._sampled = dict.fromkeys(slots, LONG_AGO)
        self._unsampled: set[int] = set()
        self.may_be_on = False
        self.off_since: dict[Side, int | None] = dict.fromkeys(Side)
        self.running: Permit | None = None
        """What the motor was switched on under, until it is switched off."""
        self.recorder: Recorder | None = None
        self.trouble: Trouble | None = None
        self.errors = 0

    @staticmethod
    def join(parts: Sequence["MachineIo"]) -> None:
        """They are one machine's, on different modules. Each side has one owner that writes it."""
        for io in parts:
            io.off_since, io._siblings = parts[0].off_since, [each for each in parts if each != io]

    def wake_siblings(self) -> None:
        for io in self._siblings:
            io.wake_owner()

    def permit(self, now: int) -> Permit | None:
        """S3: an output is off unless this says otherwise."""
        access = self.access
        if access is None or access.failure is not None or (permit := access.permit) is None:
            return None
        lease = access.lease()
        return (
            permit if lease.boot == permit.boot and now < min(lease.until, permit.until) else None
        )

    def start(self, permit: Permit, now: int, *, takes: int = 0, tracks: int = 0) -> bool:
        """Whether to switch on, which `takes` so long. A late start is a failure (S2)."""
        if now + takes >= permit.start_by:
            cause = f": {self.trouble.text}" if self.trouble else ""
            self.fail(f"the motor could not be started in time{cause}")
            return False
        self.off_since[permit.side], self.may_be_on, self.running = None, True, permit
        if self._is_motor:
            self._record(Recorder(permit.boot, permit.order, now, tracks))
            self.wake_siblings()
        return True

    def stopped(self, now: int, curve: Sequence[Load] = ()) -> None:
        recorder, self.running = self.recorder, None
        self._record(None)
        if recorder is not None:
            stroke = recorder.finish(now, curve)
            self._note(Note(Topic.MOVEMENT, "", stroke), stroke.boot)

    def confirmed_off(self, asked_at: int) -> None:
        self.may_be_on, self.checked_at = False, asked_at
        if self.is_former:
            self.trouble = None

    def wants_sample(self, slot: int = 0) -> bool:
        if (access := self.access) is None:
            return False
        sample = access.samples[slot]
        is_old = sample is None or sample.asked_at < access.sample_after
        return is_old and self._settled(access) is not None

    def offer(self, asked_at: int, inputs: Inputs, slot: int = 0) -> None:
        """A sample is as old as the request that fetched it. The actor wakes only for news."""
        self._sampled[slot] = asked_at
        self.sampled_at = min(self._sampled.values())
        self._unsampled.discard(slot)
        if not self._unsampled:
            self.trouble = None
        if (access := self.access) is None:
            return
        before, settled = access.samples[slot], self._settled(access)
        is_same = before is not None and before.inputs == inputs
        if settled is not None and asked_at >= settled:
            access.samples[slot] = Sample(asked_at, inputs)
            if not access.is_withheld(slot):
                access.known[slot] = asked_at
            if before is None or not is_same or before.asked_at < access.sample_after:
                access.wake()
        elif (taken := access.taken[slot]) is not None and taken.inputs == inputs:
            access.known[slot] = asked_at

    def err(self, trouble: Trouble, *, log: bool = True) -> None:
        """An error, which is no failure if it is over before the last sample is too old (S4)."""
        if log and self.trouble is None:
            self.note_fault(trouble.text)
        self.trouble, self._unsampled = trouble, set(self.slots)
        self.errors += 1

    def note_fault(self, text: str) -> None:
        self._note(Note(Topic.FAULT, text), 0)

    def fail(self, text: str) -> None:
        access = self.access
        if access is not None and access.failure is None:
            access.failure = text
            access.wake()

    def _record(self, recorder: Recorder | None) -> None:
        for io in (self, *self._siblings):
            io.recorder = recorder

    def _settled(self, access: Access) -> int | None:
        """From when a sample counts: the outputs that the newest order ended were off (R6)."""
        permit, since = access.permit, access.sample_after
        for side, off_since in self.off_since.items():
            if permit is None or side is not permit.side:
                if off_since is None:
                    return None
                since = max(since, off_since)
        return since
