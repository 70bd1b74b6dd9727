"""Switches a module's outputs off, which interrupts its cycle (S3).

An "off" is repeated until it is answered, so on a module that does not answer it goes out blind.
If one stays unconfirmed for a lease, we cannot end that output, and our requests would only feed
the watchdog that can. The module then gets one silence that is longer than its watchdog's time.
"""

import functools
from collections.abc import Sequence

from msgspec.structs import replace

from actors.drivers.modbus.exchange import Exchange
from actors.drivers.modbus.image import Image
from actors.drivers.modbus.output import Level, ModuleOutput, OutputEvent
from actors.drivers.modbus.pdu import Answer
from actors.drivers.modbus.reads import Attachment
from actors.drivers.modbus.settings import USUAL_WATCHDOG_TIME
from actors.drivers.modbus.writes import Write
from actors.drivers.permits import LONG_AGO, NEVER, Permit
from transport.durations import MS, micros

_FIRST_REPEAT = 20 * MS


class Cuts:
    def __init__(self, image: Image) -> None:
        self._image = image
        self.silent_until = LONG_AGO
        self._sent_since = LONG_AGO
        """An "off" that went out before this counts as unsent."""
        self._led_at = LONG_AGO
        self._watchdog_time: int | None = None

    def wire(self, attachments: Sequence[Attachment]) -> None:
        times = (micros(each.watchdog_time) for each in attachments if each.watchdog_time)
        self._watchdog_time = max(times, default=None)

    @property
    def is_silent(self) -> bool:
        return self.silent_until > LONG_AGO

    @property
    def owes_silence(self) -> bool:
        """Whether an output may be on, and has not yet been left to the watchdog."""
        return any(each.is_to_end and not each.had_silence for each in self._image.unsettled)

    def follow(self) -> int:
        """Make an "off" due wherever a permit has ended. Return when to look again."""
        image = self._image
        now = image.now
        due = NEVER
        for output in image.unsettled:
            if (permit := output.permit) is None:
                continue
            if output.level is not Level.ON:
                self._follow_start(output, permit)
            if (end := output.io.end_of(permit)) <= now:
                output.take(OutputEvent.MUST_END, now)
            elif end < due:
                due = end
        return min(due, self._follow_stuck_outputs())

    def disconnected(self) -> None:
        """Send every "off" again on the next connection, since the last may have been dead."""
        self._follow_stuck_outputs()
        if not self.is_silent:
            self._send_again(since=self._image.now)

    def heard(self, asked_at: int) -> None:
        """Take a reply from a module that was not answering, to a request of that time.

        What went out blind before that request is lost, and is sent again at once.
        """
        image = self._image
        lease = image.timing.lease
        self._send_again(since=asked_at)
        for output in image.unsettled:
            is_first_reply = output.is_tried and image.pace.heard_at + lease < output.overdue_at
            if is_first_reply and output.is_to_end and self._gets_new_lease(output):
                output.overdue_at = image.now + lease
        if self.is_silent:
            self._begin_silence()  # it has only just got to that request

    def due(self) -> int:
        """Return when the next "off" is to be sent."""
        if not self._image.unsettled:
            return NEVER
        return min((each.retry_at for each in self._to_cut()), default=NEVER)

    def only_repeats(self) -> bool:
        """Whether every "off" that is due has gone out before, on this connection."""
        return all(map(self._is_sent, self._to_cut()))

    def led_at(self) -> int:
        """Return when one of its offs last led on an earlier connection, and was not taken."""
        return self._led_at if self._led_at < self._sent_since else LONG_AGO

    def ask(self, *, leads: bool) -> Exchange:
        """Return the request for the "off" that has waited longest.

        `leads` says that it will be the first request on its connection.
        """
        image = self._image
        to_cut = self._to_cut()
        due = [each for each in to_cut if each.retry_at <= image.now]
        first = min(due, key=lambda each: (self._is_sent(each), each.retry_at, each.precedence))
        if leads:
            self._led_at = image.now
        if not any(map(self._is_sent, to_cut)):
            first.led_at = image.now
        if self.is_silent:
            self._begin_silence()
        if first.bit.bit is not None:
            return self._in_register(first)
        as_run = bool(image.writes.takes_runs) and not first.is_tried
        return self.write_off(image.writes.together(first, due, as_run=as_run))

    def write_off(self, outputs: list[ModuleOutput], *, is_urgent: bool = True) -> Exchange:
        image = self._image
        for output in outputs:
            if output.level is Level.OFF_DUE:
                output.retry_at = image.now + self._repeat_after(output)
            output.writing(image.now)
        write = image.writes.write(outputs)
        return Exchange(
            write.request,
            functools.partial(self._took_off, write),
            is_urgent=is_urgent,
            may_switch_on=bool(image.writes.running_beside(outputs[0])),
            counts_late=True,
            missed=functools.partial(image.writes.missed, write),
        )

    def _follow_start(self, output: ModuleOutput, permit: Permit) -> None:
        """Fail the machine of an output that takes too long to go on."""
        image = self._image
        if output.level is Level.ON_DUE and image.now >= permit.start_by:
            output.io.fail_to_start()
        elif output.level is Level.ON_WRITTEN and output.is_overdue(image.now):
            image.fail(output, "does not go on")

    def _gets_new_lease(self, output: ModuleOutput) -> bool:
        """Whether its lease to take the "off" begins only with the module's first reply.

        Not if the "off" has gone out and there is a watchdog, which more tries would feed (S3).
        """
        _, number, bit = output.bit
        is_unwritten = bit is not None and number not in self._image.writes.words
        return is_unwritten or self._watchdog_time is None

    def _to_cut(self) -> list[ModuleOutput]:
        """Return the outputs whose "off" is to be sent.

        The silence begins with a last try of each that has not gone out since one was overdue.
        """
        return [
            each
            for each in self._image.unsettled
            if each.level is Level.OFF_DUE and not (self.is_silent and self._is_sent(each))
        ]

    def _is_sent(self, output: ModuleOutput) -> bool:
        return output.is_tried and output.last_write_at >= self._sent_since

    def _send_again(self, since: int) -> None:
        """Send each "off" at once, unless it has gone out since that time."""
        self._sent_since = max(self._sent_since, since)
        for output in self._to_cut():
            if not self._is_sent(output):
                output.retry_at = LONG_AGO

    def _in_register(self, first: ModuleOutput) -> Exchange:
        """Read the register and then write it, or write it blind if it cannot be read."""
        image = self._image
        outputs = image.writes.together(first, self._to_cut(), as_run=False)
        word = image.writes.words.get(first.bit.number)
        running = image.writes.running_beside(first)
        if word is not None and word.asked_at >= max(first.changed_at, first.last_write_at + 1):
            return self.write_off(outputs)
        reads = 2 if running else 0 if image.pace.misses else 1
        if word is not None and max(each.reads_tried for each in outputs) >= reads:
            for each in running:  # S2: or this would start a motor that a restart has stopped
                each.io.fail(f"{image.name} may have restarted with {each.bit} on")
                each.take(OutputEvent.MUST_END, image.now)
            return self.write_off(outputs + running)
        for each in outputs:
            each.retry_at = image.now + self._repeat_after(each)
            if word is None:  # it cannot be written without this, so this counts as the try
                each.writing(image.now)
            each.reads_tried += 1
        return replace(image.ask_outputs(image.read_back_of[first]), is_urgent=True)

    def _repeat_after(self, output: ModuleOutput) -> int:
        """Return the wait before a repeat: short at first, then long enough for a slow module."""
        pace = self._image.pace
        return max(pace.timeout if output.is_tried else 0, _FIRST_REPEAT + 2 * pace.reply_time)

    def _took_off(self, write: Write, answer: Answer, asked_at: int) -> None:
        for output in write.outputs:
            output.led_at = LONG_AGO
        if isinstance(answer, int):
            self._image.refused_write(write, answer)
            if self.is_silent and self._watchdog_time is not None and not self._image.pace.is_away:
                self._sent_since = LONG_AGO  # a further last try would only feed the watchdog
        else:
            self._led_at = LONG_AGO
            self._image.written(write, OutputEvent.OFF_ANSWERED, asked_at)

    def _follow_stuck_outputs(self) -> int:
        """Begin or end the silence. Return when to look again."""
        image = self._image
        due = [each for each in image.unsettled if each.is_to_end]
        if not due:
            self.silent_until = LONG_AGO
            return NEVER
        # A silence would only put off the "off" of a module with no watchdog that is to come back.
        is_awaited = (image.pace.misses > 0 or image.pace.is_away) and self._watchdog_time is None
        stuck = [each for each in due if each.is_overdue(image.now)]
        waiting = [each for each in stuck if not each.had_silence]
        if not waiting or is_awaited:
            self.silent_until = LONG_AGO
        elif not self.is_silent:
            problem = f"{waiting[0].bit} of {image.name} does not go off"
            image.err(image.machines, problem)
            for machine in image.machines:
                machine.io.fail(problem)
                machine.io.wake_owners()  # its motor may be on another module
            self._send_again(since=max(each.overdue_at for each in waiting))
            self._begin_silence()
            return image.now
        elif image.now < self.silent_until:
            return self.silent_until
        else:
            self.silent_until = LONG_AGO
            for output in image.unsettled:
                if output in due or output.level is Level.OFF_WRITTEN:  # that may yet read on
                    output.had_silence = True
        return min((each.overdue_at for each in due if each not in stuck), default=NEVER)

    def _begin_silence(self) -> None:
        """Stay silent from now until the module's watchdog has surely expired.

        The last request may be heard a timeout from now, and the module's clock may be slow.
        """
        image = self._image
        time = self._watchdog_time or micros(USUAL_WATCHDOG_TIME)
        self.silent_until = image.now + image.pace.timeout + time + time // 10
