"""A machine's state on one module, and the reads that a module's machines share. Pure."""

from collections.abc import Sequence
from enum import IntEnum, auto
from typing import Generic, NamedTuple, TypeVar

from actors.drivers.modbus.outputs import Output
from actors.drivers.modbus.pdu import Request
from actors.drivers.modbus.settings import Part, Track
from actors.drivers.modbus.signals import Block
from actors.drivers.permits import LONG_AGO, MachineIo, Permit
from actors.samples import Inputs, Load
from transport.sci.telegrams import Side

T = TypeVar("T")


class Rank(IntEnum):
    CUT = auto()
    """An output that may be on must go off. It waits for no unanswered request."""
    RECOVER = auto()
    KEEP_FRESH = auto()
    SWITCH = auto()
    CONFIRM = auto()
    ROUTINE = auto()


class Machine:
    def __init__(self, io: MachineIo, part: Part, module: str, span: int, now: int) -> None:
        self.io, self.part = io, part
        self.outputs = {
            side: Output(io, side, bit, f"{bit} of {module}", span, now)
            for side, bit in part.outputs.items()
        }
        self.measures = [Measure(io, track) for track in part.tracks]
        self.permit: Permit | None = None
        self.unread: set[Side] = set(self.outputs)
        """The outputs that have not been read back since the last error."""
        self.start_at = LONG_AGO
        """After a refusal, when to try again."""

    def is_at_rest(self) -> bool:
        """Its outputs are known to be off, and nobody asks for more."""
        access = self.io.access
        if self.permit is not None or self.io.recorder is not None:
            return False
        if access is not None and access.permit is not None:
            return False
        for each in self.outputs.values():
            if not each.is_confirmed or (each.is_suspect and access is None):
                return False
        return True

    def is_steady(self) -> bool:
        """Its outputs are known to be as its permit wants them."""
        permit = self.permit
        for side, each in self.outputs.items():
            wanted = permit if permit is not None and permit.side is side else None
            if each.permit is not wanted or not each.is_confirmed:
                return False
        return True

    def is_suspect(self) -> bool:
        return any(each.is_suspect for each in self.outputs.values())

    def awaits_read_back(self, output: Output) -> bool:
        if output.is_confirmed and output.read_at >= self.io.check_after:
            return False
        return not any(each.must_write_off for each in self.outputs.values())


class Sampled(NamedTuple):
    machine: Machine
    block: Block

    @property
    def read(self) -> Request:
        return self.block.read


class Switched(NamedTuple):
    machine: Machine
    output: Output

    @property
    def read(self) -> Request:
        return self.output.bit.read


class Read(Generic[T]):
    def __init__(self, request: Request, members: list[T], interval: int) -> None:
        self.request, self.members, self.interval = request, members, interval
        self.asked_at = self.retry_at = LONG_AGO
        self.reply: bytes | None = None
        """The last one, if that was taken in full."""

    @property
    def due(self) -> int:
        """On a grid, so that one wake-up serves all of a node's modules."""
        due = self.asked_at - self.asked_at % self.interval + self.interval
        return max(self.retry_at, due)


class Sampling(Read[Sampled]):
    _values: Sequence[int] = ()
    _inputs: Sequence[Inputs] = ()

    def is_of_use(self) -> bool:
        return not all(machine.unread for machine, _ in self.members)

    def urgency(self) -> tuple[Rank, int]:
        for machine, block in self.members:
            if not machine.unread and machine.io.wants_sample(block.slot):
                return Rank.CONFIRM, self.retry_at
        return Rank.ROUTINE, self.due

    def answered(self, values: Sequence[int], asked_at: int) -> None:
        if values != self._values:
            first = self.request.address
            self._values, self._inputs = values, [b.sample(values, first) for _, b in self.members]
        for (machine, block), inputs in zip(self.members, self._inputs, strict=True):
            if not machine.unread:
                machine.io.offer(asked_at, inputs, block.slot)

    def slots(self) -> list[tuple[list[int], int]] | None:
        """Where its samples' ages are kept. None unless each actor has been offered the last."""
        found = []
        for (machine, block), inputs in zip(self.members, self._inputs, strict=False):
            if (access := machine.io.access) is not None:
                sample = access.samples[block.slot]
                if (
                    sample is None
                    or sample.inputs is not inputs
                    or sample.asked_at < access.sample_after
                    or access.is_withheld(block.slot)
                ):
                    return None
                found.append((access.known, block.slot))
        return found


class ReadBack(Read[Switched]):
    def urgency(self) -> tuple[Rank, int]:
        rank = Rank.ROUTINE
        for machine, output in self.members:
            if output.side in machine.unread and all(
                each.is_tried or not each.must_write_off for each in machine.outputs.values()
            ):
                return Rank.RECOVER, self.retry_at
            if machine.awaits_read_back(output):
                rank = Rank.CONFIRM
        return rank, self.due if rank is Rank.ROUTINE else self.retry_at


class Measure:
    """Analogue values are for diagnostics, so a wrong register is no reason to fall back."""

    def __init__(self, io: MachineIo, track: Track) -> None:
        self.io, self.track = io, track
        self.is_refused = False

    def due(self) -> int | None:
        recorder = self.io.recorder
        return None if recorder is None else recorder.dues[self.track.number]

    def answered(self, words: Sequence[int] | None, asked_at: int) -> None:
        number, read, meters = self.track
        load = words and Load(**{each.name: each.value(words, read.address) for each in meters})
        if (recorder := self.io.recorder) is not None:
            recorder.add(load or None, asked_at, number)

    def give_up(self) -> None:
        """For the rest of this run, since each try would hold the line up."""
        if (recorder := self.io.recorder) is not None:
            recorder.dues[self.track.number] = None
