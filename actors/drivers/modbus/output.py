"""One output on a module: what it must be, and how far the module has shown that it is."""

from enum import StrEnum, auto
from typing import NamedTuple

from actors.drivers.modbus.signals import Bit
from actors.drivers.permits import LONG_AGO, NEVER, MachineIo, Output, OutputState, Permit


class Level(StrEnum):
    UNKNOWN = auto()
    """Nobody has switched it on, but the module may have. A reading could lag, so it is written."""
    OFF_DUE = auto()
    """It may be on, and must go off."""
    OFF_WRITTEN = auto()
    OFF = auto()
    ON_SENT = auto()
    ON_DUE = auto()
    """The "on" was lost or refused, and may be sent again for as long as a start is allowed."""
    ON_WRITTEN = auto()
    ON = auto()


class OutputEvent(StrEnum):
    ON_SENT = auto()
    ON_ANSWERED = auto()
    ON_IGNORED = auto()
    OFF_ANSWERED = auto()
    MUST_END = auto()
    READS_ON = auto()
    READS_OFF = auto()
    MAY_HAVE_RESTARTED = auto()


class Precedence(NamedTuple):
    """Orders the outputs that are to go off. The lowest goes first."""

    is_precaution: bool
    led_at: int
    had_permit: bool
    """One that has come on by itself goes before one whose permit has ended."""


_NEXT = {
    Level.UNKNOWN: {
        OutputEvent.OFF_ANSWERED: Level.OFF_WRITTEN,
        OutputEvent.READS_ON: Level.OFF_DUE,
    },
    Level.OFF_DUE: {OutputEvent.OFF_ANSWERED: Level.OFF_WRITTEN},
    Level.OFF_WRITTEN: {OutputEvent.READS_OFF: Level.OFF, OutputEvent.READS_ON: Level.OFF_DUE},
    Level.OFF: {
        OutputEvent.ON_SENT: Level.ON_SENT,
        OutputEvent.READS_ON: Level.OFF_DUE,
        OutputEvent.MAY_HAVE_RESTARTED: Level.UNKNOWN,
    },
    Level.ON_SENT: {
        OutputEvent.ON_ANSWERED: Level.ON_WRITTEN,
        OutputEvent.READS_ON: Level.ON,
        OutputEvent.READS_OFF: Level.ON_DUE,
        OutputEvent.MUST_END: Level.OFF_DUE,
    },
    Level.ON_DUE: {
        OutputEvent.ON_SENT: Level.ON_SENT,
        OutputEvent.READS_ON: Level.ON,
        OutputEvent.MUST_END: Level.OFF_DUE,
    },
    Level.ON_WRITTEN: {
        OutputEvent.READS_ON: Level.ON,
        OutputEvent.ON_IGNORED: Level.ON_DUE,
        OutputEvent.MUST_END: Level.OFF_DUE,
    },
    Level.ON: {OutputEvent.READS_OFF: Level.OFF_DUE, OutputEvent.MUST_END: Level.OFF_DUE},
}
"""An event that is not listed changes nothing."""

STARTABLE = (Level.OFF, Level.ON_DUE)
_AT_REST = (Level.OFF, Level.ON, Level.UNKNOWN)


class ModuleOutput:
    def __init__(self, row: Output, bit: Bit, io: MachineIo, lease: int, now: int) -> None:
        self.row = row
        self.bit = bit
        self.io = io
        # Nobody has watched it since an earlier owner failed, if one has reached it.
        self.level = Level.UNKNOWN if row.state == OutputState() else Level.OFF_DUE
        if row.state.running is not None:
            row.lags_until = now + lease
        self.permit: Permit | None = None
        """What it is on under."""
        self.reads_on = False
        self.changed_at = LONG_AGO
        """When its level last changed. A reading that was asked for earlier says nothing."""
        self.overdue_at = NEVER
        """By when a change must be confirmed, which is a lease after its first write."""
        self.last_write_at = LONG_AGO
        self.led_at = LONG_AGO
        """When its "off" went out before all others of its module, until one is answered."""
        self.retry_at = LONG_AGO
        self.reads_tried = 0
        """For a register's bit, how often the register has been asked for since the last write."""
        self.had_silence = False
        self._lease = lease

    @property
    def precedence(self) -> Precedence:
        state = self.row.state
        return Precedence(not state.may_be_on, self.led_at, state.running is not None)

    @property
    def is_tried(self) -> bool:
        return self.overdue_at < NEVER

    @property
    def is_to_end(self) -> bool:
        """Whether it may be on, and the module has yet to take its "off"."""
        return self.level is Level.OFF_DUE and self.row.state.may_be_on

    def is_overdue(self, now: int) -> bool:
        return now >= self.overdue_at

    def writing(self, now: int) -> None:
        self.overdue_at = min(self.overdue_at, now + self._lease)
        self.last_write_at = now
        self.reads_tried = 0

    def try_anew(self) -> None:
        """Forget the tries so far, so that the next is made at once and has a lease to succeed."""
        self.overdue_at = NEVER
        self.retry_at = LONG_AGO
        self.had_silence = False

    def read_back(self, on: bool, asked_at: int, now: int) -> bool:
        """Take a reading. Return True if it shows a change that nobody has asked for."""
        if asked_at < self.changed_at:
            return False
        if on and self.had_silence and not self.reads_on:  # it has come on again
            self.try_anew()
        self.reads_on = on
        if on and self.level is Level.OFF_DUE and not self.row.state.may_be_on:
            self.level = Level.UNKNOWN  # its "off" was only a precaution, so this is news
        before = self.level
        if now < self.row.lags_until and before is Level.ON and not on:
            self.level = Level.ON_WRITTEN
            self.overdue_at = now + self._lease
            return False
        self.take(OutputEvent.READS_ON if on else OutputEvent.READS_OFF, now)
        return before in _AT_REST and self.level is not before and now >= self.row.lags_until

    def take(self, event: OutputEvent, now: int) -> None:
        before = self.level
        self.level = _NEXT[before].get(event, before)
        if self.level is before:
            return
        self.changed_at = now
        match self.level:
            case Level.OFF_DUE if before is not Level.OFF_WRITTEN:
                if before not in _AT_REST:  # a module that lags may yet show the overtaken write
                    self.row.lags_until = now + self._lease
                self.permit = None
                self.try_anew()
                self.reads_tried = 0
                self.row.state = OutputState(True, self.row.state.running)
            case Level.OFF_DUE:
                self.row.state = OutputState(may_be_on=True)
            case Level.OFF_WRITTEN:
                self.io.written_off(self.row, now)
            case Level.OFF | Level.ON:
                self.try_anew()
                if self.level is Level.OFF and self.row.state.off_since is None:
                    self.io.confirmed_off(self.row, now)
                    self.io.wake_owners()  # the machine's other module may be waiting for this
