"""What a machine has on one module, and the reads that the module's machines have in common."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from actors.drivers.modbus.exchange import Exchange
from actors.drivers.modbus.output import STARTABLE, ModuleOutput
from actors.drivers.modbus.pdu import Answer, Request
from actors.drivers.modbus.settings import Part, Track
from actors.drivers.modbus.signals import Bit, Block
from actors.drivers.permits import LONG_AGO, NEVER, MachineIo, Output, Reading
from actors.samples import Inputs, Load
from transport.durations import MS, micros
from transport.sci.telegrams import Side

_READ_BACK_EVERY = 100 * MS


class Attachment(NamedTuple):
    """What the node gives an owner for one machine on one module."""

    io: MachineIo
    unit: int
    outputs: dict[Side, tuple[Output, Bit]]
    timeout: float
    watchdog_time: float | None
    part: Part | None
    """None for an output that no machine uses any more."""


class AttachedMachine:
    def __init__(self, attachment: Attachment, outputs: dict[Side, ModuleOutput]) -> None:
        part = attachment.part
        self.io = attachment.io
        self.outputs = outputs
        self.blocks = part.blocks if part else []
        self.slots = [block.slot for block in self.blocks]
        self.poll = micros(part.settings.poll) if part else NEVER
        self.has_watchdog = part is not None and part.watchdog is not None
        self.measures = [Measurement(self.io, track) for track in part.tracks] if part else []
        self.life_sign = LifeSign(part) if part and part.life_sign else None
        self.is_unread = bool(outputs)
        """Its outputs have not been read back since the last error, so no sample counts (S4)."""
        self.unread_since = LONG_AGO

    def output_to_start(self) -> ModuleOutput | None:
        """Return the output that its actor wants on, if that is here and is yet to be written."""
        access = self.io.access
        if access is None or (permit := access.permit) is None:
            return None
        output = self.outputs.get(permit.side)
        return output if output is not None and output.level in STARTABLE else None


class SampledBlock(NamedTuple):
    machine: AttachedMachine
    block: Block

    @property
    def read(self) -> Request:
        return self.block.read


class SwitchedOutput(NamedTuple):
    machine: AttachedMachine
    output: ModuleOutput

    @property
    def read(self) -> Request:
        return self.output.bit.read


class RepeatedRead:
    def __init__(self, exchange: Exchange, interval: int) -> None:
        self.exchange = exchange
        self.request = exchange.request
        self.interval = interval
        self.asked_at = LONG_AGO
        self.retry_at = LONG_AGO
        self.due = LONG_AGO
        self.unchanged_answer: Answer | None = None
        """The last answer, if it changed nothing. The same answer again only renews its time."""

    def ask(self, now: int) -> Exchange:
        """Return the request. The next is due on a grid, so that one wake-up serves all modules."""
        self.asked_at = now
        self.due = now - now % self.interval + self.interval
        return self.exchange

    def pause(self, until: int) -> None:
        self.retry_at = self.due = until


class Sampling(RepeatedRead):
    def __init__(
        self,
        request: Request,
        members: list[SampledBlock],
        interval: int,
        take: Callable[["Sampling", Answer, int], None],
    ) -> None:
        super().__init__(Exchange(request, functools.partial(take, self)), interval)
        self.members = members
        self.reading = Reading(LONG_AGO)
        """The last one that was no news to any member."""
        self._values: Sequence[int] = ()
        self._inputs: list[Inputs] = []

    def inputs(self, values: Sequence[int]) -> list[Inputs]:
        """Return what these values show of each member. The same values give the same objects."""
        if values is not self._values:
            first = self.request.address
            self._inputs = [block.sample(values, first) for _, block in self.members]
            self._values = values
        return self._inputs


class ReadBack(RepeatedRead):
    def __init__(
        self,
        request: Request,
        members: list[SwitchedOutput],
        take: Callable[["ReadBack", Answer, int], None],
    ) -> None:
        exchange = Exchange(request, functools.partial(take, self), counts_late=True)
        super().__init__(exchange, _READ_BACK_EVERY)
        self.members = members
        self.is_owed = True
        """Something has been written, or has gone wrong, since it was last asked for."""
        self.is_refused = False
        self.answered_for = LONG_AGO
        """When the last request that was answered had been sent."""


class Measurement:
    """One request for analogue values. They are for diagnostics, so a refusal is no failure."""

    def __init__(self, io: MachineIo, track: Track) -> None:
        self.io = io
        self.track = track
        self.is_refused = False

    @property
    def due(self) -> int:
        recorder = self.io.recorder
        due = None if recorder is None else recorder.dues[self.track.number]
        return NEVER if due is None else due

    def answered(self, words: Sequence[int] | None, asked_at: int) -> None:
        number, read, meters = self.track
        load = words and Load(**{each.name: each.value(words, read.address) for each in meters})
        if (recorder := self.io.recorder) is not None:
            recorder.add(load or None, asked_at, number)

    def give_up(self) -> None:
        """Stop measuring for the rest of this run, since each try would hold the line up."""
        if (recorder := self.io.recorder) is not None:
            recorder.dues[self.track.number] = None


class LifeSign(RepeatedRead):
    """A value that must keep changing. A gateway may repeat a dead unit's last readings."""

    def __init__(self, part: Part) -> None:
        assert part.life_sign is not None
        self._within = micros(part.life_sign.within)
        exchange = Exchange(part.life_sign.read, self._answered)
        super().__init__(exchange, min(self._within // 8, _READ_BACK_EVERY))
        self._value: int | None = None
        self._unchanged_at = LONG_AGO
        self._alive_until = LONG_AGO
        self.first_change_by = NEVER

    def _answered(self, answer: Answer, asked_at: int) -> None:
        if isinstance(answer, int):
            return
        value = answer[0]
        self.first_change_by = min(self.first_change_by, asked_at + self._within)
        if self._value not in (None, value):
            self._alive_until = self._unchanged_at + self._within
        self._value = value
        self._unchanged_at = asked_at

    def is_alive(self, now: int) -> bool:
        return now < self._alive_until
