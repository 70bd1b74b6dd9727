"""The floors for Modbus: one thread that reads each module's inputs every 10 ms.

Run as a program, it polls the ports that are its arguments for ever.
"""

import contextlib
import socket
import sys
import time
from collections.abc import Iterable, Sequence

_READ_INPUTS = bytes.fromhex("0001 0000 0006 01 02 0000 0010")
_WRITE_COILS = bytes.fromhex("0001 0000 0009 01 0f 0000 0010 02")
_ALL_OFF = bytes.fromhex("0000")
_ALL_LEFT = bytes.fromhex("5555")
_ALL_RIGHT = bytes.fromhex("aaaa")
_POLL = 0.01
_DEBOUNCE = 0.02


def seconds_for_a_throw(ports: Iterable[int]) -> float:
    """Throw every machine there and back, and return the shorter time, with the debounce."""
    with contextlib.ExitStack() as stack:
        modules = [stack.enter_context(_connect(port)) for port in ports]
        return min(_throw(modules, _ALL_RIGHT), _throw(modules, _ALL_LEFT))


def _throw(modules: Sequence[socket.socket], sides: bytes) -> float:
    start = time.perf_counter()
    _ask(modules, _WRITE_COILS + sides)
    while not all(reply.endswith(sides) for reply in _poll(modules)):
        pass
    seconds = time.perf_counter() - start + _DEBOUNCE
    _ask(modules, _WRITE_COILS + _ALL_OFF)
    return seconds


def _connect(port: int) -> socket.socket:
    connection = socket.create_connection(("127.0.0.1", port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def _ask(modules: Sequence[socket.socket], request: bytes) -> list[bytes]:
    for each in modules:
        each.send(request)
    return [each.recv(64) for each in modules]


def _poll(modules: Sequence[socket.socket]) -> list[bytes]:
    time.sleep(_POLL - time.monotonic() % _POLL)
    return _ask(modules, _READ_INPUTS)


if __name__ == "__main__":
    connections = [_connect(int(port)) for port in sys.argv[1:]]
    sys.stdout.write("ready\n")
    sys.stdout.flush()
    while True:
        _poll(connections)
