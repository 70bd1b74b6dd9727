"""A node's hub in virtual time. Through it, the node's RaSTA ends work in dispatcher turns."""

from collections import deque

from pointsman.lab.simulation.threads import VirtualThreads
from pointsman.lab.testbed.timeline import Task


class VirtualHub:
    def __init__(self, threads: VirtualThreads) -> None:
        self.threads = threads
        self._descriptor = threads.new_descriptor()
        self._waiting: deque[Task] = deque()

    def call_soon(self, task: Task) -> None:
        """Run the task in the hub's next turn."""
        if task not in self._waiting:
            self._waiting.append(task)
        self.threads.signal(self._descriptor)

    def descriptor(self) -> int:
        return self._descriptor

    def serve(self) -> None:
        while self._waiting:
            self._waiting.popleft()()

    def close(self) -> None:
        self._waiting.clear()
