"""One point machine: carries out one order at a time, and reports every change of detection.

An order first switches the motor off and samples the contacts; only then may the motor start. So
the two directions never overlap (S3), a machine at its target is not powered (R5), and whatever is
reported under the order's number was sampled after the previous order had ended (R6). A timer
decides nothing by itself either: it asks for a new sample.
"""

from typing import NamedTuple

from actors.core import Core, Drive, Effect, Event, Expired, Note, Read, Send, Topic, unexpected
from actors.messages import NODE, Condition, Detection, Order, Report
from actors.samples import Inputs
from transport.durations import MS
from transport.sci.telegrams import Side

_ENDS = (Detection.LEFT, Detection.RIGHT)
_PASSED = -1
"""A timer that has run out."""
LONGEST_OVERRUN = 50 * MS
"""A motor runs on while its contact settles, so that chatter does not pulse it. But no longer."""


class Behaviour(NamedTuple):
    dead_time: int = 0
    debounce: int = 0
    start_delay: int = 0
    drives: bool = True
    stops_on_arrival: bool = True
    """False in a common drive, which the supervisor ends."""
    is_split: bool = False
    """Several requests sample its contacts, so what they show together must be sampled again."""


def detection_of(inputs: Inputs) -> Detection:
    """Return what the contacts say. ERROR outranks trailed, and that an end position (R15)."""
    if inputs.left and inputs.right:
        return Detection.ERROR
    if inputs.trailed:
        return Detection.TRAILED
    if inputs.left:
        return Detection.LEFT
    return Detection.RIGHT if inputs.right else Detection.NO_END_POSITION


class Contacts(NamedTuple):
    """What the contacts showed at the last sample, and the timers that wait for it to settle."""

    shown: Detection | None = None
    believe_at: int = _PASSED
    cut_at: int = _PASSED
    """When a motor that has arrived is switched off."""

    @classmethod
    def changed_to(cls, shown: Detection, behaviour: Behaviour, now: int) -> "Contacts":
        """Return contacts that have just changed. An end position must hold before it counts."""
        hold = behaviour.debounce if shown in _ENDS else 0
        if behaviour.is_split and shown in (*_ENDS, Detection.ERROR):
            hold = max(hold, 1)
        believe_at = now + hold if hold else _PASSED
        return cls(shown, believe_at, min(believe_at, now + LONGEST_OVERRUN))

    def expired(self, now: int) -> "Contacts":
        """Return the same contacts, without the timers that have run out by `now`."""
        believe_at = _PASSED if now >= self.believe_at else self.believe_at
        cut_at = _PASSED if now >= self.cut_at else self.cut_at
        return Contacts(self.shown, believe_at, cut_at)


class _LastRun(NamedTuple):
    side: Side | None = None
    """None if an earlier incarnation may have run either way."""
    off_at: int | None = None
    """When the outputs were first known to be off after it."""

    def earliest_start(self, target: Side, behaviour: Behaviour, now: int) -> int:
        at = now + behaviour.start_delay  # Eu.P.1407
        if target is not self.side:
            at = max(at, (now if self.off_at is None else self.off_at) + behaviour.dead_time)
        return at if at > now else _PASSED


class MachineCore(Core):
    def __init__(self, name: str, supervisor: str, behaviour: Behaviour | None = None) -> None:
        self._name = name
        self._supervisor = supervisor
        self.behaviour = behaviour or Behaviour()
        self.motor: Side | None = None
        self.until: int | None = None
        """When the order's time is over."""
        self.contacts = Contacts()
        self.detection: Detection | None = None
        """As believed: an end position only once it has held."""
        self.drive_voltage: bool | None = None
        self._order: Order | None = None
        self._starting = False
        self._start_at: int | None = None
        self._last_run = _LastRun()
        self._reported: Report | None = None
        self._condition: Condition | None = None

    def step(self, event: Event, now: int) -> list[Effect]:
        effects: list[Effect]
        match event:
            case Inputs():
                effects = self._sampled(event, now)
            case Order():
                effects = [*(self._stop() if self.motor or event.target is None else []), Read()]
                self._forget_start()
                if self._order is None and self.behaviour.debounce and self.contacts.shown in _ENDS:
                    # A pause may have hidden a loss.
                    self.contacts = self.contacts._replace(shown=None)
                    self.detection = None
                self._order = event
                self._starting = event.target is not None and self.behaviour.drives
            case Expired():
                effects = [*self._expired(max(now, self.deadline or now)), Read()]
            case _:
                raise unexpected(event)
        self._set_deadline()
        return effects

    def halt(self) -> list[Effect]:
        effects = [*self._stop(), Read()] if self.motor else []
        self._forget_start()
        self._order = self._reported = None
        self._set_deadline()
        return effects

    def _expired(self, now: int) -> list[Effect]:
        if self._start_at is not None and now >= self._start_at:
            self._start_at = _PASSED
        self.contacts = self.contacts.expired(now)
        is_over = self.until is not None and now >= self.until  # S3, Eu.P.3258
        return self._stop() if is_over else []

    def _sampled(self, inputs: Inputs, now: int) -> list[Effect]:
        """Act on a new sample, and report what has changed."""
        if self.motor is None and self._last_run.off_at is None:
            self._last_run = _LastRun(self._last_run.side, off_at=now)
        effects: list[Effect] = []
        detection = self._debounced(detection_of(inputs), now)
        if (order := self._order) is not None:
            effects += self._start_or_stop(order, now, is_supplied=inputs.operating_voltage)
            is_able = inputs.drive_voltage is not False
            shown = self.contacts.shown
            settling = shown if shown in _ENDS and shown is not detection else None
            report = detection and Report(self._name, order.number, detection, is_able, settling)
            if report and report != self._reported:
                self._reported = report
                effects.append(Send(self._supervisor, report))
        return effects + self._observe(inputs, detection)

    def _debounced(self, shown: Detection, now: int) -> Detection | None:
        """Return what to believe. An end position must hold first, and all else counts at once."""
        if shown is not self.contacts.shown:
            self.contacts = Contacts.changed_to(shown, self.behaviour, now)
        if self.contacts.believe_at == _PASSED:
            return shown
        is_kept = self.detection in (None, Detection.TRAILED)
        return self.detection if is_kept else Detection.NO_END_POSITION

    def _start_or_stop(self, order: Order, now: int, *, is_supplied: bool) -> list[Effect]:
        """Start or stop the motor, as the order and the newest sample require."""
        shown, believe_at, cut_at = self.contacts
        target = order.target
        if target is None or shown is None or not (self._starting or self.motor):
            return []
        is_barred = (shown is Detection.ERROR and believe_at == _PASSED) or (
            shown is Detection.TRAILED and not order.commanded  # R12, R14
        )
        settled_at = cut_at if self.motor else believe_at
        is_there = shown.at(target) and self.behaviour.stops_on_arrival
        if is_barred or not is_supplied or (is_there and settled_at == _PASSED):
            if self.motor:
                # The dead time runs from the first sample after the stop.
                return [*self._stop(), Read()] if self.behaviour.dead_time else self._stop()
            self._forget_start()
        if not self._starting:
            return []
        if self._start_at is None:
            self.until = now + order.budget
            self._start_at = self._last_run.earliest_start(target, self.behaviour, now)
        if self._start_at != _PASSED or is_there or shown is Detection.ERROR:
            return []
        self._starting = False
        self._start_at = None
        self.motor = target
        self._last_run = _LastRun(target)
        return [Drive(target, order.number)]

    def _observe(self, inputs: Inputs, detection: Detection | None) -> list[Effect]:
        effects: list[Effect] = []
        if detection is not self.detection:
            effects.append(Note(Topic.MOVEMENT, f"detects {detection}"))
        if inputs.drive_voltage is False and self.drive_voltage is not False:  # Eu.P.1397
            effects.append(Note(Topic.FAULT, "no drive voltage"))
        self.detection = detection
        self.drive_voltage = inputs.drive_voltage
        condition = Condition(inputs.operating_voltage, detection is Detection.ERROR)
        if condition != self._condition:
            self._condition = condition
            effects.append(Send(NODE, condition))
        return effects

    def _stop(self) -> list[Effect]:
        self.motor = None
        self._forget_start()
        return [Drive(None)]

    def _forget_start(self) -> None:
        """Drop a start that is still waiting, which must not outlive its order (S2)."""
        self._starting = False
        self._start_at = None
        self.until = None

    def _set_deadline(self) -> None:
        timers = (self.until, self._start_at, self.contacts.cut_at, self.contacts.believe_at)
        self.deadline = min((t for t in timers if t is not None and t != _PASSED), default=None)
