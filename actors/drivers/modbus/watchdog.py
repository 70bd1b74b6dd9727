"""Verifies one module's watchdog, arms it when that is needed, and feeds it. It does no I/O."""

from collections.abc import Callable

from actors.drivers.modbus.keys import Step, Watchdog
from actors.drivers.modbus.pdu import PASSING, Answer, AnyRequest, ExceptionCode, Function, Request
from actors.drivers.permits import LONG_AGO, NEVER
from transport.durations import MS, SECOND, earliest, micros

_VERIFY_EVERY = 1 * SECOND
_RETRY = 10 * MS
_ARM_AGAIN = 100 * MS

IsOff = Callable[[], bool]
"""Says whether all outputs have been written off. Arming waits for it, as it may release them."""


class WatchdogControl:
    def __init__(self, settings: Watchdog, module: str, lease: int, now: int) -> None:
        self.settings = settings
        self._module = module
        self._lease = lease
        self._steps = self._reads()
        """What is left of a round of verifying, or of arming and verifying."""
        self.is_armed = not (settings.arm or settings.verify)
        self._is_fed = True
        self._must_arm = not self.is_armed and not settings.verify
        self._is_arming = self._lacks_function_6 = False
        self._refusal: str | None = None
        self._feeds = 0
        self._feed_at = now
        self._verify_at = now + _VERIFY_EVERY
        self._retry_at = self._arm_at = LONG_AGO

    @property
    def is_sound(self) -> bool:
        return self.is_armed and self._is_fed

    def allows_start(self, is_off: IsOff) -> bool:
        return self.is_sound and not self._is_arming and not (self._must_arm and is_off())

    def doubt(self) -> None:
        """Check the watchdog soon, since the module may have restarted or gone unfed.

        Without `verify` it cannot be checked, so it is armed again.
        """
        if self._is_arming:
            self._begin_arming()
        elif self.settings.verify:
            self._verify_at = LONG_AGO
        else:
            self.suspect()

    def suspect(self) -> None:
        """Arm the watchdog again, since the module acts as if it had expired."""
        self._must_arm |= bool(self.settings.arm) and not self._is_arming

    def due(self, is_off: IsOff, *, may_feed: bool) -> int:
        """Return when the next request is to be made."""
        if self._steps:
            return self._retry_at
        due = earliest(
            self._arm_at if self._must_arm and is_off() else None,
            self._verify_at if self.settings.verify else None,
            self._feed_at if self.settings.feed and self.is_armed and may_feed else None,
        )
        return NEVER if due is None else max(due, self._retry_at)

    def request(self, is_off: IsOff, now: int) -> Request:
        if not self._steps:
            if self._must_arm and now >= self._arm_at and is_off():
                self._begin_arming()
            elif self.settings.verify and now >= self._verify_at:
                self._steps = self._reads()
            else:
                if now > self._feed_at + self._lease:
                    self.doubt()
                return self._write(self.settings.feed[self._feeds % len(self.settings.feed)])
        return self._steps[0]

    def answered(self, request: Request, answer: Answer, asked_at: int, now: int) -> str | None:
        """Take the answer to `request`. Return what is wrong, if anything."""
        if self._steps and request != self._steps[0]:  # the round has begun anew
            return None
        if answer == ExceptionCode.FUNCTION and request.function is Function.WRITE_REGISTER:
            # The module may lack function 6, or refuse this step in its present state.
            if self._steps:
                self._steps[0] = request._replace(function=Function.WRITE_REGISTERS)
            else:
                self._lacks_function_6 = True
            return None
        refusal = None
        if isinstance(answer, int):
            refusal = refusal_text(self._module, request, answer)
            self._retry_at = now + _RETRY
            if answer in PASSING:
                self._is_fed &= bool(self._steps)
                return refusal
        if not self._steps:
            self._is_fed = refusal is None
            if refusal is None:
                self._feeds = self._feeds + 1
                self._feed_at = asked_at + micros(self.settings.interval)
            else:
                self.suspect()
            return refusal
        self._steps.pop(0)
        if request.is_write:  # one that is running may refuse, so `verify` has the last word
            step = self.settings.arm[len(self.settings.verify) - len(self._steps) - 1]
            self._refusal = self._refusal or (None if step.may_be_refused else refusal)
        elif problem := refusal or self._mismatch(answer):
            return self._end_round(now, problem)
        if self._steps:
            return None
        never_armed = not self.settings.verify and not self.is_armed
        return self._end_round(now, self._refusal if never_armed else None)

    def _begin_arming(self) -> None:
        self._must_arm = False
        self._is_arming = True
        self._refusal = None
        self._steps = [*(step.write for step in self.settings.arm), *self._reads()]

    def _reads(self) -> list[Request]:
        return [step.read for step in self.settings.verify]

    def _mismatch(self, answer: Answer) -> str | None:
        assert not isinstance(answer, int)
        wanted = self.settings.verify[len(self.settings.verify) - len(self._steps) - 1]
        if answer[0] == wanted.value:
            return None
        return f"{wanted.place} reads {answer[0]}, not {wanted.value}"

    def _write(self, step: Step) -> Request:
        is_swapped = self._lacks_function_6 and step.coil is None
        return step.write._replace(function=Function.WRITE_REGISTERS) if is_swapped else step.write

    def _end_round(self, now: int, problem: str | None) -> str | None:
        """End the arming or verifying. Return the problem to report, if there is one."""
        was_arming = self._is_arming
        self._is_arming = False
        self._steps = []
        was_armed = self.is_armed
        self.is_armed = problem is None
        self._verify_at = now + (_VERIFY_EVERY if self.is_armed else _ARM_AGAIN)
        if was_arming:
            self._arm_at = now + _ARM_AGAIN
            self._feed_at = now
        if problem is None:
            return None
        self._must_arm = bool(self.settings.arm)
        if self._must_arm and not (was_arming or was_armed):
            return None  # as every module is before its first start
        return f"the watchdog of {self._module} is not armed: {self._refusal or problem}"


def refusal_text(module: str, request: AnyRequest, code: int) -> str:
    return f"{module} refuses function {request.function} at {request.address} (exception {code})"
