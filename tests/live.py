"""Real nodes on free loopback ports, and an interlocking that knows only sci.md and a socket."""

import contextlib
import re
import socket
import subprocess
import sys
import time
from typing import NamedTuple

from pointsman.errors import OperationError
from pointsman.lab.misbehaviour.node_faults import NodeFaults
from pointsman.operation.remote import Remote
from supervisor.config.loading import load
from supervisor.node.live_platform import LivePlatform
from supervisor.node.start import NodeOptions, prepare_node, start_node
from supervisor.supervision.latch import StopCause
from tests import stations
from transport.sockets import free_address

PATIENCE = 10.0
"""Seconds that a test waits for what should happen at once. Only a failing test uses them up."""

POINTSMAN = (sys.executable, "-P", "-m", "pointsman")

# Protocol type and message type, then the payload. `telegram` puts the identifiers between them.
VERSION_CHECK = "40 24 00 | 01"
VERSION_MATCHES = "40 25 00 | 02 01 00"
INITIALISATION_REQUEST = "40 21 00 |"
START_INITIALISATION = "40 22 00 |"
INITIALISATION_COMPLETED = "40 23 00 |"
MOVE_RIGHT = "40 01 00 | 01"
MOVE_LEFT = "40 01 00 | 02"
RIGHT = "40 0b 00 | 01"
LEFT = "40 0b 00 | 02"
NO_END_POSITION = "40 0b 00 | 03"
TRAILED = "40 0b 00 | 04"
TIMEOUT = "40 0c 00 |"


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


def until(condition, complaint=lambda: "the condition never held"):
    """Waits for `condition` to return something true, and returns that."""
    began = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - began
        assert waited < PATIENCE, complaint()
        time.sleep(0.005 if waited < 0.2 else 0.025)  # asking takes time from a starting node
    return result


def free_port():
    return free_address().port


def on_free_ports(text):
    """A port that the text names twice gets the same replacement."""
    address = re.compile(r"127\.0\.0\.1:\d+")
    moved = {old: f"127.0.0.1:{free_port()}" for old in set(address.findall(text))}
    return address.sub(lambda found: moved[found[0]], text)


def station(points=("W1",), *, machines=2, tmax=60, lease=2, supervision="", sci=""):
    """A station file. Its machines are quick: to keep a motor running, obstruct it."""
    text = stations.head(lease=lease, supervision=supervision)
    for name in points:
        quick = [stations.sim(travel=0.02)] * machines
        text += stations.point(name, *quick, sci=stations.tcp(more=sci), tmax=tmax)
    return text


def telegram(spelling, sender, receiver):
    head, payload = map(bytes.fromhex, spelling.split("|"))
    names = (name.encode("latin-1").ljust(20, b"_") for name in (sender, receiver))
    return head + b"".join(names) + payload


def framed(data):
    return bytes([len(data), 0]) + data


class Wire:
    """One TCP connection to a point."""

    def __init__(self, address, point):
        self.point = point
        self.socket = socket.create_connection(address, PATIENCE)

    def send(self, spelling, *, sender="IXL1", receiver=None):
        self.socket.sendall(framed(telegram(spelling, sender, receiver or self.point)))

    def receive(self):
        """The next telegram's bytes, or None once the point has ended the link."""
        length = self._read(2)
        return self._read(length[0] + 256 * length[1]) if length else None

    def expect(self, *spellings):
        for spelling in spellings:
            found, expected = self.receive(), telegram(spelling, self.point, "IXL1")
            assert found == expected, f"got {found!r}, not {expected!r}"

    def expect_end(self):
        found = self.receive()
        assert found is None, f"got {found!r}, not the end of the link"

    def establish(self, position=LEFT):
        self.send(VERSION_CHECK)
        self.expect(VERSION_MATCHES)
        self.send(INITIALISATION_REQUEST)
        self.expect(START_INITIALISATION, position, INITIALISATION_COMPLETED)

    def close(self):
        self.socket.close()

    def _read(self, count):
        data = b""
        with contextlib.suppress(ConnectionResetError):
            while len(data) < count and (more := self.socket.recv(count - len(data))):
                data += more
        return data


def running_node(config, name, state, *, chaos=True, file=None):
    options = NodeOptions(name, state, file, chaos)
    node = prepare_node(config, options, LivePlatform(state), NodeFaults)
    start_node(node)
    return node


class _Live:
    """A station as its users reach it: through its links and its control socket."""

    def __init__(self, path, state):
        self.path, self.config = path, load(path)
        self.remote = Remote(self.config, state)
        self._cleanup = contextlib.ExitStack()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def status(self, point="W1"):
        return self.remote.status(point)["points"][point]

    def wait(self, point="W1", holds=lambda status: True, **expected):
        """The point's status, once it has the expected values."""

        def matching():
            with contextlib.suppress(OperationError):  # the node may be starting
                found = self.status(point)
                return expected.items() <= found.items() and holds(found) and found

        return until(matching, lambda: f"waited for {expected}, and found {self.status(point)}")

    def wait_restarts(self, actor, restarts):
        def is_back(status):
            found = status["actors"][actor]
            return (found["state"], found["restarts"]) == ("running", restarts)

        return self.wait(actor.rpartition("/")[0], is_back)

    def dial(self, point="W1"):
        wire = Wire(self.config.points[point].sci.listen, point)
        self._cleanup.callback(wire.close)
        return wire

    def link(self, point="W1"):
        self.wait(point, connection="READY")
        return self.dial(point)

    def connect(self, point="W1", position=LEFT):
        wire = self.link(point)
        wire.establish(position)
        self.wait(point, state="OPERATIONAL")
        return wire

    def fault_all(self, kind, point="W1"):
        for machine in self.config.points[point].machines:
            self.remote.fault(machine.actor, kind)

    def throw(self, wire, command, position):
        """The blades are held in mid-stroke, or a slow test machine might not see them there."""
        self.fault_all("obstruct", wire.point)
        wire.send(command)
        wire.expect(NO_END_POSITION)
        self.fault_all("clear", wire.point)
        wire.expect(position)

    def refuses_links(self, point="W1"):
        try:
            self.dial(point)
        except ConnectionRefusedError:
            return True
        return False


class LiveNode(_Live):
    """A node in this process, so that a test sees the true outputs and not an actor's belief."""

    def __init__(self, path, state, *, chaos=True, file=None):
        super().__init__(path, state)
        self.node = running_node(self.config, "main", state, chaos=chaos, file=file)
        self.simulated = self.node.parts.platform.simulated
        self._cleanup.callback(self.stop)

    def __enter__(self):
        for point in self.config.points:
            self.wait(point, lambda status: status["state"] != "BOOTING")
        return self

    def motors(self, point="W1"):
        machines = self.config.points[point].machines
        return [self.simulated[machine.actor].blades.motor for machine in machines]

    def wait_motors(self, *sides, point="W1"):
        until(lambda: self.motors(point) == [*sides], lambda: f"motors: {self.motors(point)}")

    def stall_in_mid_throw(self, wire):
        """Leaves every motor running to the right, until the obstruction is cleared."""
        self.fault_all("obstruct", wire.point)
        wire.send(MOVE_RIGHT)
        wire.expect(NO_END_POSITION)
        self.wait_motors(*["right"] * len(self.motors(wire.point)), point=wire.point)

    def stop(self, cause=StopCause.OPERATOR):
        self.node.stop(cause)
        assert self.node.stopped.wait(PATIENCE), "the node did not stop"
        assert self.node.failure is None, self.node.failure


class LiveProcess(_Live):
    """`pointsman run` as a child process. It finds `state` in the environment."""

    def __init__(self, path, state, *options, stderr=None):
        super().__init__(path, state)
        self._log = path.with_suffix(".log")
        with self._log.open("wb") as log:
            command = [*POINTSMAN, "run", path, *options]
            self.process = subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=stderr or log, text=True
            )
        self._cleanup.enter_context(self.process)
        self._cleanup.callback(self.process.kill)

    @property
    def log(self):
        return self._log.read_text()

    def end(self, signal):
        self.process.send_signal(signal)
        out, _ = self.process.communicate(timeout=PATIENCE)
        return Outcome(self.process.returncode, out, self.log)
