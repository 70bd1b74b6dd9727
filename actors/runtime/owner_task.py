"""Runs a Modbus owner, which never blocks, on the node's dispatcher."""

from actors.drivers.modbus.owner import ModbusOwner
from actors.runtime.dispatcher import Dispatcher
from actors.runtime.task import Role, Task


class OwnerTask(Task):
    role = Role.DEVICE

    def __init__(self, owner: ModbusOwner, dispatcher: Dispatcher) -> None:
        super().__init__()
        self._owner = owner
        self._dispatcher = dispatcher

    def call(self) -> None:
        """Give the owner a step in which it looks at its machines. Any thread may call it."""
        self._owner.is_called = True
        self._dispatcher.wake(self)

    def turn(self, mail: bytes | None) -> None:
        owner = self._owner
        if owner.step():
            self.due = owner.due
            self.watched = owner.watched
            self.routine_until = owner.routine_until()
            return
        self.due = None
        self.watched = ()
        if owner.is_abandoned:
            owner.close()
            self.has_ended = owner.has_ended = True
