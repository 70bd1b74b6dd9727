"""The process image of one module: its machines and outputs, and what each answer says of them."""

from collections.abc import Iterable, Sequence

from actors.drivers.modbus.exchange import Exchange, ReplyTimes
from actors.drivers.modbus.output import Level, ModuleOutput, OutputEvent
from actors.drivers.modbus.pdu import FROM_GATEWAY, Answer, AnyRequest, ExceptionCode
from actors.drivers.modbus.reads import (
    AttachedMachine,
    Attachment,
    ReadBack,
    SampledBlock,
    Sampling,
    SwitchedOutput,
)
from actors.drivers.modbus.signals import grouped
from actors.drivers.modbus.watchdog import WatchdogControl, refusal_text
from actors.drivers.modbus.writes import Word, Write, Writes
from actors.drivers.permits import LONG_AGO, Output, Reading, Trouble
from actors.timing import Timing
from transport.durations import MS

SETTLE = 2 * MS
"""For an output to read back as written, or for an actor to act on a sample."""


class Image:
    def __init__(self, name: str, timing: Timing) -> None:
        self.name = name
        self.timing = timing
        self.pace = ReplyTimes(timing.lease)
        self.now = 0
        self.machines: list[AttachedMachine] = []
        self.waiting: list[AttachedMachine] = []
        """Those that are to be started, and those for whose sample somebody may be waiting."""
        self.unsettled: list[ModuleOutput] = []
        """Every output that is not simply off."""
        self.is_steady = False
        """`has_no_work` was true at the last look, and there has been no news since."""
        self.writes = Writes()
        self.samplings: list[Sampling] = []
        """It is replaced as a whole, so any thread may read it."""
        self.read_backs: list[ReadBack] = []
        self.read_back_of: dict[ModuleOutput, ReadBack] = {}
        self.watchdog: WatchdogControl | None = None
        self.served_at = LONG_AGO
        """When an actor last got a sample that it was waiting for."""
        self._has_holes = False

    def wire(self, attachments: Sequence[Attachment], now: int) -> None:
        """Take on these machines, and keep what is known of their outputs."""
        self.now = now
        outputs = {each.row: each for each in self.read_back_of}
        machines = {machine.io: machine for machine in self.machines}
        self.machines = [
            self._machine(each, outputs, machines.get(each.io)) for each in attachments
        ]
        self._group_reads()
        self.unsettled = list(self.read_back_of)
        self.writes.wire(self.read_back_of)

    def note_news(self) -> None:
        """Have every machine looked at again, and offered its next sample.

        News is a call from a machine, an error, and the answer to a write of outputs. A read-back
        is news unless it shows the outputs as they are known to be.
        """
        self.is_steady = False
        for sampling in self.samplings:
            sampling.unchanged_answer = None
        for read in self.read_backs:
            read.unchanged_answer = None

    def find_work(self) -> None:
        """Bring `waiting` and `unsettled` up to date."""
        self.waiting = [
            each for each in self.machines if each.io.lacks_sample() or each.output_to_start()
        ]
        if self.unsettled:
            self.unsettled = [each for each in self.unsettled if each.level is not Level.OFF]

    def has_no_work(self) -> bool:
        """Whether no machine waits, and every output is confirmed as it should be."""
        on = Level.ON
        for output in self.unsettled:
            if output.level is not on:
                return False
        return not self.waiting and not any(read.is_owed for read in self.read_backs)

    def unsettle(self, output: ModuleOutput) -> None:
        if output not in self.unsettled:
            self.unsettled.append(output)

    # Samples

    def is_wanted(self, read: Sampling) -> bool:
        """Whether somebody waits for this sample, and it would count."""
        if not self.waiting or self.now < read.retry_at:
            return False
        for machine, block in read.members:
            if machine.io.wants_sample(block.slot) and self._counts(machine):
                return True
        return False

    def is_sample_ageing(self, after_requests: int) -> bool:
        """Whether so many requests ahead of the next sample would let the last grow too old."""
        answered_at = self.now + (after_requests + len(self.samplings)) * self.pace.turn_time
        return any(
            answered_at >= read.asked_at + self.timing.oldest_sample
            and any(machine.io.access for machine, _ in read.members)
            for read in self.samplings
        )

    def _took_contacts(self, read: Sampling, answer: Answer, asked_at: int) -> None:
        self.pace.has_just_sampled = True
        if answer is read.unchanged_answer:
            read.reading.asked_at = asked_at
        elif isinstance(answer, int):
            self._refused_read(read, answer)
        else:
            self._offer(read, answer, Reading(asked_at))

    def _offer(self, read: Sampling, values: Sequence[int], reading: Reading) -> None:
        """Give each machine its sample. Remember the answer if all have already taken the same."""
        if self.is_wanted(read):
            self.served_at = self.now
        is_known_to_all = True
        for (machine, block), inputs in zip(read.members, read.inputs(values), strict=True):
            counts = reading.asked_at >= machine.unread_since and self._counts(machine)
            if not (counts and machine.io.offer(reading, inputs, block.slot)):
                is_known_to_all = False
        read.unchanged_answer = None
        if is_known_to_all:
            read.reading = reading
            if not any(each.life_sign for each in self.machines):  # one runs out with no news
                read.unchanged_answer = values

    def _counts(self, machine: AttachedMachine) -> bool:
        """Whether a sample of this machine can be believed just now."""
        if machine.is_unread or (machine.life_sign and not machine.life_sign.is_alive(self.now)):
            return False
        return not machine.has_watchdog or self.watchdog is None or self.watchdog.is_sound

    # Outputs

    def ask_outputs(self, read: ReadBack) -> Exchange:
        read.is_owed = False
        return read.ask(self.now)

    def can_write(self, output: ModuleOutput) -> bool:
        """Whether the output can be written now. A register must just have been read."""
        if output.bit.bit is None:
            return True
        read = self.read_back_of[output]
        since = self.now - self.timing.longest_poll - 3 * self.pace.turn_time
        return not read.is_owed and read.answered_for >= since

    def written(self, write: Write, event: OutputEvent, asked_at: int) -> None:
        self.note_news()
        self.writes.answered(write)
        for output in write.outputs:
            if asked_at >= output.changed_at and output in self.read_back_of:
                output.take(event, self.now)
                self.read_back_of[output].is_owed = True

    def _took_outputs(self, read: ReadBack, answer: Answer, asked_at: int) -> None:
        if read not in self.read_backs:  # the wiring has changed meanwhile
            return
        read.is_refused = isinstance(answer, int)
        if isinstance(answer, int):
            for _, output in read.members:
                output.reads_on &= answer != ExceptionCode.FAILURE  # as after the watchdog's expiry
            self._refused_read(read, answer)
            return
        read.answered_for = asked_at
        if not (answer is read.unchanged_answer and self.is_steady):
            self._compare(read, answer, asked_at)
            is_awaited = any(machine.is_unread for machine, _ in read.members)
            read.unchanged_answer = answer if self.is_steady and not is_awaited else None

    def _compare(self, read: ReadBack, answer: Sequence[int], asked_at: int) -> None:
        """Compare each output with its reading."""
        first = read.request.address
        for output in self.unsettled:
            is_unknown = output.reads_tried and output.bit.number not in self.writes.words
            if is_unknown and self.read_back_of[output] is read:
                output.try_anew()  # so far, its "off" could not even be written
        for machine, output in read.members:
            if machine.is_unread:
                reads = (self.read_back_of[each] for each in machine.outputs.values())
                machine.is_unread = any(each.answered_for < machine.unread_since for each in reads)
            _, number, bit = output.bit
            if bit is not None:
                self.writes.words[number] = Word(answer[number - first], asked_at)
            if (on := output.bit.level(answer, first)) or output.level is not Level.OFF:
                self._took_output(read, output, on, asked_at)

    def _took_output(self, read: ReadBack, output: ModuleOutput, on: bool, asked_at: int) -> None:
        before = output.level
        if not (on and before is Level.ON):
            self.note_news()
        self.unsettle(output)
        if output.read_back(on, asked_at, self.now):
            self.fail(output, f"is {'on' if on else 'off'} unbidden")
        elif self.writes.was_ignored(output, reads_on=on):
            output.take(OutputEvent.ON_IGNORED, self.now)
        elif output.level in (Level.OFF_WRITTEN, Level.ON_WRITTEN):  # it may lag
            read.is_owed = True
            read.retry_at = self.now + SETTLE
        elif output.level is Level.OFF_DUE and before is Level.OFF_WRITTEN:
            output.retry_at = self.now + (
                self.pace.pause if output.is_overdue(self.now) else SETTLE
            )
        elif output.level is Level.OFF_DUE and output.reads_tried:
            output.retry_at = self.now

    # Errors

    def err(self, machines: Iterable[AttachedMachine], text: str) -> None:
        """Count an error of these machines. Their samples count again after a read-back (S4)."""
        self.note_news()
        for i, machine in enumerate(machines):
            machine.is_unread = bool(machine.outputs)
            machine.unread_since = self.now
            machine.io.err(Trouble(text), machine.slots, self.now, log=not i)
            for output in machine.outputs.values():
                self.read_back_of[output].is_owed = True

    def fail(self, output: ModuleOutput, problem: str) -> None:
        """Fail the machine of an output that is not as it was written."""
        text = f"{output.bit} of {self.name} {problem}"
        self.err([each for each in self.machines if each.io is output.io], text)
        output.io.fail(text)
        output.io.wake_owners()  # its other output may be on another module
        if not output.reads_on:  # some lock their outputs without a word
            self.suspect_watchdog()

    def may_have_restarted(self) -> None:
        for output in self.read_back_of:
            output.take(OutputEvent.MAY_HAVE_RESTARTED, self.now)
        self.unsettled = list(self.read_back_of)
        if self.watchdog is not None:
            self.watchdog.doubt()

    def suspect_watchdog(self) -> None:
        if self.watchdog is not None:
            self.watchdog.suspect()

    def refused_write(self, write: Write, code: int) -> None:
        if self.writes.lacks_runs(write, code):
            return
        for output in write.outputs:
            output.retry_at = self.now + self.pace.pause
        ios = [output.io for output in write.outputs]
        self._refused([each for each in self.machines if each.io in ios], write.request, code)

    def _refused_read(self, read: Sampling | ReadBack, code: int) -> None:
        machines = list(dict.fromkeys(member.machine for member in read.members))
        if code in (ExceptionCode.ADDRESS, ExceptionCode.VALUE) and len(machines) > 1:
            self._has_holes = True  # it may have refused only what lies between the machines
            self._group_reads()
        else:
            read.pause(self.now + self.pace.pause)
            self._refused([each for each in machines if each in self.machines], read.request, code)

    def _refused(self, machines: list[AttachedMachine], request: AnyRequest, code: int) -> None:
        if code == ExceptionCode.FAILURE:
            self.suspect_watchdog()
        elif code in FROM_GATEWAY:
            self.writes.doubt_words()
            self.may_have_restarted()
            machines = self.machines
        self.err(machines, refusal_text(self.name, request, code))

    # Wiring

    def _machine(
        self, attachment: Attachment, known: dict[Output, ModuleOutput], old: AttachedMachine | None
    ) -> AttachedMachine:
        outputs = {}
        for side, (row, bit) in attachment.outputs.items():
            outputs[side] = known.get(row) or ModuleOutput(
                row, bit, attachment.io, self.timing.lease, self.now
            )
            outputs[side].io = attachment.io
        return (
            old
            if old is not None and old.outputs == outputs
            else AttachedMachine(attachment, outputs)
        )

    def _group_reads(self) -> None:
        self.note_news()
        self.read_backs = []
        samplings = []
        for machines in [[each] for each in self.machines] if self._has_holes else [self.machines]:
            outputs = [SwitchedOutput(m, each) for m in machines for each in m.outputs.values()]
            self.read_backs += [ReadBack(*each, self._took_outputs) for each in grouped(outputs)]
            blocks = [SampledBlock(m, block) for m in machines for block in m.blocks]
            for request, members in grouped(blocks):
                polls = [machine.poll for machine, block in members if block.contacts]
                interval = min([self.timing.longest_poll, *polls])
                samplings.append(Sampling(request, members, interval, self._took_contacts))
        self.samplings = samplings
        self.read_back_of = {each: read for read in self.read_backs for _, each in read.members}
