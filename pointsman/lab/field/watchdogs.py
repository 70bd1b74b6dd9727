"""Stand-ins for the watchdogs of I/O modules. The makers' ones follow their manuals. Pure."""

from actors.drivers.modbus.keys import Watchdog
from actors.drivers.modbus.pdu import Answer, ExceptionCode, Function, Request
from transport.durations import MS, SECOND

WATCHDOG = 500 * MS


class StandIn:
    """The base of the stand-ins. Used by itself, it stands for a module that has no watchdog."""

    def __init__(self) -> None:
        self.power_up()

    def power_up(self) -> None:
        self.expires_at: int | None = None
        self.is_expired = False

    def expire(self) -> None:
        self.expires_at = None
        self.is_expired = True

    def intercept(self, request: Request, now: int) -> Answer | None:
        """See a request before the module does.

        Return the answer, or None to leave it to the module.
        """
        return None

    def alias(self, request: Request) -> Request:
        return request

    def refused(self, now: int) -> None:
        """Note that the module has refused a write, which did not get as far as `intercept`."""


class Described(StandIn):
    """The watchdog that the machines' `watchdog` keys describe.

    Any step of `arm` arms it. If it is then not fed in time, it switches every output off, and
    refuses to switch one on until it is armed again. Without `feed`, any request feeds it.
    """

    def __init__(self, keys: Watchdog, time: int) -> None:
        self._time = time
        self._arming, self._feeding = ({s.read for s in each} for each in (keys.arm, keys.feed))
        self._armed_state = {step.read: step.value for step in keys.verify}
        self._own = {*self._arming, *self._feeding, *self._armed_state}
        super().__init__()

    def power_up(self) -> None:
        super().power_up()
        self._values: dict[Request, int] = {}

    def expire(self) -> None:
        self.expires_at = None
        self.is_expired = bool(self._arming)
        if self.is_expired:
            self._values |= {place: int(not value) for place, value in self._armed_state.items()}

    def refused(self, now: int) -> None:
        self._hear(now)

    def _hear(self, now: int) -> None:
        if self.expires_at is not None and not self._feeding:
            self.expires_at = now + self._time

    def intercept(self, request: Request, now: int) -> Answer | None:
        self._hear(now)
        is_coil = request.function in (Function.READ_COILS, Function.WRITE_COIL)
        table = Function.READ_COILS if is_coil else Function.READ_REGISTERS
        place = Request(table, request.address, 1)
        if place not in self._own or not (request.is_write or request == place):
            return None
        if not request.is_write:
            return [self._values.get(place, 0)]
        self._values[place] = request.value
        if place in self._arming:
            self.is_expired = False
            self._values |= self._armed_state
        if not self.is_expired and (place in self._arming or place in self._feeding):
            self.expires_at = now + self._time
        return ()


class _InRegisters(StandIn):
    """A watchdog that is set up through registers.

    Once it has expired, it refuses every request but those for its own registers.
    """

    defaults: tuple[tuple[int, int], ...]

    def power_up(self) -> None:
        super().power_up()
        self.registers = dict(self.defaults)

    def intercept(self, request: Request, now: int) -> Answer | None:
        function, address, value = request
        is_write = function in (Function.WRITE_REGISTER, Function.WRITE_REGISTERS)
        is_own = address in self.registers and (is_write or function is Function.READ_REGISTERS)
        if not is_own:
            if not self.is_expired:
                self.passes(request, now)
            return ExceptionCode.FAILURE if self.is_expired else None
        if is_write:
            return self.write(address, value, now) or ()
        return [self.read(number) for number in range(address, address + min(value, 125))]

    @property
    def is_running(self) -> bool:
        return self.expires_at is not None

    def read(self, register: int) -> int:
        return self.registers.get(register, 0)

    def write(self, register: int, value: int, now: int) -> ExceptionCode | None:
        raise NotImplementedError

    def passes(self, request: Request, now: int) -> None:
        raise NotImplementedError


class Wago750(_InRegisters):
    TIME = 0x1000
    MASK = 0x1001
    TRIGGER = 0x1003
    STATUS = 0x1006
    STOP = 0x1008
    defaults = ((TIME, 0), (MASK, 0), (TRIGGER, 0), (STATUS, 0), (STOP, 0))

    def alias(self, request: Request) -> Request:
        if request.address < 512 and request.function is Function.READ_COILS:
            return request._replace(function=Function.READ_INPUTS)
        if request.address < 512 and request.function is Function.WRITE_COIL:
            return request._replace(address=request.address + 512)
        return request

    def read(self, register: int) -> int:
        status = 2 if self.is_expired else int(self.is_running)
        return status if register == self.STATUS else super().read(register)

    def write(self, register: int, value: int, now: int) -> ExceptionCode | None:
        if register in (self.TIME, self.MASK) and self.is_running:
            return ExceptionCode.VALUE
        if register == self.STOP and value in (0x55AA, 0xAA55):
            self.expires_at = None
            self.is_expired = False
        is_changed = self.registers[register] != value
        self.registers[register] = value
        if register == self.TRIGGER and is_changed and self.registers[self.TIME]:
            self.expires_at = now + self.registers[self.TIME] * 100 * MS
            self.is_expired = False
        return None

    def passes(self, request: Request, now: int) -> None:
        if self.is_running and self.registers[self.MASK] >> (request.function - 1) & 1:
            self.expires_at = now + self.registers[self.TIME] * 100 * MS


class WagoPfc(_InRegisters):
    COMMAND = 0xFA00
    TIME = 0xFA01
    STATUS = 0xFA02
    defaults = ((COMMAND, 0), (TIME, 0), (STATUS, 0))

    def read(self, register: int) -> int:
        status = 2 if self.is_expired else int(self.is_running)
        if register == self.STATUS:
            return status if self.registers[self.TIME] else 0xFFFF
        return super().read(register)

    def write(self, register: int, value: int, now: int) -> ExceptionCode | None:
        if register == self.TIME and not (self.is_running or self.is_expired):
            self.registers[register] = value
        elif register != self.COMMAND:
            return ExceptionCode.FUNCTION
        elif value == 0xAAAA and self.is_expired:
            self.is_expired = False
        elif value in (0x5555, 0x55AA) and self.registers[self.TIME] and not self.is_expired:
            self.expires_at = now + self.registers[self.TIME] * MS if value == 0x5555 else None
        else:
            return ExceptionCode.VALUE
        return None

    def passes(self, request: Request, now: int) -> None:
        if self.is_running:
            self.expires_at = now + self.registers[self.TIME] * MS


class BeckhoffBk9000(_InRegisters):
    TIME = 0x1120
    RESET = 0x1121
    TYPE = 0x1122
    defaults = ((TIME, 1000), (RESET, 0), (TYPE, 0))

    def write(self, register: int, value: int, now: int) -> ExceptionCode | None:
        if register == self.TIME and self.is_running:
            return ExceptionCode.VALUE
        if register == self.RESET and (self.registers[register], value) == (0xBECF, 0xAFFE):
            self.expires_at = None
            self.is_expired = False
        self.registers[register] = value
        return None

    def passes(self, request: Request, now: int) -> None:
        is_fed = request.is_write or (self.is_running and self.registers[self.TYPE])
        if is_fed and self.registers[self.TIME]:
            self.expires_at = now + self.registers[self.TIME] * MS


class Adam6000(StandIn):
    """An ADAM-6000's watchdog, set to 1 s. Any request feeds it, and ends an expiry."""

    def intercept(self, request: Request, now: int) -> Answer | None:
        self.expires_at = now + SECOND
        self.is_expired = False
        return None


class MoxaE1200(StandIn):
    """An ioLogik E1200's watchdog, set to 1 s.

    The outputs stay locked until the alarm is cleared.
    """

    ALARM = 4144

    def intercept(self, request: Request, now: int) -> Answer | None:
        self.is_expired &= request != (Function.WRITE_COIL, self.ALARM, True)
        self.expires_at = None if self.is_expired else now + SECOND
        if request == (Function.READ_COILS, self.ALARM, 1):
            return [self.is_expired]
        return () if request[:2] == (Function.WRITE_COIL, self.ALARM) else None


OF_PROFILE: dict[str, type[StandIn]] = {
    "wago-750": Wago750,
    "wago-pfc": WagoPfc,
    "beckhoff-bk9000": BeckhoffBk9000,
    "adam-6000": Adam6000,
    "moxa-e1200": MoxaE1200,
    "waveshare": StandIn,
}
