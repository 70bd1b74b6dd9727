"""What a machine's actor, its node and its devices' owners share.

They may be on different threads, and none may wait for another, so there is no lock. They pass
whole values, and each attribute says who writes it.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from msgspec import Struct

from actors.core import Lease, Note, Topic
from actors.samples import Inputs, Load
from actors.turns import CONFIRMED_OFF, MOTOR_OFF, MOTOR_ON, MotorOn, Recorder
from transport.sci.telegrams import Side

LONG_AGO = -(1 << 62)
NEVER = 1 << 62

_CONFIRMED_OFF = Note(Topic.MOTOR, CONFIRMED_OFF)


class Permit(Struct, frozen=True, gc=False):
    """Lets one output be on. It ends by itself, at `until` or with the lease of its boot."""

    side: Side
    boot: int
    order: int
    start_by: int
    until: int


class Sample(Struct, frozen=True, gc=False):
    asked_at: int
    inputs: Inputs


class Reading(Struct, eq=False, gc=False):
    """When a device was last asked and gave one answer. The machines that it covers share it.

    Its owner moves the time on for as long as the answer repeats, which renews them all at once.
    """

    asked_at: int


class Trouble(NamedTuple):
    text: str
    broken: bool = False
    """The driver itself is at fault, rather than its device."""


class OutputState(Struct, frozen=True, gc=False):
    """What an owner knows of one output. By default, it has never been reached."""

    may_be_on: bool = False
    running: Permit | None = None
    """What it was switched on under, until it has been written off."""
    off_since: int | None = None
    """Since when it is confirmed to be off."""


class Output:
    """One row of the node's table of outputs. It outlives machines and owners."""

    def __init__(self, *, may_be_on: bool = False, is_recorded: bool = False) -> None:
        self.state = OutputState(may_be_on)
        """The owner writes this."""
        self.is_switching_on = False
        """A driver is in a call that may yet switch it on, however late. Its owner writes this."""
        self.lags_until = LONG_AGO
        """Until then a module may yet show a write that was overtaken. Its owner writes this."""
        self.is_recorded = is_recorded
        """The node writes this. Only an output that is on disk may be switched on."""


class Access:
    """One incarnation's hold on its machine. Once the node has revoked it, nobody looks at it."""

    def __init__(self, lease: Callable[[], Lease], now: int, slots: int = 1) -> None:
        """Each request that samples some of the machine's contacts has a slot."""
        self.lease = lease
        # The actor writes these.
        self.wake: Callable[[], None] = lambda: None
        self.permit: Permit | None = None
        self.cut_by: int | None = None
        """When the motor of the last permit that it withdrew must be off (S2)."""
        self.sample_after = now
        self.taken: Sequence[Sample | None] = [None] * slots
        self.unchanged_until = now
        """When the inputs before their last change were last seen to be true."""
        # The owners write these, each in its own slots.
        self.samples: list[Sample | None] = [None] * slots
        self.failure: str | None = None
        """The node may set it too, before the actor starts."""
        # The owners and the actor both move this forward, through `renew`.
        self.known = [Reading(now)] * slots
        """The newest reading that agrees with each sample that the actor has taken."""

    def known_at(self) -> int:
        """Return when the inputs that the actor has taken were last seen to be true."""
        oldest = NEVER
        for reading in self.known:
            if reading.asked_at < oldest:
                oldest = reading.asked_at
        return oldest

    def renew(self, slot: int, reading: Reading, inputs: Inputs) -> None:
        """Make the actor's sample as new as this reading, if it shows the same (S1).

        Nothing else renews an age. So a change counts only once the actor has taken it.
        """
        taken = self.taken[slot]
        is_same = taken is not None and (taken.inputs is inputs or taken.inputs == inputs)
        if is_same and reading.asked_at > self.known[slot].asked_at:
            self.known[slot] = reading

    def inputs(self) -> Inputs | None:
        """Return None until there is a sample that is newer than `sample_after`, in every slot."""
        return self._merged(self.samples)

    def take(self) -> Inputs | None:
        """As `inputs`, for an actor that is going to act on them."""
        samples = tuple(self.samples)
        if (found := self._merged(samples)) is not None and samples != self.taken:
            before = [each and each.inputs for each in self.taken]
            if [each and each.inputs for each in samples] != before:
                self.unchanged_until = self.known_at()
            self.taken = samples
            for slot, sample in enumerate(samples):
                assert sample is not None
                self.renew(slot, Reading(sample.asked_at), sample.inputs)
        return found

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
    """One machine's outputs and inputs, on however many devices. It outlives actors and owners."""

    def __init__(
        self,
        note: Callable[[Note, int], None],
        slots: int,
        tracks: int = 0,
        *,
        is_motor: bool = True,
    ) -> None:
        """Each request that measures the motor has a track."""
        self.tracks = tracks
        self._note = note
        self._is_motor = is_motor
        # The node writes these.
        self.outputs: dict[Side, Output] = {}
        """A user's driver has one output for both sides, and a detector has none."""
        self.access: Access | None = None
        self.awaited_since: int | None = None
        """The node waits for a sample from this time or later, with the outputs off."""
        self.wake_owners: Callable[[], None] = lambda: None
        """Calls `Owner.wake` of each of its devices."""
        # The owners write these.
        self.sampled_at = [LONG_AGO] * slots
        self.troubles: list[Trouble | None] = [None] * (slots + 1)
        """For each slot, until its next sample. The last is for a device that has none."""
        self.errors = 0
        self.erred_at = LONG_AGO
        self.recorder: Recorder | None = None

    @property
    def trouble(self) -> Trouble | None:
        return next(filter(None, self.troubles[: len(self.sampled_at) or None]), None)

    def is_active(self) -> bool:
        """Whether it may have a permit, or somebody may be waiting for a sample of it."""
        access = self.access
        return (access is not None and access.permit is not None) or self.lacks_sample()

    def lacks_sample(self) -> bool:
        """Whether somebody may be waiting for a sample of it, on any of its devices."""
        if (access := self.access) is None:
            return self.awaited_since is not None
        for sample in access.samples:
            if sample is None or sample.asked_at < access.sample_after:
                return True
        return False

    def permit(self, now: int) -> Permit | None:
        """S3: an output is off unless this says otherwise."""
        access = self.access
        if access is None or (permit := access.permit) is None:
            return None
        return permit if now < self.end_of(permit) else None

    def end_of(self, permit: Permit) -> int:
        """Return when the permit ends unless its lease is renewed. That may be in the past."""
        access = self.access
        if access is None or access.failure is not None or access.permit is not permit:
            return LONG_AGO
        lease = access.lease()
        return min(lease.until, permit.until) if lease.boot == permit.boot else LONG_AGO

    def start(self, output: Output, permit: Permit, now: int, *, takes: int = 0) -> bool:
        """Record that the output is being switched on. Return True if the write may be sent.

        The machine fails if the write, which lasts `takes`, would be too late (S2), or if the
        output is not on disk (S3).
        """
        if now + takes >= permit.start_by or not output.is_recorded:
            self.fail_to_start()
            return False
        # The node revokes and then reads the state, so one of us sees what the other has done.
        before = output.state
        output.state = OutputState(may_be_on=True, running=permit)
        if self.permit(now) is not permit:
            output.state = before
            return False
        if self._is_motor:
            self.recorder = Recorder(permit.boot, permit.order, now, self.tracks)
            mark = MotorOn(permit.boot, permit.order, now)
            self._note(Note(Topic.MOTOR, MOTOR_ON[permit.side], mark), permit.boot)
        return True

    def written_off(self, output: Output, now: int, curve: Sequence[Load] = ()) -> None:
        """The device has taken the "off", which is yet to be confirmed."""
        if output.state.running is None:
            return
        output.state = OutputState(may_be_on=True)
        recorder = self.recorder
        self.recorder = None
        if recorder is not None:
            stroke = recorder.finish(now, curve)
            self._note(Note(Topic.MOTOR, MOTOR_OFF, stroke), stroke.boot)

    def confirmed_off(self, output: Output, now: int) -> None:
        """The device has shown that the output is off."""
        was_in_doubt = output.state.may_be_on
        output.state = OutputState(off_since=now)
        if was_in_doubt:
            self.note_if_off()

    def note_if_off(self) -> None:
        """Tell the journal that the motor's outputs are confirmed off, if they all are."""
        for output in self.outputs.values():
            if output.state.off_since is None:
                return
        if self._is_motor:
            self._note(_CONFIRMED_OFF, 0)

    def wants_sample(self, slot: int = 0) -> bool:
        """Whether somebody waits for a sample that could be taken now."""
        if (access := self.access) is None:
            since = self.awaited_since
            return since is not None and self.sampled_at[slot] < since
        sample = access.samples[slot]
        is_old = sample is None or sample.asked_at < access.sample_after
        return is_old and self._settled_at(access) < NEVER

    def offer(self, reading: Reading, inputs: Inputs, slot: int = 0) -> bool:
        """Give the actor a sample, and wake it if the sample is new.

        Return True if nobody needs it, since the actor has already taken the same inputs.
        """
        asked_at = reading.asked_at
        self.sampled_at[slot] = asked_at
        self.troubles[slot] = None
        if (access := self.access) is None:
            return self.awaited_since is None
        access.renew(slot, reading, inputs)
        before = access.samples[slot]
        is_known = (
            before is not None
            and (before.inputs is inputs or before.inputs == inputs)
            and before.asked_at >= access.sample_after
        )
        if not is_known and asked_at >= self._settled_at(access):
            access.samples[slot] = Sample(asked_at, inputs)
            access.wake()
        return is_known and access.known[slot] is reading

    def err(self, trouble: Trouble, slots: Iterable[int], now: int, *, log: bool = True) -> None:
        """Count an error. It is no failure if it is over before a sample is too old (S4)."""
        slots = list(slots) or [-1]
        if log and not any(self.troubles[slot] for slot in slots):
            self.note_fault(trouble.text)
        for slot in slots:
            self.troubles[slot] = trouble
        self.errors += 1
        self.erred_at = now

    def note_fault(self, text: str) -> None:
        self._note(Note(Topic.FAULT, text), 0)

    def fail(self, text: str) -> None:
        access = self.access
        if access is not None and access.failure is None:
            access.failure = text
            access.wake()

    def fail_to_start(self) -> None:
        cause = f": {trouble.text}" if (trouble := self.trouble) else ""
        self.fail(f"the motor could not be started in time{cause}")

    def _settled_at(self, access: Access) -> int:
        """Return from when a sample counts: once the earlier order's outputs are off (R6)."""
        since = access.sample_after
        for output in self.outputs.values():
            state = output.state
            if state.off_since is not None:
                since = max(since, state.off_since)
            elif state.running is None or state.running is not access.permit:
                return NEVER
        return since
