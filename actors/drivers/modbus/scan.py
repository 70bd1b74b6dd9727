"""The scan cycle of one I/O module. It does no I/O: its line sends its requests.

As in a PLC, the module repeats one cycle, which `Module._cycle` shows from top to bottom:

1. Write off what is unknown, as every output is at first and after the module may have restarted.
2. Read the outputs back, if something was written or has gone wrong.
3. Sample the contacts, if a poll is due or an actor is waiting.
4. Switch on what has a permit, once the machine's other output is known to be off.
5. Do one chore: the routine read-back, the watchdog, a life sign or a measurement (`chores.py`).

A step with nothing to do costs no request, and a slow module is sampled between any two others.
Each answer goes into the process image (`image.py`). While that is *steady*, with every output as
it should be and nobody waiting, steps 1, 2 and 4 have nothing to do. An error starts the cycle
again, and a machine's samples count only once its outputs have been read back after that (S4).

Only an "off" interrupts the cycle (`cuts.py`). Its repeats take turns with the cycle, or only with
step 1 while the module does not answer.
"""

import functools
from collections.abc import Generator, Sequence

from actors.drivers.modbus.chores import Chores
from actors.drivers.modbus.cuts import Cuts
from actors.drivers.modbus.exchange import Exchange
from actors.drivers.modbus.image import SETTLE, Image
from actors.drivers.modbus.output import Level, ModuleOutput, OutputEvent
from actors.drivers.modbus.pdu import FROM_GATEWAY, PASSING, Answer
from actors.drivers.modbus.reads import Attachment
from actors.drivers.modbus.writes import Write
from actors.drivers.owner import NodeView
from actors.drivers.permits import LONG_AGO, NEVER
from transport.durations import MS, micros

Steps = Generator[Exchange | int, None, None]
"""Yields its requests, or the time until which it has none. It goes on when the line is free."""


class Module:
    def __init__(self, name: str, node: NodeView) -> None:
        self.image = Image(name, node.timing)
        self.pace = self.image.pace
        self.cuts = Cuts(self.image)
        self.due = LONG_AGO
        """When the cycle has its next request."""
        self._follow_at = LONG_AGO
        self._chore_at = LONG_AGO
        """No chore is due before this, unless there is news."""
        self._chores = Chores(self.image, node.is_sound)
        self._steps = self._cycle()

    # The cycle

    def _cycle(self) -> Steps:
        image = self.image
        while True:
            began = image.now
            if not image.is_steady:
                yield from self._write_unknown_off()
                yield from self._read_back()
            for read in image.samplings:
                if image.now >= read.due or image.is_wanted(read):
                    yield read.ask(image.now)
            if image.waiting:
                yield from self._switch_on(began)
            if image.now >= self._chore_at:
                yield from self._do_one_chore()
            yield self._next_due()

    def _write_unknown_off(self) -> Generator[Exchange, None, None]:
        """Write off each unknown output, first those of a machine that is to start.

        On a slow module, the rest waits until the contacts have been sampled.
        """
        image = self.image
        tried: list[ModuleOutput] = []
        while unknown := [each for each in self._unknown() if each not in tried]:
            first = min(unknown, key=lambda each: (not each.io.is_active(), each.last_write_at))
            as_run = self.pace.is_answering and image.writes.takes_runs is not False
            outputs = image.writes.together(first, unknown, as_run=as_run)
            tried += outputs
            yield self.cuts.write_off(outputs, is_urgent=False)
            if image.is_sample_ageing(after_requests=2):
                return

    def _read_back(self) -> Steps:
        image = self.image
        for read in image.read_backs:
            if read.is_owed and image.now >= read.retry_at:
                if not any(machine.is_unread for machine, _ in read.members):
                    yield from self._keep_samples_fresh()
                yield image.ask_outputs(read)

    def _switch_on(self, cycle_began: int) -> Steps:
        """Make one write that switches on the first output that is ready, and its neighbours."""
        image = self.image
        if not (ready := self._ready_to_start()):
            return
        first = ready[0]
        yield from self._keep_samples_fresh()
        if first.bit.bit is not None:  # the register's other bits must stay as they are
            read = image.read_back_of[first]
            since = image.now if image.writes.running_beside(first) else cycle_began
            if read.answered_for < since:
                yield image.ask_outputs(read)
            if read.answered_for < since:
                return
        if first in (ready := self._ready_to_start()):
            together = image.writes.together(first, ready, as_run=bool(image.writes.takes_runs))
            if outputs := [each for each in together if self._start(each)]:
                write = image.writes.write(outputs)
                take = functools.partial(self._took_on, write)
                yield Exchange(write.request, take, may_switch_on=True)

    def _do_one_chore(self) -> Steps:
        image = self.image
        if image.now >= self._find_chore():
            yield from self._keep_samples_fresh()
            if image.now >= self._find_chore():
                yield self._chores.ask()
                self._find_chore()

    def _keep_samples_fresh(self) -> Steps:
        """Sample first if one more request would let the last sample grow too old."""
        if not self.pace.has_just_sampled and self.image.is_sample_ageing(after_requests=1):
            for read in self.image.samplings:
                yield read.ask(self.image.now)

    # What each step has to do

    def _unknown(self) -> list[ModuleOutput]:
        image = self.image
        return [
            each
            for each in image.unsettled
            if each.level is Level.UNKNOWN and image.now >= each.retry_at and image.can_write(each)
        ]

    def _ready_to_start(self) -> list[ModuleOutput]:
        image = self.image
        ready = []
        for machine in image.waiting:
            output = machine.output_to_start()
            if output is None or (permit := machine.io.permit(image.now)) is None:
                continue
            other = machine.outputs.get(permit.side.opposite)  # None if it is on another module
            if (
                output is machine.outputs.get(permit.side)
                and (other is None or other.level is Level.OFF)
                and machine.io.outputs[permit.side.opposite].state.off_since is not None
                and not machine.is_unread
                and image.now >= output.retry_at
            ):
                ready.append(output)
        return ready if ready and self._chores.allows_start() else []

    def _start(self, output: ModuleOutput) -> bool:
        """Mark the output as being switched on. Return False if it is too late for that."""
        io = output.io
        now = self.image.now
        permit = io.permit(now)
        if permit is None or not io.start(output.row, permit, now, takes=self.pace.reply_time):
            output.take(OutputEvent.MUST_END, now)
            return False
        output.permit = permit
        output.take(OutputEvent.ON_SENT, now)
        output.writing(now)
        self.image.unsettle(output)
        if io.tracks:
            io.wake_owners()  # another module may measure it
        return True

    def _took_on(self, write: Write, answer: Answer, asked_at: int) -> None:
        if not isinstance(answer, int):
            self.image.written(write, OutputEvent.ON_ANSWERED, asked_at)
            return
        self.image.refused_write(write, answer)
        if answer not in PASSING:  # its watchdog may have to be armed, with every output off
            self.image.written(write, OutputEvent.MUST_END, asked_at)
            self.image.suspect_watchdog()

    def _has_work(self) -> bool:
        """Whether one of the first four steps has a request for which somebody waits."""
        image = self.image
        for read in image.read_backs:
            if read.is_owed and image.now >= read.retry_at:
                return True
        if image.waiting and (self._ready_to_start() or any(map(image.is_wanted, image.samplings))):
            return True
        return bool(image.unsettled and self._unknown())

    def _find_chore(self) -> int:
        """Find the next chore, and return when it is due.

        For up to a lease, it waits for the other steps' work, and for an actor to act on a sample.
        """
        image = self.image
        due = self._chores.due()
        if image.now - image.timing.lease < due <= image.now:
            due = image.now + 1 if self._has_work() else max(due, image.served_at + SETTLE)
        self._chore_at = due
        return due

    def _next_due(self) -> int:
        image = self.image
        due = self._chore_at
        for sampling in image.samplings:
            if sampling.due < due:
                due = sampling.due
        if image.is_steady:
            return due
        if self._has_work():
            return image.now
        for read in image.read_backs:
            if read.is_owed:
                due = min(due, read.retry_at)
        for output in image.unsettled:
            if output.retry_at > image.now:
                due = min(due, output.retry_at)
        return due

    # What its line calls

    def wire(self, attachments: Sequence[Attachment], now: int) -> None:
        """Take on these machines.

        The newest machine's timeout and watchdog count, as `apply` changes machines one by one.
        """
        newest = max(reversed(attachments), key=lambda each: (bool(each.part), bool(each.outputs)))
        self.pace.timeout = min(micros(newest.timeout), self.image.timing.lease)
        self.image.wire(attachments, now)
        self.cuts.wire(attachments)
        self._chores.wire(newest.part.watchdog if newest.part else None)
        self._steps = self._cycle()

    def follow(self, now: int) -> int:
        """Follow the permits. Return when the next one ends by itself, or an "off" is overdue."""
        image = self.image
        image.now = now
        if not image.is_steady or now >= self._follow_at:
            image.find_work()
            self._follow_at = self.cuts.follow()
            self._chores.follow()
            self._chore_at = LONG_AGO
            image.is_steady = image.has_no_work() and not self.cuts.is_silent
        return self._follow_at

    @property
    def takes_only_offs(self) -> bool:
        """Whether another request would feed the watchdog, or queue up ahead of an "off"."""
        return self.cuts.is_silent or (self.pace.misses > 0 and self.cuts.due() < NEVER)

    def next_in_cycle(self) -> Exchange | None:
        """Return the cycle's next request, or None if it has none until `due`."""
        image = self.image
        if not image.is_steady and self.takes_only_offs:
            self._steps = self._cycle()
            self.due = NEVER
            return None if self.cuts.is_silent else next(self._write_unknown_off(), None)
        step = next(self._steps)
        if isinstance(step, int) and step <= image.now:
            step = next(self._steps)
        if isinstance(step, int):
            self.due = step if step > image.now else image.now + MS
            return None
        return step

    def heard(self, asked_at: int, now: int) -> None:
        """Note a reply to a request of that time, even if it has come too late to count."""
        if self.pace.misses:
            self.image.now = now
            self.cuts.heard(asked_at)
        self.pace.heard_at = now

    def answered(self, exchange: Exchange, answer: Answer, asked_at: int, now: int) -> None:
        self.image.now = now
        pace = self.pace
        if pace.is_away and answer not in FROM_GATEWAY:
            self.cuts.heard(asked_at)
        pace.is_away = answer in FROM_GATEWAY
        pace.misses = 0
        exchange.take(answer, asked_at)

    def unanswered(self, problem: str, now: int, *, is_disconnected: bool = False) -> None:
        """Start the cycle again. Only a lost connection or a longer silence can hide a restart."""
        image = self.image
        image.now = now
        self.pace.misses += 1
        image.writes.doubt_words()
        if is_disconnected:
            self.cuts.disconnected()
        if is_disconnected or self.pace.misses > 1:
            image.may_have_restarted()
        image.err(image.machines, f"{image.name} {problem}")
        self._steps = self._cycle()
