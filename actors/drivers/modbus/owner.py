"""The owner of one Modbus connection. It carries out what its line decides."""

from collections.abc import Sequence
from typing import Protocol

from msgspec import Struct

from actors.drivers.modbus.line import LineAction, LineCore
from actors.drivers.modbus.pdu import Frame
from actors.drivers.modbus.reads import Attachment
from actors.drivers.modbus.rtu_line import RtuLine
from actors.drivers.modbus.signals import Framing, Line
from actors.drivers.modbus.tcp_line import TcpLine
from actors.drivers.owner import NodeView, OwnedOutput, Owner
from actors.drivers.permits import LONG_AGO, MachineIo
from transport.sockets import cause_of
from transport.threads import READABLE, WRITABLE


class Awaited(Struct, frozen=True):
    """What a connection waits for."""

    descriptor: int
    is_writing: bool


class Connection(Protocol):
    """No call blocks. Each but `close` raises OSError when the connection is of no more use."""

    def dial(self) -> None: ...

    def is_open(self) -> bool: ...

    def send(self, frame: Frame) -> None: ...

    def receive(self) -> list[Frame]: ...

    def descriptor(self) -> Awaited | None: ...

    def close(self) -> None: ...


class ModbusOwner(Owner):
    def __init__(self, line: Line, node: NodeView, connection: Connection) -> None:
        super().__init__(str(line), node)
        self._connection = connection
        self._is_tcp = line.framing is Framing.TCP
        self._line: LineCore = (TcpLine if self._is_tcp else RtuLine)(line, node)
        self.is_called = False
        """One of its machines has something new for it. Any thread may set this."""
        self._attachments: Sequence[Attachment] = ()
        self._wired: Sequence[Attachment] = ()
        self._machines: list[MachineIo] = []
        self._dials = 0
        self._awaited: Awaited | None = None
        self.watched: Sequence[tuple[int, ...]] = ()
        """What to wait for, with the count of dials, since a descriptor's number may come again."""

    @property
    def machines(self) -> Sequence[MachineIo]:
        return self._machines

    def outputs(self) -> list[OwnedOutput]:
        attachments = self._attachments
        return [OwnedOutput(a.io, row) for a in attachments for row, _ in a.outputs.values()]

    def attach(self, attachments: Sequence[Attachment]) -> None:
        """Serve these from the next step on. The node calls it."""
        self._attachments = attachments
        self._machines = [each.io for each in attachments]

    def take_over(self, former: "ModbusOwner") -> None:
        """Follow an abandoned owner, before the first step."""
        self._line.take_over(former._line)

    def oldest_sample(self) -> int:
        return self._line.oldest_sample() if self._wired is self._attachments else LONG_AGO

    def routine_until(self) -> int:
        """Return until when other work may go first. An RTU line's timing cannot wait."""
        return self._line.steady_until if self._is_tcp else LONG_AGO

    def close(self) -> None:
        self._connection.close()

    def _is_awaited(self) -> bool:
        return self._line.steady_until == LONG_AGO and super()._is_awaited()

    def _step(self, now: int) -> int:
        """Give the line the replies that have come, and send its next requests."""
        line = self._line
        connection = self._connection
        if (attachments := self._attachments) is not self._wired:
            self._wired = attachments
            line.wire(attachments, now)
        if self.is_called:
            self.is_called = False
            line.note_news()
        try:
            if not line.connection.is_open:
                line.connection.is_open = connection.is_open()
            if line.connection.is_open and line.must_read(now):
                for frame in connection.receive():
                    line.received(frame, now)
                now = self.node.now()
            for effect in line.effects(now):
                if isinstance(effect, Frame) and not self.is_abandoned:
                    connection.send(effect)
                elif effect is LineAction.DIAL and not self.is_abandoned:
                    self._dial(now)
                else:
                    connection.close()
        except OSError as error:
            connection.close()
            line.broken(f"cannot be reached: {cause_of(error)}", now)
            line.due = now
        if (awaited := connection.descriptor()) is not self._awaited:
            self._watch(awaited)
        return line.due

    def _dial(self, now: int) -> None:
        self._dials += 1
        self._connection.dial()
        if self._connection.is_open():
            self._line.due = now

    def _watch(self, awaited: Awaited | None) -> None:
        self._awaited = awaited
        self.watched = ()
        if awaited is not None:
            events = WRITABLE if awaited.is_writing else READABLE
            self.watched = [(awaited.descriptor, events, self._dials)]
