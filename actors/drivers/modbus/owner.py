"""The owner of one Modbus connection. It carries out what its line decides."""

from collections.abc import Sequence
from typing import Protocol

from actors.drivers.modbus.line import Action, LineCore
from actors.drivers.modbus.pdu import Frame
from actors.drivers.modbus.reads import Attachment
from actors.drivers.modbus.rtu_line import RtuLine
from actors.drivers.modbus.signals import Framing, Line
from actors.drivers.modbus.tcp_line import TcpLine
from actors.drivers.owner import NodeView, Owner
from actors.drivers.permits import MachineIo, Output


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
        self._connection = connection
        self._line: LineCore = (TcpLine if line.framing is Framing.TCP else RtuLine)(
            line, node.timing
        )
        self._attachments: Sequence[Attachment] = ()
        self._wired: Sequence[Attachment] = ()
        self._machines: list[MachineIo] = []
        self._dials = 0

    @property
    def machines(self) -> Sequence[MachineIo]:
        return self._machines

    def outputs(self) -> list[tuple[MachineIo, Output]]:
        return [(each.io, row) for each in self._attachments for row, _ in each.outputs.values()]

    def attach(self, attachments: Sequence[Attachment]) -> None:
        """Serve these from the next step on. The node calls it."""
        self._attachments = attachments
        self._machines = [each.io for each in attachments]

    def only_polls(self) -> bool:
        return self._line.only_polls(self.node.now())

    def steady_until(self) -> int:
        return self._line.steady_until()

    def descriptors(self) -> list[tuple[int, ...]]:
        """Each has ZeroMQ's event flag, and the count of dials, since a number may come again."""
        found = self._connection.descriptor()
        return [] if found is None else [(found[0], 2 if found[1] else 1, self._dials)]

    def close(self) -> None:
        self._connection.close()

    def _step(self, now: int, *, has_news: bool) -> int:
        line = self._line
        connection = self._connection
        if (attachments := self._attachments) is not self._wired:
            self._wired = attachments
            line.wire(attachments, now)
            has_news = True
        try:
            if has_news and connection.is_open():
                line.opened()
                for frame in connection.receive():
                    line.received(frame, now)
            now = self.node.now()
            may_feed = self.node.is_sound(now)
            for effect in line.effects(now, may_feed=may_feed, has_news=has_news):
                if effect is Action.HANG_UP or self.is_abandoned:
                    connection.close()
                elif effect is Action.DIAL:
                    self._dials += 1
                    connection.dial()
                    if connection.is_open():
                        line.due = now
                else:
                    connection.send(effect)
        except OSError as error:
            connection.close()
            line.broken(f"cannot be reached: {cause_of(error)}", now)
            return now
        return line.due


def cause_of(error: OSError) -> str:
    return (error.strerror or str(error)).lower()
