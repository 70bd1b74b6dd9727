"""One I/O module: which request it needs next, and what each answer means. Pure.

Writes go first, and off before on. As few requests as possible sample its machines, and read their
outputs back. After any error a machine's samples count again only once that has been done (S4).
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from actors.drivers.modbus.keys import Watchdog
from actors.drivers.modbus.outputs import Output, Word
from actors.drivers.modbus.pdu import PASSING, Answer, Function, Refusal, Request
from actors.drivers.modbus.reads import (
    Machine,
    Measure,
    Rank,
    Read,
    ReadBack,
    Sampled,
    Sampling,
    Switched,
)
from actors.drivers.modbus.settings import Part
from actors.drivers.modbus.signals import grouped
from actors.drivers.modbus.watchdog import WatchdogTender, refusal_text
from actors.drivers.permits import LONG_AGO, MachineIo, Trouble
from transport.durations import MS, SECOND, micros

READ_BACK_EVERY = 100 * MS
_SETTLE, _RETRY = 2 * MS, 10 * MS
_STUBBORN = 3
"""A request that is refused so many times in a row no longer goes ahead of the others."""
_LONGEST_WATCHDOG = 10 * SECOND


class Start(NamedTuple):
    machine: Machine
    output: Output


Task = Output | Start | Sampling | ReadBack | Measure | WatchdogTender


class Need(NamedTuple):
    rank: Rank
    due: int
    task: Task


class Module:
    def __init__(self, name: str, span: int, refresh_after: int) -> None:
        self.name, self._span, self._refresh_after = name, span, refresh_after
        self.timeout = span
        self.reply_time = 0
        self.is_answering = True
        self._machines: dict[MachineIo, Machine] = {}
        self.active: list[Machine] = []
        self._changing: list[Machine] = []
        """The active ones, but for those whose motor simply runs on."""
        self._read_backs: dict[Output, ReadBack] = {}
        self._reads: list[ReadBack] = []
        self._samplings: list[Sampling] = []
        self._words: dict[int, int] = {}
        """The registers that hold outputs, as last read."""
        self._watchdog: WatchdogTender | None = None
        self._wanted_watchdog: Watchdog | None = None
        self._asked: Task | None = None
        self._refusals: dict[Task, int] = {}
        self._now = 0
        self._has_holes = self._sampled_last = False

    @property
    def asked_at(self) -> int:
        """For its oldest sample."""
        return min((read.asked_at for read in self._samplings), default=self._now)

    @property
    def takes_samples(self) -> bool:
        """False while its watchdog is not known to be armed and fed."""
        return self._watchdog is None or self._watchdog.is_sound

    def wire(self, wiring: Sequence[tuple[MachineIo, Part]], now: int) -> None:
        """The newest machine's timeout and watchdog count, as `apply` changes them one by one."""
        self._machines = {
            io: self._machines.get(io) or Machine(io, part, self.name, self._span, now)
            for io, part in wiring
        }
        present = [part for io, part in wiring if not io.is_former]
        driving = [part for part in present if part.outputs]
        newest = (driving or present or [wiring[-1][1]])[-1]
        self.timeout = min(micros(newest.settings.timeout), self._span)
        self._wanted_watchdog = newest.watchdog if driving else None
        self._group_reads()

    def follow(self, now: int) -> list[Need]:
        """Follows the permits, and gives the cuts that are wanted now or later."""
        self.active = [machine for machine in self._machines.values() if not machine.is_at_rest()]
        cuts, self._now, self._changing = [], now, []
        for machine in self.active:
            io, before = machine.io, machine.permit
            permit = machine.permit = io.permit(now)
            if permit and permit is before and machine.is_steady() and not machine.is_suspect():
                continue
            self._changing.append(machine)
            is_known = not machine.unread and any(o.reads_on for o in machine.outputs.values())
            for output in machine.outputs.values():
                output.follow(machine.permit, now)
                if output.must_write_off and (output.may_be_on or (io.may_be_on and not is_known)):
                    due = output.retry_at + (not output.may_be_on)  # after those known to be on
                    cuts.append(self._write_need(Need(Rank.CUT, due, output), output))
                if output.is_overdue(now):
                    problem = io.trouble.text if io.trouble else _unconfirmed(output)
                    self._fail(machine, problem, is_dropped=output.permit is not None)
        self._change_watchdog(now)
        return self._demoted(cuts)

    def needs(self, now: int, *, may_feed: bool) -> list[Need]:
        """After `follow`: every other request that is wanted now or later."""
        needs: list[Need] = []
        watchdog = self._watchdog
        for machine in self.active:
            if machine.measures:
                dues = ((each.due(), each) for each in machine.measures)
                needs += [Need(Rank.ROUTINE, due, each) for due, each in dues if due is not None]
        for machine in self._changing:
            needs += self._needs_of(machine)
            if any(each.reads_on and each.is_overdue(now) for each in machine.outputs.values()):
                may_feed = False  # only the watchdog can switch that one off
        needs += [Need(*read.urgency(), read) for read in self._reads]
        for read in self._samplings:
            # One more request ahead of it would bring the last sample close to its limit.
            is_ageing = now + 2 * self.reply_time >= read.asked_at + self._refresh_after
            if watchdog is not None and not watchdog.is_sound:
                needs.append(Need(Rank.ROUTINE, read.due, read))
            elif is_ageing and not self._sampled_last and read.is_of_use():
                needs.append(Need(Rank.KEEP_FRESH, read.retry_at, read))
            else:
                needs.append(Need(*read.urgency(), read))
        if watchdog and (due := watchdog.due(self._is_off, may_feed=may_feed)) is not None:
            rank = Rank.ROUTINE if watchdog.allows_start(self._is_off) else Rank.CONFIRM
            needs.append(Need(rank, due, watchdog))
        for i, (rank, due, task) in enumerate(needs):
            is_starved = rank is Rank.ROUTINE and LONG_AGO // 2 < due < now - self._span
            if is_starved and isinstance(task, ReadBack | WatchdogTender):
                needs[i] = Need(Rank.RECOVER, due, task)
        return self._demoted(needs)

    def is_calm(self) -> bool:
        """After `follow`: every output is as it should be, and there is nothing to recover from."""
        if not self.is_answering or not (self._watchdog is None or self._watchdog.is_sound):
            return False
        for machine in self._machines.values():
            if machine.unread or machine.io.is_awaited or (machine.io.trouble and machine.io.slots):
                return False
        return all(machine.is_steady() for machine in self._changing)

    def is_behind(self, now: int) -> bool:
        """A start has used up a quarter of the time that it has."""
        for machine in self._changing:
            permit = machine.permit
            if (
                permit
                and not machine.io.running
                and permit.side in machine.outputs
                and permit.start_by - now < self._span * 3 // 4
            ):
                return True
        return False

    def expiries(self) -> list[int]:
        """When each of the permits in force ends by itself."""
        return [
            min(machine.permit.until, access.lease().until)
            for machine in self.active
            if machine.permit is not None and (access := machine.io.access) is not None
        ]

    @staticmethod
    def function_of(task: Task) -> Function | None:
        """What `request` would use, if that is known beforehand."""
        match task:
            case Start(_, output) | (Output() as output):
                return output.bit.written_by
            case Read():
                return task.request.function
            case Measure():
                return task.track.read.function
        return None

    def request(self, task: Task, now: int) -> Request | None:
        """None if the task has come to nothing."""
        self._asked, self._sampled_last = task, isinstance(task, Sampling)
        match task:
            case Output():
                task.is_tried, task.retry_at = True, now  # unanswered ones take turns
                return self._write(task, now)
            case Start(machine, output):
                permit, io = machine.io.permit(now), machine.io
                tracks = sum(len(part.tracks) for part in machine.part.settings.parts)
                if permit is None or permit.side is not output.side:
                    return None
                if not io.start(permit, now, takes=self.reply_time, tracks=tracks):
                    return None
                output.switch_on(permit, now)
                return self._write(output, now)
            case Sampling() | ReadBack():
                task.asked_at = now
                for _, output in task.members if isinstance(task, ReadBack) else ():
                    output.asked_for_word(is_known=output.bit.number in self._words)
                return task.request
            case Measure():
                return task.track.read
            case WatchdogTender():
                return task.request(self._is_off, now)

    def answered(
        self, task: Task, request: Request, answer: Answer, asked_at: int, now: int
    ) -> None:
        self.is_answering, self._asked = True, None
        refusals = self._refusals.pop(task, 0)
        if isinstance(answer, int) and not isinstance(task, WatchdogTender):
            self._refusals[task] = refusals + 1
        match task:
            case WatchdogTender():
                if problem := task.answered(request, answer, asked_at, now):
                    self._err(self._machines.values(), problem)
                    for machine in self._machines.values():
                        if machine.io.running and not task.is_armed:
                            machine.io.fail(problem)
            case Measure():
                self._measured(task, answer, asked_at)
            case _ if isinstance(answer, int):
                self._refused(task, request, answer, now)
            case Output():
                task.written(False, asked_at, now)
            case Start(_, output):
                output.written(True, asked_at, now)
            case ReadBack() if not isinstance(answer, int):
                self._read_back(task, answer, asked_at, now)
            case Sampling() if not isinstance(answer, int):
                if self.takes_samples:
                    task.answered(answer, asked_at)

    def unanswered(self, problem: str, *, may_have_restarted: bool) -> None:
        # Only a longer silence can hide a restart.
        if may_have_restarted or not self.is_answering:
            for output in self._read_backs:
                output.is_suspect = True
            if self._watchdog is not None:
                self._watchdog.doubt()
        if isinstance(self._asked, Measure):
            self._asked.give_up()
        self.is_answering, self._asked = False, None
        self._err(self._machines.values(), f"{self.name} {problem}")

    def _change_watchdog(self, now: int) -> None:
        """A new one must be armed, so it waits until no motor of the module runs."""
        wanted, present = self._wanted_watchdog, self._watchdog.settings if self._watchdog else None
        if wanted is present or any(each.permit for each in self._read_backs):
            return
        if wanted == present:
            self._wanted_watchdog = present
        else:
            self._watchdog = WatchdogTender(wanted, self.name, self._span, now) if wanted else None

    def _demoted(self, needs: list[Need]) -> list[Need]:
        if not self._refusals:
            return needs
        return [
            need._replace(rank=Rank.ROUTINE)
            if self._refusals.get(need.task, 0) >= _STUBBORN
            else need
            for need in needs
        ]

    def _needs_of(self, machine: Machine) -> Iterator[Need]:
        permit, outputs = machine.permit, machine.outputs
        for output in outputs.values():
            if output.must_write_off:
                yield self._write_need(Need(Rank.SWITCH, output.retry_at, output), output)
        if permit is not None and (wanted := outputs.get(permit.side)) and wanted.permit is None:
            is_ready = not machine.unread and all(each.is_confirmed for each in outputs.values())
            is_ready &= machine.io.off_since[permit.side.opposite] is not None  # on any module
            if is_ready and (self._watchdog is None or self._watchdog.allows_start(self._is_off)):
                start = Need(Rank.SWITCH, machine.start_at, Start(machine, wanted))
                yield self._write_need(start, wanted)

    def _write_need(self, need: Need, output: Output) -> Need:
        """A register is read just before it is written, so that its other bits stay as they are.

        If that read, or the write after it, is slow or fails, a cut goes ahead with what was read
        last. More reads would only lengthen the queue in a slow module.
        """
        if output.bit.bit is None or output.word is Word.FRESH:
            return need
        read = self._read_backs[output]
        asked = (
            self._read_backs.get(self._asked) if isinstance(self._asked, Output) else self._asked
        )
        is_asked = output.word is Word.ASKED or asked is read
        is_cut = need.rank is Rank.CUT and output.bit.number in self._words
        if is_cut and (is_asked or self._follows_a_cut(output)):
            return need
        return Need(need.rank, max(need.due, read.retry_at), read)

    def _follows_a_cut(self, output: Output) -> bool:
        """Another machine's is under way in its register, which has just been read for that."""
        return any(
            each.io is not output.io and each.permit is None and each.may_be_on and each.is_tried
            for each in self._read_backs
            if each.bit.bit is not None and each.bit.number == output.bit.number
        )

    def _write(self, output: Output, now: int) -> Request:
        """Our own bits come from the permits, never from a reading, which may lag (S3)."""
        _, number, bit = output.bit
        if bit is None:
            return Request(Function.WRITE_COIL, number, output.permit is not None)
        word, output.word = self._words[number], Word.STALE
        for each in self._read_backs:
            if each.bit.bit is not None and each.bit.number == number:
                if each.permit and each.is_suspect and each.side in self._machines[each.io].unread:
                    each.switch_off(now)  # S2: or this would start a motor that a restart stopped
                    each.io.fail(f"{self.name} may have restarted with {each.bit} on")
                word = word & ~(1 << each.bit.bit) | (each.permit is not None) << each.bit.bit
        return Request(Function.WRITE_REGISTERS, number, word)

    def _read_back(self, read: ReadBack, values: Sequence[int], asked_at: int, now: int) -> None:
        first = read.request.address
        for machine, output in read.members:
            machine.unread.discard(output.side)
            if output.bit.bit is not None:
                self._words[output.bit.number] = values[output.bit.number - first]
        for machine, output in read.members:
            on, is_unwritten = output.bit.level(values, first), output.must_write_off
            problem = output.read_back(on, asked_at, now)
            if problem is None and on != bool(output.permit):
                problem = _unconfirmed(output) if output.is_overdue(now) else None
                pause = min(max(_RETRY, 4 * self.reply_time), READ_BACK_EVERY // 2)
                read.retry_at = now + (pause if problem else _SETTLE)
                output.retry_at = LONG_AGO - 1 if is_unwritten else read.retry_at  # first, or later
            if problem is not None:
                self._err([machine], problem)
                self._fail(machine, problem, is_dropped=not on)
        for machine in dict.fromkeys(machine for machine, _ in read.members):
            outputs = machine.outputs.values()
            if all(each.is_confirmed and each.permit is None for each in outputs):
                machine.io.confirmed_off(min(each.read_at for each in outputs))

    def _measured(self, measure: Measure, answer: Answer, asked_at: int) -> None:
        if isinstance(answer, int):
            if not measure.is_refused and answer not in PASSING:
                names = ", ".join(meter.name for meter in measure.track.meters)
                refusal = refusal_text(self.name, measure.track.read, answer)
                measure.io.note_fault(f"{refusal}, so {names} is not recorded")
                measure.is_refused = True
            measure.answered(None, asked_at)
        else:
            measure.answered(answer, asked_at)

    def _refused(self, task: Task, request: Request, code: int, now: int) -> None:
        machines: list[Machine] = []
        match task:
            case Sampling() | ReadBack():
                if code in (Refusal.ADDRESS, Refusal.VALUE) and self._split(task):
                    return
                machines = list(dict.fromkeys(member.machine for member in task.members))
                task.retry_at = now + _RETRY
                for _, output in task.members if isinstance(task, ReadBack) else ():
                    output.reads_on &= code != Refusal.FAILURE  # as after the watchdog's expiry
            case Output() if task.io in self._machines:
                machines, task.retry_at = [self._machines[task.io]], now + _RETRY
            case Start(machine):
                machines, machine.start_at = [machine], now + _RETRY
        self._err(machines, refusal_text(self.name, request, code))
        is_locked = code == Refusal.FAILURE or (isinstance(task, Start) and code not in PASSING)
        if self._watchdog is not None and is_locked:
            self._watchdog.suspect()

    def _split(self, read: Sampling | ReadBack) -> bool:
        """The module may have refused only what lies between the machines."""
        if len({member.machine for member in read.members}) < 2:
            return False
        self._has_holes = True
        self._group_reads()
        return True

    def _fail(self, machine: Machine, problem: str, *, is_dropped: bool) -> None:
        machine.io.fail(problem)
        if is_dropped and self._watchdog is not None:  # some lock their outputs without a word
            self._watchdog.suspect()

    def _err(self, machines: Iterable[Machine], text: str) -> None:
        for i, machine in enumerate(machines):
            machine.unread = set(machine.outputs)
            machine.io.err(Trouble(text), log=not i)

    def _is_off(self) -> bool:
        """Some modules refuse even that once their watchdog has expired, so a try must do.

        But arming feeds the watchdog, which must first have its time to end an output that is on.
        """
        long_ago = self._now - _LONGEST_WATCHDOG
        return all(
            each.permit is None
            and each.is_tried
            and (not each.reads_on or each.changed_at < long_ago)
            for each in self._read_backs
        )

    def _group_reads(self) -> None:
        machines = list(self._machines.values())
        self._reads, self._samplings, self._refusals = [], [], {}
        for together in [[each] for each in machines] if self._has_holes else [machines]:
            outputs = [Switched(m, each) for m in together for each in m.outputs.values()]
            self._reads += [ReadBack(*each, READ_BACK_EVERY) for each in grouped(outputs)]
            blocks = [Sampled(m, b) for m in together if not m.io.is_former for b in m.part.blocks]
            for request, members in grouped(blocks):
                polls = [micros(m.part.settings.poll) for m, block in members if block.contacts]
                self._samplings.append(Sampling(request, members, min([self._span // 4, *polls])))
        self._read_backs = {output: read for read in self._reads for _, output in read.members}


def _unconfirmed(output: Output) -> str:
    return f"{output.name} does not go {'on' if output.permit else 'off'}"
