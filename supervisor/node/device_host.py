"""Gives the owners of a node's devices their turns or threads."""

from actors.drivers import owner_thread
from actors.drivers.modbus.owner import ModbusOwner
from actors.drivers.owner import Owner
from actors.runtime.dispatcher import Dispatcher
from actors.runtime.owner_task import OwnerTask
from supervisor.node.platform import Platform


class OwnerRunner:
    def __init__(self, platform: Platform, dispatcher: Dispatcher) -> None:
        self._threads = platform.threads
        self._dispatcher = dispatcher
        self.connection = platform.connection
        self.driver = platform.driver
        self.note = platform.log_writer.note

    def start_owner(self, owner: Owner) -> None:
        if isinstance(owner, ModbusOwner):
            task = OwnerTask(owner, self._dispatcher)
            owner.wake = task.call
            owner.gets_turns = lambda: owner.is_stepping and not task.is_away
            owner.wake()
        else:
            owner_thread.start(owner, self._threads)

    def close_owner(self, owner: Owner) -> None:
        if isinstance(owner, ModbusOwner):
            owner.wake()
        else:
            owner_thread.close(owner, self._threads)

    def run_inline(self, owner: Owner) -> None:
        lock = self._threads.lock()

        def step() -> None:
            with lock:  # the node and the actor both come here, on two threads if one is slow
                owner.step()

        owner.wake = step
