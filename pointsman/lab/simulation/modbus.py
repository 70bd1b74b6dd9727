"""A connection to a simulated I/O module, in virtual time."""

import errno
import functools
from collections import deque

from actors.drivers.modbus.pdu import Frame, decode_request
from actors.drivers.modbus.rtu_line import silence, transfer_time
from actors.drivers.modbus.signals import Line
from pointsman.lab.field.module import IoModule
from pointsman.lab.testbed.timeline import Alarm, Task, Timeline


class Server:
    def __init__(self, line: Line, units: dict[int, IoModule], timeline: Timeline) -> None:
        self.line = line
        self.units = units
        self.timeline = timeline
        self.connections: list[VirtualConnection] = []
        self._alarm = Alarm(timeline, self.watch)
        for module in units.values():
            module.hang_up = self._hang_up

    def watch(self) -> None:
        for module in self.units.values():
            module.tick(self.timeline.now)
            if module.watchdog.expires_at is not None:
                self._alarm.set(module.watchdog.expires_at)

    def _hang_up(self) -> None:
        for connection in list(self.connections):
            connection.reset()


class VirtualConnection:
    """A node's connection to a module.

    The module takes one request at a time, acts on it at once, and answers after its delay.
    """

    def __init__(self, server: Server) -> None:
        self._server = server
        self._timeline = server.timeline
        self.wake: Task = lambda: None
        self._requests: deque[Frame] = deque()
        self._replies: list[Frame] = []
        self._is_dialled = False
        self._is_reset = False
        self.has_served = False
        self.is_dead = False
        """While True, nothing passes, and neither end is told. A new connection works."""

    def dial(self) -> None:
        self.close()
        if all(module.faults.is_down for module in self._server.units.values()):
            raise OSError(errno.ECONNREFUSED, "connection refused")
        self._is_dialled = True
        self._server.connections.append(self)
        self.wake()

    def is_open(self) -> bool:
        return self._is_dialled

    def send(self, frame: Frame) -> None:
        if self._is_reset:
            self.wake()  # as a socket stays readable
        elif self._is_dialled and not self.is_dead:
            self._requests.append(frame)
            if len(self._requests) == 1:
                self._take(self._requests)

    def receive(self) -> list[Frame]:
        if self._is_reset:
            raise OSError(errno.ECONNRESET, "connection reset by peer")
        replies = self._replies
        self._replies = []
        self.has_served |= bool(replies)
        return replies

    def descriptor(self) -> None:
        return None

    def close(self) -> None:
        if self._is_dialled:
            self._server.connections.remove(self)
        self._requests = deque()
        self._replies = []
        self._is_dialled = False
        self._is_reset = False
        self.is_dead = False
        self.has_served = False

    def reset(self) -> None:
        self._requests = deque()
        self._is_reset = True
        self.wake()

    def _take(self, requests: deque[Frame]) -> None:
        asked = requests[0].pdu
        line = self._server.line
        now = self._timeline.now
        module = self._server.units[requests[0].unit]
        pdu = module.reply(asked, now)
        delay = module.faults.delay
        self._server.watch()
        if line.baud and (request := decode_request(asked)):
            delay += transfer_time(line, request) - silence(line)
        if delay:
            self._timeline.at(now + delay, functools.partial(self._answer, requests, pdu))
        else:
            self._answer(requests, pdu)

    def _answer(self, requests: deque[Frame], pdu: bytes | None) -> None:
        if requests is not self._requests:  # that connection has ended
            return
        request = requests.popleft()
        if pdu is not None:
            self._replies.append(Frame(request.number, request.unit, pdu))
            self.wake()
        if requests:
            self._take(requests)
