"""The owner of one Modbus connection. It carries out what its scheduler decides."""

from typing import Protocol

from actors.drivers.modbus.routine import Routine
from actors.drivers.modbus.rtu_scheduler import RtuScheduler
from actors.drivers.modbus.scheduler import Action, Frame, Scheduler, Wiring
from actors.drivers.modbus.signals import Framing, Line
from actors.drivers.owner import NodeView, Owner, trouble_of
from actors.drivers.permits import MachineIo


class Connection(Protocol):
    """No call blocks. Each but `close` raises OSError when the connection is of no more use."""

    def dial(self) -> None: ...

    def is_open(self) -> bool: ...

    def send(self, frame: Frame) -> None: ...

    def receive(self) -> list[Frame]: ...

    def descriptor(self) -> tuple[int, bool] | None: ...

    def close(self) -> None: ...


class ModbusOwner(Owner):
    def __init__(self, line: Line, node: NodeView, connection: Connection) -> None:
        super().__init__(str(line), node)
        self.wiring: Wiring = ()
        """The node replaces it as a whole."""
        self._wired: Wiring = ()
        self._is_stirred, self._dials = False, 0
        self._arrived: list[Frame] = []
        self._machines: tuple[MachineIo, ...] = ()
        kind = Scheduler if line.framing is Framing.TCP else RtuScheduler
        self._connection, self._scheduler = connection, kind(line, node.span)

    @property
    def machines(self) -> tuple[MachineIo, ...]:
        """Also before its first step, in which it may hang."""
        wiring = self.wiring
        return self._machines if wiring is self._wired else tuple(io for io, _ in wiring)

    def descriptors(self) -> list[tuple[int, ...]]:
        """With ZeroMQ's event flag, and the count of dials, since a number may come again."""
        found = self._connection.descriptor()
        return [] if found is None else [(found[0], 2 if found[1] else 1, self._dials)]

    @property
    def is_behind(self) -> bool:
        return self._scheduler.is_behind

    @property
    def is_in_routine(self) -> bool:
        return self._scheduler.routine is not None

    def stir(self) -> None:
        self._is_stirred = True

    def close(self) -> None:
        self._connection.close()

    def step(self) -> None:
        if not self.follow_routine():
            super().step()

    def follow_routine(self) -> bool:
        """Whether that was all that there was to do. If not, `step` goes the long way."""
        routine = self._scheduler.routine
        if routine is None or self._is_stirred or self.poison or self.is_abandoned:
            return False
        try:
            if self.wiring is self._wired and self._follow(routine, self.node.now()):
                self.due = self._scheduler.due
                return True
        except OSError as error:
            self._break(error, self.node.now())
        except BaseException as error:  # noqa: BLE001  # the node decides what follows
            self.failure = trouble_of(error)
        self._is_stirred = True
        return False

    def _follow(self, routine: Routine, now: int) -> bool:
        if routine.asked is None:
            if (frame := self._scheduler.poll(routine, now)) is not None:
                self._connection.send(frame)
            return frame is not None
        frames = self._connection.receive()
        if (oldest := self._scheduler.confirm(routine, frames, now)) is None:
            self._arrived = frames
            return False
        self.oldest = oldest
        return now < routine.due or self._follow(routine, now)  # a late poll waits for no turn

    def _break(self, error: OSError, now: int) -> None:
        self._connection.close()
        self._scheduler.end_routine()
        self._scheduler.broken(f"cannot be reached: {cause_of(error)}", now)

    def _step(self, now: int) -> int:
        scheduler, connection = self._scheduler, self._connection
        self._is_stirred, arrived, self._arrived = False, self._arrived, []
        scheduler.end_routine()
        if self.takes_over:
            self.takes_over, scheduler.hurries_until = False, now + self.node.span // 4
        if (wiring := self.wiring) is not self._wired:
            self._wired, self._machines = wiring, tuple(io for io, _ in wiring)
            scheduler.wire(wiring, now)
        try:
            if connection.is_open():
                scheduler.opened()
                for frame in arrived or connection.receive():
                    scheduler.received(frame, now)
            now = self.node.now()
            for effect in scheduler.effects(now, may_feed=now < self.node.sound_until()):
                if effect is Action.HANG_UP or self.is_abandoned:
                    connection.close()
                elif effect is Action.DIAL:
                    self._dials += 1
                    connection.dial()
                    if connection.is_open():
                        scheduler.due = now
                else:
                    connection.send(effect)
        except OSError as error:
            self._break(error, now)
            return now
        return scheduler.due


def cause_of(error: OSError) -> str:
    return (error.strerror or str(error)).lower()
