"""Runs a Modbus owner, which never blocks, on the node's dispatcher."""

from actors.drivers.modbus.owner import ModbusOwner
from actors.runtime.dispatcher import Role, Task


class OwnerTask(Task):
    role = Role.DEVICE

    def __init__(self, owner: ModbusOwner) -> None:
        super().__init__()
        self._owner = owner

    def turn(self, mail: bytes | None) -> None:
        owner = self._owner
        owner.step()
        if owner.is_stepping:
            self.due = owner.due
            self.watched = owner.descriptors()
            return
        self.due = None
        self.watched = ()
        if owner.is_abandoned:
            owner.close()
            self.has_ended = owner.has_ended = True
