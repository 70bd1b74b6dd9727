"""Many Modbus modules in one lean process, so that the field leaves the node its processor.

Each has eight machines: machine i has the coils and inputs 2i and 2i + 1.
"""

import contextlib
import select
import socket
import subprocess
import sys
import time
from collections import deque
from collections.abc import Iterator

from transport.settings import Address
from transport.sockets import free_address

MACHINES = 8
_UNLOCK = 0.03


class Module:
    def __init__(self, travel: float) -> None:
        self._travel = travel
        self.coils = 0
        self.inputs = 0x5555
        self._changes: list[tuple[float, int, int]] = []

    def answer(self, request: bytes) -> bytes:
        function = request[7]
        number = request[9]
        if function == 5:
            self._write(number, on=bool(request[10]))
            return request
        if function == 15:
            levels = int.from_bytes(request[13:], "little")
            for i in range(request[11]):
                self._write(number + i, on=bool(levels >> i & 1))
            return request[:5] + b"\x06" + request[6:12]
        while self._changes and self._changes[0][0] <= time.monotonic():
            _, machine, contacts = self._changes.pop(0)
            self.inputs = self.inputs & ~(3 << 2 * machine) | contacts << 2 * machine
        count = request[11]
        size = (count + 7) // 8
        bits = (self.coils if function == 1 else self.inputs) >> number & (1 << count) - 1
        head = bytes([3 + size, request[6], function, size])
        return request[:5] + head + bits.to_bytes(size, "little")

    def _write(self, number: int, *, on: bool) -> None:
        machine = number // 2
        now = time.monotonic()
        if on != bool(self.coils >> number & 1):
            self.coils ^= 1 << number
            self._changes = [each for each in self._changes if each[1] != machine or each[0] <= now]
            if on:
                self._changes += [
                    (now + _UNLOCK, machine, 0),
                    (now + self._travel, machine, 1 << number % 2),
                ]
                self._changes.sort()


def serve(travel: float, delay: float, ports: list[int]) -> None:
    """Serve one module on each port.

    It acts on a request at once, and answers `delay` seconds later.
    """
    poll = select.epoll()
    replies: deque[tuple[float, socket.socket, bytes]] = deque()
    known: dict[int, tuple[socket.socket, Module, bool]] = {}

    def watch(each: socket.socket, module: Module, is_server: bool) -> None:
        known[each.fileno()] = (each, module, is_server)
        poll.register(each, select.EPOLLIN)

    for port in ports:
        watch(socket.create_server(("127.0.0.1", port)), Module(travel), True)
    sys.stdout.write("ready\n")
    sys.stdout.flush()
    while True:
        while replies and replies[0][0] <= time.monotonic():
            _, each, reply = replies.popleft()
            with contextlib.suppress(OSError):
                each.send(reply)
        patience = max(0, replies[0][0] - time.monotonic()) if replies else None
        for descriptor, _ in poll.poll(patience):
            each, module, is_server = known[descriptor]
            if is_server:
                connection, _ = each.accept()
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                watch(connection, module, False)
                continue
            try:
                if not (data := each.recv(1200)):
                    raise ConnectionResetError
                while data:
                    size = 6 + data[5]
                    reply = module.answer(data[:size])
                    if delay:
                        replies.append((time.monotonic() + delay, each, reply))
                    else:
                        each.send(reply)
                    data = data[size:]
            except OSError:
                known.pop(descriptor)[0].close()


@contextlib.contextmanager
def program(name: str, *arguments: object) -> Iterator[int]:
    """Run one of the benchmarks' own programs, and yield its process id once it is ready."""
    command = [sys.executable, "-m", f"benchmarks.{name}", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout is not None
            process.stdout.readline()
            yield process.pid
        finally:
            process.kill()


class Modules:
    def __init__(self, points: int, travel: float, delay: float = 0) -> None:
        self.addresses: list[Address] = [free_address() for _ in range(-(-2 * points // MACHINES))]
        self.ports = [each.port for each in self.addresses]
        self._travel = travel
        self._delay = delay
        self._count = 0

    def serving(self) -> contextlib.AbstractContextManager[int]:
        return program("modules", self._travel, self._delay, *self.ports)

    def next_machine(self, _: int) -> str:
        module, place = divmod(self._count, MACHINES)
        self._count += 1
        signals = f"{{ left = {2 * place}, right = {2 * place + 1} }}"
        address = self.addresses[module]
        return f'driver = "modbus"\naddress = "{address}"\ncoils = {signals}\ninputs = {signals}\n'


if __name__ == "__main__":
    serve(float(sys.argv[1]), float(sys.argv[2]), [int(port) for port in sys.argv[3:]])
