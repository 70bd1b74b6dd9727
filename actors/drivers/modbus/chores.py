"""The requests of a module that no actor waits for. Its cycle does one at a time."""

import functools
from collections.abc import Callable

from actors.drivers.modbus.exchange import Exchange
from actors.drivers.modbus.image import Image
from actors.drivers.modbus.keys import Watchdog
from actors.drivers.modbus.output import Level
from actors.drivers.modbus.pdu import PASSING, Answer, Request
from actors.drivers.modbus.reads import AttachedMachine, LifeSign, Measurement
from actors.drivers.modbus.watchdog import WatchdogControl, refusal_text
from actors.drivers.permits import NEVER, Trouble


class Chores:
    def __init__(self, image: Image, is_node_sound: Callable[[int], bool]) -> None:
        self._image = image
        self._is_node_sound = is_node_sound
        self._watchdog_keys: Watchdog | None = None
        self._measured: list[AttachedMachine] = []
        self._life_signs: list[tuple[AttachedMachine, LifeSign]] = []
        self.ask: Callable[[], Exchange] = self._ask_watchdog
        """Returns the request of the chore that `due` has found."""

    def wire(self, watchdog_keys: Watchdog | None) -> None:
        """Take on the chores of the image's machines."""
        machines = self._image.machines
        self._watchdog_keys = watchdog_keys
        self._measured = [each for each in machines if each.measures]
        self._life_signs = [(each, each.life_sign) for each in machines if each.life_sign]

    def follow(self) -> None:
        """Take on new keys of the watchdog. It must be armed, so that waits until no motor runs."""
        image = self._image
        wanted = self._watchdog_keys
        present = image.watchdog.settings if image.watchdog else None
        if wanted is present or any(each.permit for each in image.unsettled):
            return
        image.note_news()
        if wanted is None:
            image.watchdog = None
        elif image.watchdog is not None and wanted == present:
            image.watchdog.settings = wanted
        else:
            image.watchdog = WatchdogControl(wanted, image.name, image.timing.lease, image.now)

    def allows_start(self) -> bool:
        watchdog = self._image.watchdog
        return watchdog is None or watchdog.allows_start(self._may_arm)

    def due(self) -> int:
        """Find the chore that is due first, and return when."""
        image = self._image
        due = NEVER
        if image.watchdog is not None:
            due = image.watchdog.due(self._may_arm, may_feed=self._may_feed())
            self.ask = self._ask_watchdog
        for read in image.read_backs:
            if read.due < due:
                due = read.due
                self.ask = functools.partial(image.ask_outputs, read)
        for machine, sign in self._life_signs:
            if sign.due < due:
                due = sign.due
                self.ask = functools.partial(self._ask_life_sign, machine, sign)
        for machine in self._measured:
            for measure in machine.measures if machine.io.is_active() else ():
                if measure.due < due:
                    due = measure.due
                    self.ask = functools.partial(self._ask_measure, measure)
        return due

    def _may_feed(self) -> bool:
        """Return False if the watchdog is needed to end an output, or the node has stopped."""
        image = self._image
        for each in image.unsettled:
            if each.reads_on and each.permit is None and each.is_overdue(image.now):
                return False
        return self._is_node_sound(image.now)

    def _may_arm(self) -> bool:
        """Return True once an "off" has been sent to every output, and none reads on.

        It need not be confirmed, because a module whose watchdog has expired may refuse it. If it
        refuses to let a register be read, that counts as the try.
        """
        image = self._image
        return all(
            each.level is Level.OFF
            or (
                each.permit is None
                and not each.reads_on
                and (
                    each.is_tried
                    or (each.bit.bit is not None and image.read_back_of[each].is_refused)
                )
            )
            for each in image.unsettled
        )

    def _ask_watchdog(self) -> Exchange:
        watchdog = self._image.watchdog
        assert watchdog is not None
        request = watchdog.request(self._may_arm, self._image.now)
        return Exchange(request, functools.partial(self._took_watchdog, watchdog, request))

    def _took_watchdog(
        self, watchdog: WatchdogControl, request: Request, answer: Answer, asked_at: int
    ) -> None:
        """Take the watchdog's answer. Its trouble concerns only machines with outputs here."""
        image = self._image
        if problem := watchdog.answered(request, answer, asked_at, image.now):
            image.err([each for each in image.machines if each.has_watchdog], problem)
            for output in image.unsettled:
                if output.permit is not None and not watchdog.is_armed:
                    output.io.fail(problem)

    def _ask_life_sign(self, machine: AttachedMachine, sign: LifeSign) -> Exchange:
        image = self._image
        exchange = sign.ask(image.now)

        def take(answer: Answer, asked_at: int) -> None:
            exchange.take(answer, asked_at)
            if isinstance(answer, int):
                problem = refusal_text(image.name, sign.request, answer)
            elif image.now < sign.first_change_by:
                return
            else:
                problem = f"the life sign of {image.name} does not change"
            if not sign.is_alive(image.now):
                machine.io.err(Trouble(problem), machine.slots, image.now, log=False)

        return Exchange(sign.request, take)

    def _ask_measure(self, measure: Measurement) -> Exchange:
        def take(answer: Answer, asked_at: int) -> None:
            if isinstance(answer, int) and not measure.is_refused and answer not in PASSING:
                names = ", ".join(meter.name for meter in measure.track.meters)
                refusal = refusal_text(self._image.name, measure.track.read, answer)
                measure.io.note_fault(f"{refusal}, so {names} is not recorded")
                measure.is_refused = True
            measure.answered(None if isinstance(answer, int) else answer, asked_at)

        return Exchange(measure.track.read, take, missed=measure.give_up)
