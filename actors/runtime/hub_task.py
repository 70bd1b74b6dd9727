"""Serves a node's RaSTA sockets and timers on its dispatcher."""

from typing import Protocol

from actors.runtime.task import Role, Task
from transport.threads import READABLE


class NodeHub(Protocol):
    """What a node uses of `transport.links.hub.Hub`."""

    def descriptor(self) -> int: ...

    def serve(self) -> int | None: ...

    def close(self) -> None: ...


class HubTask(Task):
    """It has the rank of a device, so heartbeats go on while a rush of commands waits."""

    role = Role.DEVICE

    def __init__(self, hub: NodeHub) -> None:
        super().__init__()
        self._hub = hub
        self.watched = [(hub.descriptor(), READABLE)]

    def turn(self, mail: bytes | None) -> None:
        self.due = self._hub.serve()
