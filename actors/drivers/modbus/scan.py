"""The scan cycle of one I/O module. It does no I/O: its line sends its requests.

As in a PLC, the module repeats one cycle, which `Module._cycle` shows from top to bottom:

1. Write off what is unknown, as every output is at first and after the module may have restarted.
2. Read the outputs back, if something was written or has gone wrong.
3. Sample the contacts, if a poll is due or an actor is waiting.
4. Switch on what has a permit, once the machine's other output is known to be off.
5. Do one chore: the routine read-back, the watchdog, a life sign or a measurement.

A step with nothing to do costs no request. An error starts the cycle again, and a machine's
samples count only once its outputs have been read back after that (S4).

Only an "off" interrupts the cycle. It overtakes a request that is slow, and on a module that does
not answer it goes out blind. If one stays unconfirmed for a lease, we cannot end that output, and
our requests would only feed the watchdog that can. The module then gets one silence (S3).
"""

import functools
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import NamedTuple

from actors.drivers.modbus.output import WRITTEN, Event, Level, ModuleOutput
from actors.drivers.modbus.pdu import PASSING, Answer, AnyRequest, Refusal, WriteCoils
from actors.drivers.modbus.reads import (
    READ_BACK_EVERY,
    Attachment,
    LifeSign,
    Machine,
    Measure,
    ReadBack,
    Sampled,
    Sampling,
    Switched,
)
from actors.drivers.modbus.settings import USUAL_WATCHDOG_TIME
from actors.drivers.modbus.signals import grouped
from actors.drivers.modbus.watchdog import WatchdogTender, refusal_text
from actors.drivers.modbus.writes import Word, Write, Writes
from actors.drivers.permits import LONG_AGO, NEVER, Output, Trouble
from actors.timing import Timing
from transport.durations import MS, micros

_SETTLE = 2 * MS
"""For an output to read back as written, or for an actor to act on a sample."""
_RETRY = 10 * MS
_REPEAT_OFF = 20 * MS


class Exchange(NamedTuple):
    request: AnyRequest
    take: Callable[[Answer, int], None]
    """Called with the answer, and with the time at which the request was sent."""
    is_off: bool = False
    may_switch_on: bool = False
    missed: Callable[[], None] = lambda: None


Steps = Generator[Exchange | int, None, None]
"""Yields its requests, or the time until which it has none. It goes on when the line is free."""


class Module:
    def __init__(self, name: str, timing: Timing) -> None:
        self.name = name
        self.timeout = timing.lease
        self.reply_time = 0
        self.turn_time = 0
        """How long a request takes with the wait for the line's other units. The line sets it."""
        self.misses = 0
        """How many requests in a row have gone unanswered."""
        self.due = LONG_AGO
        """When the cycle has its next request."""
        self.silent_until = LONG_AGO
        self._timing = timing
        self._now = 0
        self._may_feed = True
        self._has_answered = False
        self._machines: list[Machine] = []
        self._active: list[Machine] = []
        """Those with a permit, and those for whose sample somebody may be waiting."""
        self._outputs: dict[Output, ModuleOutput] = {}
        self._unsettled: list[ModuleOutput] = []
        """Every output that is not simply off."""
        self._writes = Writes()
        self._samplings: list[Sampling] = []
        self._read_backs: dict[ModuleOutput, ReadBack] = {}
        self._reads: list[ReadBack] = []
        self._life_signs: list[LifeSign] = []
        self._watchdog: WatchdogTender | None = None
        self._newest: Attachment | None = None
        self._watchdog_time: int | None = None
        self._has_holes = False
        self._has_just_sampled = False
        self._chores_from = LONG_AGO
        self._steps = self._cycle()

    # The cycle

    def _cycle(self) -> Steps:
        while True:
            yield from self._write_unknown_off()
            yield from self._read_back()
            yield from self._sample()
            yield from self._switch_on()
            yield from self._do_one_chore()
            yield self._next_due()

    def _write_unknown_off(self) -> Steps:
        """A module that does not answer gets one such write in a cycle, and so does a slow one."""
        while unknown := [each for each in self._unsettled if self._is_to_write(each)]:
            first = min(
                unknown, key=lambda each: (each.io.permit(self._now) is None, each.last_write_at)
            )
            as_run = self._has_answered and not self.misses and self._writes.takes_runs is not False
            yield self._off(self._writes.together(first, unknown, as_run=as_run), is_urgent=False)
            if self._is_sample_ageing(requests=2):
                return

    def _read_back(self) -> Steps:
        for read in self._reads:
            if read.is_owed and self._now >= read.retry_at:
                if not any(machine.is_unread for machine, _ in read.members):
                    yield from self._keep_samples_fresh()
                yield self._ask_outputs(read)

    def _sample(self) -> Steps:
        for read in self._samplings:
            if self._now >= read.due or (self._active and self._is_wanted(read)):
                yield self._ask_contacts(read)

    def _switch_on(self) -> Steps:
        if not (self._active and (ready := self._ready_to_start())):
            return
        yield from self._keep_samples_fresh()
        if ready[0].bit.bit is not None:  # so that the register's other bits stay as they are
            asked_at = self._now
            yield self._ask_outputs(self._read_backs[ready[0]])
            if self._writes.words[ready[0].bit.number].asked_at < asked_at:
                return
        if ready[0] in (still := self._ready_to_start()):
            together = self._writes.together(ready[0], still, as_run=bool(self._writes.takes_runs))
            if outputs := [each for each in together if self._start(each)]:
                write = self._writes.write(outputs)
                yield Exchange(write.request, functools.partial(self._took_on, write), False, True)

    def _do_one_chore(self) -> Steps:
        if self._now >= self._next_chore()[0]:
            yield from self._keep_samples_fresh()
            if self._now >= (chore := self._next_chore())[0]:
                yield chore[1]()

    def _keep_samples_fresh(self) -> Steps:
        """On a slow module, sample between two other requests."""
        if not self._has_just_sampled and self._is_sample_ageing(requests=1):
            for read in self._samplings:
                yield self._ask_contacts(read)

    # What its line calls

    def wire(self, attachments: Sequence[Attachment], now: int) -> None:
        """The newest machine's timeout and watchdog count, as `apply` changes them one by one."""
        self._now = now
        known = {machine.io: machine for machine in self._machines}
        self._machines = [self._machine_for(each, known.get(each.io)) for each in attachments]
        self._outputs = {o.row: o for machine in self._machines for o in machine.outputs.values()}
        self._unsettled = [each for each in self._outputs.values() if each.level is not Level.OFF]
        self._life_signs = [each.life_sign for each in self._machines if each.life_sign]
        self._writes.wire(self._outputs.values())
        self._newest = max(reversed(attachments), key=lambda a: (bool(a.part), bool(a.outputs)))
        self.timeout = min(micros(self._newest.timeout), self._timing.lease)
        times = [micros(each.watchdog_time) for each in attachments if each.watchdog_time]
        self._watchdog_time = max(times, default=None)
        self._group_reads()

    def follow(self, now: int, *, may_feed: bool) -> int:
        """Follow the permits. Return when the next one ends by itself, or an "off" is overdue."""
        self._now = now
        self._may_feed = may_feed
        self._active = [each for each in self._machines if each.io.is_active()]
        self._follow_watchdog_keys()
        if not self._unsettled:
            return NEVER
        self._unsettled = [each for each in self._unsettled if each.level is not Level.OFF]
        due = NEVER
        for output in self._unsettled:
            if output.level is Level.ON_WRITTEN and output.is_overdue(now):
                self._writes.takes_runs = False  # it may have answered function 15, and ignored it
                self._drop(output, f"{output.bit} of {self.name} does not go on")
            if (permit := output.permit) is not None:
                if output.io.permit(now) is permit and (access := output.io.access):
                    due = min(due, permit.until, access.lease().until)
                else:
                    output.take(Event.MUST_END, now)
        return min(due, self._follow_stuck_outputs())

    def off_due(self) -> int:
        """Return when the next "off" is to be sent."""
        return min((each.retry_at for each in self._to_cut()), default=NEVER)

    def next_off(self) -> Exchange:
        """Return the request for the "off" that has waited longest."""
        due = [each for each in self._to_cut() if each.retry_at <= self._now]
        first = min(due, key=lambda each: (each.retry_at, not each.reads_on))
        if self.silent_until > self._now:
            self._begin_silence()
        if first.bit.bit is None:
            as_run = bool(self._writes.takes_runs) and first.first_write_at == NEVER
            return self._off(self._writes.together(first, due, as_run=as_run))
        outputs = self._writes.together(first, due, as_run=False)
        return self._off_in_register(first, outputs)

    def next_in_cycle(self) -> Exchange | None:
        """Return the cycle's next request, or None if it has none until `due`."""
        if self._now < self.silent_until:
            self.due = self.silent_until
            return None
        step = next(self._steps)
        if isinstance(step, int) and step <= self._now:
            step = next(self._steps)
        if isinstance(step, int):
            self.due = step if step > self._now else self._now + MS
            return None
        return step

    def answered(self, exchange: Exchange, answer: Answer, asked_at: int, now: int) -> None:
        self._now = now
        if self.misses:
            for output in self._unsettled:
                output.retry_at = min(output.retry_at, now)
        self.misses = 0
        self._has_answered = True
        exchange.take(answer, asked_at)

    def unanswered(self, problem: str, now: int, *, is_disconnected: bool = False) -> None:
        """Start the cycle again. Only a lost connection or a longer silence can hide a restart."""
        self._now = now
        self.misses += 1
        if is_disconnected or self.misses > 1:
            for output in self._outputs.values():
                output.take(Event.MAY_HAVE_RESTARTED, now)
            self._unsettled = list(self._outputs.values())
            if self._watchdog is not None:
                self._watchdog.doubt()
        self._err(self._machines, f"{self.name} {problem}")
        self._steps = self._cycle()

    # Switching off

    def _to_cut(self) -> Iterable[ModuleOutput]:
        """During the silence, each output is still tried once."""
        is_silent = self._now < self.silent_until
        return (
            each
            for each in self._unsettled
            if each.level is Level.OFF_DUE and not (is_silent and each.first_write_at < NEVER)
        )

    def _off_in_register(self, first: ModuleOutput, outputs: list[ModuleOutput]) -> Exchange:
        """Read the register and then write it, or write it blind if it cannot be read."""
        word = self._writes.words.get(first.bit.number)
        running = self._writes.running_beside(first)
        if word is not None and word.asked_at >= max(first.changed_at, first.last_write_at + 1):
            return self._off(outputs)
        if word is not None and first.reads_tried >= (2 if running else int(not self.misses)):
            for each in running:  # S2: or this would start a motor that a restart has stopped
                each.io.fail(f"{self.name} may have restarted with {each.bit} on")
                each.take(Event.MUST_END, self._now)
            return self._off(outputs + running)
        for each in outputs:
            if word is None:  # it cannot be written without this, so this counts as the try
                each.writing(self._now)
            each.reads_tried += 1
            each.retry_at = self._now + self._repeat_after(each)
        return self._ask_outputs(self._read_backs[first])._replace(is_off=True)

    def _off(self, outputs: list[ModuleOutput], *, is_urgent: bool = True) -> Exchange:
        for output in outputs:
            output.retry_at = self._now + self._repeat_after(output) if is_urgent else self._now
            output.writing(self._now)
        self._has_just_sampled = False
        write = self._writes.write(outputs)
        take = functools.partial(self._took_off, write)
        sets_bits = bool(self._writes.running_beside(outputs[0]))
        missed = functools.partial(self._doubt_runs, write)
        return Exchange(write.request, take, is_urgent, sets_bits, missed)

    def _repeat_after(self, output: ModuleOutput) -> int:
        """The first repeat comes soon. Later ones must not pile up in a slow module."""
        if output.first_write_at == NEVER:
            return _REPEAT_OFF + 2 * self.reply_time
        return max(self.timeout, 2 * self.reply_time)

    def _took_off(self, write: Write, answer: Answer, asked_at: int) -> None:
        if isinstance(answer, int):
            self._refused_write(write, answer)
            return
        if isinstance(write.request, WriteCoils) and self._writes.takes_runs is None:
            self._writes.takes_runs = True
        for output in write.outputs:
            if asked_at >= output.changed_at and output in self._read_backs:
                output.take(Event.OFF_ANSWERED, self._now)
                self._owe(self._read_backs[output])

    def _follow_stuck_outputs(self) -> int:
        """Give the module its silence if an "off" is overdue. Return when to look again."""
        now = self._now
        due = [each for each in self._unsettled if each.level is Level.OFF_DUE]
        stuck = [each for each in due if each.is_overdue(now)]
        for output in stuck:
            trouble = output.io.trouble
            output.io.fail(
                trouble.text if trouble else f"{output.bit} of {self.name} does not go off"
            )
        self._may_feed &= not any(each.reads_on for each in stuck)
        waiting = [each for each in stuck if not each.had_silence]
        # Silence would only put off the "off" of a module that has no watchdog and may come back.
        if not waiting or (self.misses and self._watchdog_time is None):
            self.silent_until = LONG_AGO
        elif self.silent_until == LONG_AGO:
            self._fall_silent(waiting[0])
            return now
        elif now >= self.silent_until:
            self.silent_until = LONG_AGO
            for output in stuck:
                output.had_silence = True
        else:
            return self.silent_until
        ends = (each.first_write_at + self._timing.lease for each in due if each not in stuck)
        return min(ends, default=NEVER)

    def _fall_silent(self, stuck: ModuleOutput) -> None:
        problem = f"{stuck.bit} of {self.name} does not go off, and is left to the watchdog"
        self._err(self._machines, problem)
        for machine in self._machines:
            machine.io.fail(problem)
        self._begin_silence()
        self._steps = self._cycle()

    def _begin_silence(self) -> None:
        """The last request may be heard a timeout from now, and the module's clock may be slow."""
        time = self._watchdog_time or micros(USUAL_WATCHDOG_TIME)
        self.silent_until = self._now + self.timeout + time + time // 10

    # Switching on

    def _ready_to_start(self) -> list[ModuleOutput]:
        ready = []
        for machine in self._active:
            permit = machine.io.permit(self._now)
            if permit is None or (output := machine.outputs.get(permit.side)) is None:
                continue
            if (
                not machine.is_unread
                and self._now >= machine.start_at
                and all(each.level is Level.OFF for each in machine.outputs.values())
                and machine.io.outputs[permit.side.opposite].state.off_since is not None
            ):
                ready.append(output)
        is_guarded = self._watchdog is None or self._watchdog.allows_start(self._may_arm)
        return ready if ready and is_guarded else []

    def _start(self, output: ModuleOutput) -> bool:
        io = output.io
        if (permit := io.permit(self._now)) is None:
            return False
        if not io.start(output.row, permit, self._now, takes=self.reply_time, tracks=io.tracks):
            return False
        output.permit = permit
        output.take(Event.ON_SENT, self._now)
        output.writing(self._now)
        if output not in self._unsettled:
            self._unsettled.append(output)
        self._has_just_sampled = False
        if io.tracks:
            io.wake_owners()  # another module may measure it
        return True

    def _took_on(self, write: Write, answer: Answer, asked_at: int) -> None:
        for output in write.outputs:
            if asked_at >= output.changed_at and output in self._read_backs:
                output.take(
                    Event.MUST_END if isinstance(answer, int) else Event.ON_ANSWERED, self._now
                )
                self._owe(self._read_backs[output])
        if isinstance(answer, int):
            self._refused_write(write, answer, is_on=True)

    def _drop(self, output: ModuleOutput, problem: str) -> None:
        """Fail the machine of an output that is off against its permit."""
        self._err([each for each in self._machines if each.io is output.io], problem)
        output.io.fail(problem)
        if self._watchdog is not None:  # some lock their outputs without a word
            self._watchdog.suspect()

    # Reading

    def _ask_outputs(self, read: ReadBack) -> Exchange:
        read.asking(self._now)
        read.is_owed = False
        self._has_just_sampled = False
        return Exchange(read.request, functools.partial(self._took_outputs, read))

    def _took_outputs(self, read: ReadBack, answer: Answer, asked_at: int) -> None:
        if read not in self._reads:  # the wiring has changed meanwhile
            return
        if isinstance(answer, int):
            for _, output in read.members:
                output.reads_on &= answer != Refusal.FAILURE  # as after the watchdog's expiry
            self._refused_read(read, answer)
            return
        read.answered_for = asked_at
        first = read.request.address
        for machine, output in read.members:
            if machine.is_unread:
                reads = (self._read_backs[each] for each in machine.outputs.values())
                machine.is_unread = any(each.answered_for < machine.unread_since for each in reads)
            on = output.bit.level(answer, first)
            if output.bit.bit is not None:
                self._writes.words[output.bit.number] = Word(
                    answer[output.bit.number - first], asked_at
                )
            if on or output.level is not Level.OFF:
                self._took_output(read, machine, output, on, asked_at)

    def _took_output(
        self, read: ReadBack, machine: Machine, output: ModuleOutput, on: bool, asked_at: int
    ) -> None:
        was_written = output.level is Level.OFF_WRITTEN
        if output.read_back(on, asked_at, self._now):
            problem = f"{output.bit} of {self.name} is {'on' if on else 'off'} unbidden"
            if on:
                self._err([machine], problem)
                machine.io.fail(problem)
            else:
                self._drop(output, problem)
        if output not in self._unsettled:
            self._unsettled.append(output)
        if output.level is Level.OFF_DUE and was_written:  # it may only lag
            output.retry_at = self._now + (
                self._pause() if output.is_overdue(self._now) else _SETTLE
            )
        elif output.level is Level.OFF_DUE and output.reads_tried:
            output.retry_at = self._now
        elif output.level in WRITTEN:
            read.is_owed = True
            read.retry_at = self._now + _SETTLE

    def _ask_contacts(self, read: Sampling) -> Exchange:
        read.asking(self._now)
        self._has_just_sampled = True
        return Exchange(read.request, functools.partial(self._took_contacts, read))

    def _took_contacts(self, read: Sampling, answer: Answer, asked_at: int) -> None:
        if isinstance(answer, int):
            self._refused_read(read, answer)
            return
        if self._active and self._is_wanted(read):
            self._chores_from = self._now + _SETTLE  # the actor may answer with a permit
        for (machine, block), inputs in zip(read.members, read.inputs(answer), strict=True):
            if self._counts(machine) and asked_at >= machine.unread_since:
                machine.io.offer(asked_at, inputs, block.slot)

    def _counts(self, machine: Machine) -> bool:
        """Whether a sample of this machine would count now."""
        if machine.is_unread or (machine.life_sign and not machine.life_sign.is_alive(self._now)):
            return False
        return not machine.has_watchdog or self._watchdog is None or self._watchdog.is_sound

    def _is_wanted(self, read: Sampling) -> bool:
        return self._now >= read.retry_at and any(
            machine in self._active
            and machine.io.wants_sample(block.slot)
            and self._counts(machine)
            for machine, block in read.members
        )

    def _is_sample_ageing(self, requests: int) -> bool:
        """Whether so many requests ahead of the next sample would let the last grow too old."""
        answered_at = self._now + (requests + len(self._samplings)) * self.turn_time
        return any(
            answered_at >= read.asked_at + self._timing.oldest_sample
            and any(machine.io.access for machine, _ in read.members)
            for read in self._samplings
        )

    # Chores

    def _next_chore(self) -> tuple[int, Callable[[], Exchange]]:
        """Return when the next chore is due, and what asks for it. A waiting actor goes first."""
        due = NEVER
        ask: Callable[[], Exchange] = self._ask_watchdog
        if self._watchdog is not None:
            due = self._watchdog.due(self._may_arm, may_feed=self._may_feed)
        for read in self._reads:
            if read.due < due:
                due, ask = read.due, functools.partial(self._ask_outputs, read)
        for sign in self._life_signs:
            if sign.due < due:
                due, ask = sign.due, functools.partial(self._ask_life_sign, sign)
        for machine in self._active:
            for measure in machine.measures:
                if measure.due < due:
                    due, ask = measure.due, functools.partial(self._ask_measure, measure)
        if self._now - self._timing.lease < due <= self._now:
            due = max(due, self._chores_from, self._now + 1 if self._has_work() else due)
        return due, ask

    def _ask_watchdog(self) -> Exchange:
        watchdog = self._watchdog
        assert watchdog is not None
        request = watchdog.request(self._may_arm, self._now)
        self._has_just_sampled = False

        def take(answer: Answer, asked_at: int) -> None:
            if problem := watchdog.answered(request, answer, asked_at, self._now):
                guarded = [each for each in self._machines if each.has_watchdog]
                self._err(guarded, problem)
                for machine in guarded if not watchdog.is_armed else ():
                    if any(each.permit for each in machine.outputs.values()):
                        machine.io.fail(problem)

        return Exchange(request, take)

    def _may_arm(self) -> bool:
        """Return True once an "off" has been sent to every output, and none reads on.

        It need not be confirmed, because a module whose watchdog has expired may refuse it.
        """
        return all(
            each.level is Level.OFF
            or (each.permit is None and not each.reads_on and self._was_tried(each))
            for each in self._unsettled
        )

    def _was_tried(self, output: ModuleOutput) -> bool:
        """A register that cannot be read cannot be written, so asking for it counts as the try."""
        if output.bit.bit is not None and self._read_backs[output].retry_at > output.changed_at:
            return True
        return output.first_write_at < NEVER

    def _follow_watchdog_keys(self) -> None:
        """A new watchdog must be armed, so it waits until no motor of the module runs."""
        part = self._newest.part if self._newest else None
        wanted = part.watchdog if part else None
        present = self._watchdog.settings if self._watchdog else None
        if wanted is present or any(each.permit for each in self._unsettled):
            return
        if wanted is None:
            self._watchdog = None
        elif self._watchdog is not None and wanted == present:
            self._watchdog.settings = wanted
        else:
            self._watchdog = WatchdogTender(wanted, self.name, self._timing.lease, self._now)

    def _ask_life_sign(self, sign: LifeSign) -> Exchange:
        sign.asking(self._now)
        self._has_just_sampled = False

        def take(answer: Answer, asked_at: int) -> None:
            if isinstance(answer, int):
                problem = refusal_text(self.name, sign.request, answer)
            else:
                sign.answered(answer[0], asked_at)
                problem = f"the life sign of {self.name} does not change"
            for machine in self._machines:
                if machine.life_sign is sign and not sign.is_alive(self._now):
                    machine.io.err(Trouble(problem), machine.slots, self._now, log=False)

        return Exchange(sign.request, take)

    def _ask_measure(self, measure: Measure) -> Exchange:
        self._has_just_sampled = False

        def take(answer: Answer, asked_at: int) -> None:
            if isinstance(answer, int) and not measure.is_refused and answer not in PASSING:
                names = ", ".join(meter.name for meter in measure.track.meters)
                refusal = refusal_text(self.name, measure.track.read, answer)
                measure.io.note_fault(f"{refusal}, so {names} is not recorded")
                measure.is_refused = True
            measure.answered(None if isinstance(answer, int) else answer, asked_at)

        return Exchange(measure.track.read, take, missed=measure.give_up)

    # When there is something to do

    def _is_to_write(self, output: ModuleOutput) -> bool:
        if output.level is not Level.UNKNOWN or self._now < output.retry_at:
            return False
        if output.bit.bit is None:
            return True
        word = self._writes.words.get(output.bit.number)
        read = self._read_backs[output]
        return (
            word is not None
            and not read.is_owed
            and word.asked_at >= self._now - READ_BACK_EVERY // 2 - 4 * self.turn_time
        )

    def _has_work(self) -> bool:
        """Whether one of the cycle's first four steps has a request for somebody who waits."""
        now = self._now
        if any(read.is_owed and now >= read.retry_at for read in self._reads):
            return True
        if self._active and (self._ready_to_start() or any(map(self._is_wanted, self._samplings))):
            return True
        return any(map(self._is_to_write, self._unsettled))

    def _next_due(self) -> int:
        if self._has_work():
            return self._now
        due = self._next_chore()[0]
        for sampling in self._samplings:
            due = min(due, sampling.due)
        for read in self._reads:
            if read.is_owed:
                due = min(due, read.retry_at)
        for machine in self._active:
            if machine.start_at > self._now:
                due = min(due, machine.start_at)
        return due

    # Errors

    def _refused_read(self, read: Sampling | ReadBack, code: int) -> None:
        machines = list(dict.fromkeys(member.machine for member in read.members))
        if code in (Refusal.ADDRESS, Refusal.VALUE) and len(machines) > 1:
            self._has_holes = True  # it may have refused only what lies between the machines
            self._group_reads()
            return
        read.pause(self._now + self._pause())
        self._err(machines, refusal_text(self.name, read.request, code))
        if self._watchdog is not None and code == Refusal.FAILURE:
            self._watchdog.suspect()

    def _refused_write(self, write: Write, code: int, *, is_on: bool = False) -> None:
        if isinstance(write.request, WriteCoils) and not self._writes.takes_runs:
            self._writes.takes_runs = None if code in (*PASSING, Refusal.FAILURE) else False
            if self._writes.takes_runs is False:
                return
        machines = [m for m in self._machines if any(o.io is m.io for o in write.outputs)]
        for output in write.outputs:
            if not is_on:
                output.retry_at = self._now + self._pause(is_urgent=output.level is Level.OFF_DUE)
        for machine in machines:
            machine.start_at = self._now + _RETRY
        self._err(machines, refusal_text(self.name, write.request, code))
        is_locked = code == Refusal.FAILURE or (is_on and code not in PASSING)
        if self._watchdog is not None and is_locked:
            self._watchdog.suspect()

    def _doubt_runs(self, write: Write) -> None:
        """A module that has never answered function 15 may be ignoring it."""
        if isinstance(write.request, WriteCoils) and self._writes.takes_runs is None:
            self._writes.takes_runs = False

    def _pause(self, *, is_urgent: bool = True) -> int:
        """Return how long a refused request waits, so that it leaves the module to the others."""
        return (
            max(_RETRY, 4 * self.reply_time)
            if is_urgent or not self.reply_time
            else max(_RETRY, 10 * self.reply_time)
        )

    def _owe(self, read: ReadBack) -> None:
        read.is_owed = True

    def _err(self, machines: Iterable[Machine], text: str) -> None:
        for i, machine in enumerate(machines):
            machine.is_unread = bool(machine.outputs)
            machine.unread_since = self._now
            machine.io.err(Trouble(text), machine.slots, self._now, log=not i)
            for output in machine.outputs.values():
                self._read_backs[output].is_owed = True

    # Wiring

    def _machine_for(self, attachment: Attachment, known: Machine | None) -> Machine:
        outputs = {}
        for side, (row, bit) in attachment.outputs.items():
            output = self._outputs.get(row)
            if output is None:
                output = ModuleOutput(row, bit, attachment.io, side, self._timing.lease)
            output.io = attachment.io
            output.side = side
            outputs[side] = output
        if known is not None and known.outputs == outputs:
            return known
        return Machine(attachment, outputs)

    def _group_reads(self) -> None:
        self._reads = []
        self._samplings = []
        for together in (
            [[each] for each in self._machines] if self._has_holes else [self._machines]
        ):
            outputs = [Switched(m, each) for m in together for each in m.outputs.values()]
            self._reads += [ReadBack(*each) for each in grouped(outputs)]
            blocks = [Sampled(m, b) for m in together if m.part for b in m.part.blocks]
            for request, members in grouped(blocks):
                polls = [m.part.settings.poll for m, block in members if m.part and block.contacts]
                interval = min([self._timing.longest_poll, *map(micros, polls)])
                self._samplings.append(Sampling(request, members, interval))
        self._read_backs = {output: read for read in self._reads for _, output in read.members}
        self._steps = self._cycle()
