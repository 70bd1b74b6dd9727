"""Real nodes on sockets and pseudo-terminals: against our field, libmodbus and awkward gateways."""

import contextlib
import itertools
import json
import os
import select
import shutil
import signal
import socket
import subprocess
import threading
import time
import tty
from pathlib import Path

import pytest

from actors.drivers.modbus.pdu import Frame
from actors.drivers.modbus.rtu import RtuFramer
from supervisor.config.loading import parse
from tests import stations
from tests.live import MOVE_LEFT, MOVE_RIGHT, PATIENCE, POINTSMAN, free_port
from tests.modules import serving

pytestmark = pytest.mark.slow

COILS = "coils = { left = 0, right = 1 }\ninputs = { left = 0, right = 1 }"
BITS = """coils = { left = { register = 2, bit = 0 }, right = { register = 2, bit = 1 } }
inputs = { left = { input_register = 3, bit = 0 }, right = { input_register = 3, bit = 1 } }"""


def text(line, *machines):
    tables = [{"driver": "modbus", "timeout": 0.5, "more": f"{line}\n{keys}"} for keys in machines]
    return stations.head() + stations.point("W1", *tables)


def serial(device, baud=115200):
    return f'protocol = "rtu"\ndevice = "{device}"\nbaud = {baud}'


def throws(live, times=1):
    wire = live.connect()
    for command, side in ((MOVE_RIGHT, "right"), (MOVE_LEFT, "left")) * times:
        wire.send(command)
        found = live.wait(position=side, moving=None)
    return sum(each["device_errors"] for each in found["machines"].values())


@contextlib.contextmanager
def in_background(step):
    done = threading.Event()

    def run():
        while not done.is_set():
            step()

    (thread := threading.Thread(target=run)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def test_an_rtu_frame_is_as_the_standards_example_and_may_come_in_pieces():
    framer = RtuFramer()
    assert framer.encode(Frame(7, 0x11, bytes.fromhex("03006b0003"))).hex() == "1103006b00037687"
    reply = bytes.fromhex("110306ae415652434049ad")
    assert [f for byte in reply for f in framer.decode(bytes([byte]))] == [
        Frame(0, 0x11, reply[1:-2])
    ]
    assert framer.decode(reply[:-1] + b"\0") == [Frame(0, 0, b"")]


@pytest.mark.parametrize("protocol", ["tcp", "rtu-over-tcp", "rtu"])
def test_the_field_serves_every_protocol_and_kind_of_signal(start, tmp_path, protocol):
    line = f'protocol = "{protocol}"\naddress = "127.0.0.1:{free_port()}"'
    detector = "unit = 3\ndrives = false\ninputs = { left = { coil = 4 }, right = { coil = 5 } }"
    line = serial(tmp_path / "tty") if protocol == "rtu" else line
    file = text(line, COILS, f"unit = 2\n{BITS}", detector)
    with serving(parse(file)), start(file) as live:
        assert throws(live) == 0
    assert not (tmp_path / "tty").is_symlink()


def test_a_port_that_is_unplugged_is_a_failure_and_is_opened_again(start, tmp_path):
    file = text(serial(tmp_path / "tty"), COILS)
    live = start(file, wait=False)
    live.wait(holds=lambda found: "no such file or directory" in (found["reason"] or ""))
    with serving(parse(file)):
        live.connect()
    assert "cannot be reached" in live.wait(state="FALLBACK_MODE")["reason"]
    with serving(parse(file)):
        live.wait_restarts("W1/PM1", 1)
        live.remote.reset("W1")
        throws(live)
        live.stop()


@pytest.fixture(scope="module")
def libmodbus(tmp_path_factory):
    if not (shutil.which("cc") and Path("/usr/include/modbus/modbus.h").exists()):
        pytest.skip("needs a C compiler and libmodbus-dev")
    program = tmp_path_factory.mktemp("libmodbus") / "module"
    source = Path(__file__).with_name("libmodbus_module.c")
    subprocess.run(["cc", source, "-o", program, "-lmodbus"], check=True)

    @contextlib.contextmanager
    def run(*arguments):
        with subprocess.Popen([program, *arguments], stdout=subprocess.PIPE) as process:
            try:
                assert process.stdout.readline() == b"ready\n"
                yield
                assert process.poll() is None, "a register's other bits were changed"
            finally:
                process.kill()

    return run


@contextlib.contextmanager
def null_modem():
    (one, one_end), (other, other_end) = os.openpty(), os.openpty()
    for end in (one_end, other_end):
        tty.setraw(end)

    def carry():
        for ready in select.select([one, other], [], [], 0.05)[0]:
            os.write(other if ready == one else one, os.read(ready, 512))

    with in_background(carry):
        yield os.ttyname(one_end), os.ttyname(other_end)
    for each in (one, one_end, other, other_end):
        os.close(each)


def test_a_point_is_thrown_on_libmodbus_over_tcp(start, libmodbus):
    port = free_port()
    with (
        libmodbus("tcp", str(port)),
        start(text(f'address = "127.0.0.1:{port}"', COILS, BITS)) as live,
    ):
        assert throws(live) == 0


def test_a_point_is_thrown_on_libmodbus_over_a_pseudo_terminal(start, libmodbus, caplog):
    with null_modem() as (ours, theirs), libmodbus("rtu", theirs):
        file = text(serial(ours), f"{COILS}\nregisters.power = 90", BITS)
        with start(file) as live:
            # This module arrives at once, and so often before the first measurement.
            assert throws(live, times=10) == 0
    assert caplog.text.count("refuses function 4 at 90 (exception 2)") == 1


class Gateway:
    """It takes one caller, refuses callers for 0.3 s after a close, and is deaf for 0.2 s."""

    def __init__(self, port, target):
        self.address, self.target, self.calls = ("127.0.0.1", port), target, 0
        self.server, self.pair, self.swallow = socket.create_server(self.address), (), 0

    def step(self):
        for ready in select.select(self.pair or [self.server], [], [], 0.02)[0]:
            if not self.pair:
                self.pair = (self.server.accept()[0], socket.create_connection(self.target))
                self.calls, self.hears_at = self.calls + 1, time.monotonic() + 0.2
                self.server.close()
                return
            data = b""
            with contextlib.suppress(OSError):
                data = ready.recv(512)
                is_poll = ready is self.pair[0] and data[7:8] == b"\2"
                if is_poll and self.swallow:
                    self.swallow -= 1
                elif time.monotonic() > self.hears_at:
                    self.pair[ready is self.pair[0]].send(data)
            if not data:
                self.close()
                time.sleep(0.3)
                self.server = socket.create_server(self.address)
                return

    def close(self):
        for each in (*self.pair, self.server):
            each.close()
        self.pair = ()


@pytest.mark.meets("S4")
def test_an_awkward_gateway_needs_no_key_and_keeps_its_one_connection(start):
    outer, inner = free_port(), free_port()
    file = text(f'address = "127.0.0.1:{outer}"', COILS, f"unit = 2\n{COILS}").replace(
        "timeout = 0.5\n", ""
    )
    gateway = Gateway(outer, ("127.0.0.1", inner))
    with (
        serving(parse(file.replace(f":{outer}", f":{inner}"))),
        contextlib.closing(gateway),
        in_background(gateway.step),
    ):
        for run in (1, 2):
            with start(file) as live:
                before, gateway.swallow = throws(live), 1
                live.wait(
                    holds=lambda found, before=before: (
                        sum(m["device_errors"] for m in found["machines"].values()) > before
                    )
                )
                live.remote.kill("W1/PM1")
                live.wait_restarts("W1/PM1", 1)
                live.remote.reset("W1")
                throws(live)
                live.stop()
            assert gateway.calls == run


# probe


@pytest.mark.parametrize("protocol", ["tcp", "rtu"])
def test_probe_shows_each_contact_as_it_changes_and_writes_nothing(
    config, state, tmp_path, protocol
):
    line = serial(tmp_path / "tty") if protocol == "rtu" else f'address = "127.0.0.1:{free_port()}"'
    path = config(file := text(line, f'profile = "wago-750"\n{COILS}\ninverted = ["right"]'))
    with serving(parse(file)) as field:
        (module,), requests = field.modules.values(), []
        answer = module.answer
        module.answer = lambda request, now: (requests.append(request), answer(request, now))[1]
        with subprocess.Popen(
            [*POINTSMAN, "probe", path, "W1/PM1"], stdout=subprocess.PIPE, text=True
        ) as probe:
            try:
                lines = itertools.takewhile(lambda line: "Ctrl-C" not in line, probe.stdout)
                first = " ".join("".join(lines).split())
                field.fault("W1/PM1", "lose-detection")
                change = next(probe.stdout)
            finally:
                probe.send_signal(signal.SIGINT)
            assert "replies in" in probe.stdout.read()
            assert probe.wait(PATIENCE) == 0
    assert "input left ON input 0 reads 1 input right off input 1 reads 1" in first
    assert "output right off coil 513 reads 0" in first
    assert "not armed register 4102 reads 0" in first
    assert change.endswith("W1/PM1  input left  off  input 0 reads 0\n")
    assert requests
    assert [each for each in requests if each.is_write] == []


def test_probe_says_what_it_cannot_read_and_leaves_a_running_nodes_port_alone(start, cli, tmp_path):
    file = text(serial(tmp_path / "tty"), COILS)
    with serving(parse(file)), start(file) as live:
        code, out, err = cli("probe", live.path, "--json")
        assert throws(live) == 0
    (module,) = json.loads(out)["machines"]["W1/PM1"]["modules"].values()
    assert (code, module["error"]) == (1, "cannot be reached: another program has the port")
    assert "the station is running" in err
    assert 'Did you mean "W1/PM1"?' in cli("probe", live.path, "W1/PM7").err


def test_a_throw_may_take_longer_than_the_lease(start):
    file = text(f'address = "127.0.0.1:{free_port()}"', COILS).replace("lease = 2", "lease = 0.8")
    with serving(parse(file), travel=1.0), start(file) as live:
        throws(live)
