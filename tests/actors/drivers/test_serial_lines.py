"""Serial lines as they are: noise, echoes, slow adapters, and gateways that hide a dead unit."""

import contextlib
import fcntl
import json
import os
import select
import socket
import struct
import termios
import tty

import pytest
import serial as pyserial
from msgspec.structs import astuple
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from actors.drivers.modbus.connections import connection_for
from actors.drivers.modbus.line_time import ADAPTER_LATENCY, TURNAROUND
from actors.drivers.modbus.pdu import Frame, Function, WriteCoils, encode_request
from actors.drivers.modbus.rtu import RtuFramer, RtuServerFramer, frame_bytes
from pointsman.lab.simulation import modbus as simulated
from pointsman.lab.testbed.module_faults import Glitch
from pointsman.terminal.probe_listing import changes, rows_of
from supervisor.config.errors import ConfigError
from supervisor.config.loading import parse
from supervisor.config.warnings import line_times, warnings
from tests.actors.drivers.test_modules import SERIAL, bed_of, faults, in_registers
from tests.actors.drivers.test_real_lines import COILS, in_background, serial, text, throws
from tests.live import PATIENCE, free_port
from tests.modules import serving
from tests.supervisor.config.test_wiring import checksum
from tests.supervisor.supervision.test_devices import assert_obeys
from transport.durations import MS
from transport.settings import as_written

pytestmark = pytest.mark.slow

meets = pytest.mark.meets
TIOCGEXCL = 0x80045440
OFF = Frame(0, 1, bytes.fromhex("0500000000"))
READ = Frame(0, 1, bytes.fromhex("0100000001"))
READING = Frame(0, 1, bytes.fromhex("010100"))
DAMAGED = Frame(0, 0, b"")


def decoded(framer, data, piece=1):
    pieces = (data[i : i + piece] for i in range(0, len(data), piece))
    return [frame for each in pieces for frame in framer.decode(each)]


def framer_after_a_read(*, echoes):
    framer = RtuFramer()
    sent = framer.encode(READ)
    assert decoded(framer, (sent if echoes else b"") + frame_bytes(READING)) == [READING]
    return framer


# Frames


@pytest.mark.parametrize("frame", [OFF, READ, READING, Frame(0, 247, bytes(range(250)))])
def test_a_frame_is_as_pymodbus_makes_it(frame):
    assert frame_bytes(frame) == FramerRTU(DecodePDU(False)).encode(frame.pdu, frame.unit, 0)


@pytest.mark.parametrize("unit", [1, 2, 3, 33])
@pytest.mark.parametrize("noise", ["", "00", "ff", "0000", "01", "0101", "0103f0", "00ff" * 20])
@pytest.mark.parametrize("piece", [1, 3, 512])
@pytest.mark.parametrize("pdu", ["010102", "8102"])
def test_noise_around_a_reply_does_not_matter(unit, noise, piece, pdu):
    framer = RtuFramer()
    reply = Frame(0, unit, bytes.fromhex(pdu))
    for _ in range(2):
        framer.encode(Frame(0, unit, READ.pdu))
        data = bytes.fromhex(noise) + frame_bytes(reply) + b"\0"
        assert decoded(framer, data, piece) == [reply]


@pytest.mark.parametrize("index", [3, 4, 5])
def test_a_damaged_reply_comes_without_a_pdu(index):
    framer = RtuFramer()
    framer.encode(READ)
    data = bytearray(frame_bytes(READING))
    data[index] ^= 0x10
    assert decoded(framer, b"\0" + data) == [DAMAGED]


def test_data_that_looks_like_a_frame_is_not_taken_for_one():
    framer = RtuFramer()
    framer.encode(Frame(0, 1, bytes.fromhex("0300000003")))
    reply = Frame(0, 1, b"\3\6" + frame_bytes(READING))
    assert decoded(framer, frame_bytes(reply)) == [reply]


@pytest.mark.parametrize("piece", [1, 512])
def test_the_stand_in_finds_each_request_whatever_its_function(piece):
    run = Frame(0, 1, encode_request(WriteCoils(Function.WRITE_COILS, 0, (False,) * 9)))
    requests = [OFF, run, Frame(0, 1, bytes.fromhex("1000020001020003")), Frame(0, 1, b"\x11")]
    data = b"".join(b"\0" + frame_bytes(each) for each in requests)
    assert decoded(RtuServerFramer(), frame_bytes(READ)[:-1] + data, piece) == requests


# Echoes


@pytest.mark.parametrize("piece", [1, 512])
def test_only_the_second_copy_of_a_write_is_its_reply_on_a_line_that_may_echo(piece):
    for framer in (RtuFramer(), framer_after_a_read(echoes=True)):
        sent = framer.encode(OFF)
        assert decoded(framer, sent, piece) == []
        assert decoded(framer, b"\0" + sent, piece) == [OFF]


def test_the_first_copy_is_the_reply_once_a_read_has_had_no_echo():
    framer = framer_after_a_read(echoes=False)
    assert decoded(framer, framer.encode(OFF)) == [OFF]


def test_the_echoes_of_a_repeated_write_are_no_reply():
    framer = RtuFramer()
    assert decoded(framer, framer.encode(OFF) + framer.encode(OFF)) == []


def test_a_damaged_echo_does_not_show_that_the_line_has_none():
    framer = RtuFramer()
    echo = framer.encode(READ)[:-1] + b"\x55"
    assert decoded(framer, echo + frame_bytes(READING)) == [READING]
    assert decoded(framer, framer.encode(OFF)) == []


def test_a_line_that_is_opened_again_may_echo_now():
    framer = framer_after_a_read(echoes=False)
    framer.reset()
    assert decoded(framer, framer.encode(OFF)) == []


@meets("S1")
def test_no_echo_of_a_read_is_an_answer_even_where_it_has_the_shape_of_one():
    """Some of these are a valid reply as they stand, and some without their last byte."""
    reads = [struct.pack(">BHH", 1, 0x300, 20), *(struct.pack(">BHH", 3, a, 1) for a in range(768))]
    for pdu in reads:
        framer = RtuFramer()
        assert decoded(framer, framer.encode(Frame(0, 1, pdu))) == []


@pytest.fixture
def port():
    """A connection to a pseudo-terminal, the line's other end, and a second look at the port."""
    far, near = os.openpty()
    tty.setraw(near)
    (machine,) = parse(text(serial(os.ttyname(near)), COILS)).machines
    with contextlib.closing(connection_for(machine.modbus_parts[0].unit.line)) as connection:
        yield connection, far, near
    os.close(far)
    os.close(near)


def receive(connection):
    number, is_writing = astuple(connection.descriptor())
    assert any(select.select([number], [number] if is_writing else [], [], PATIENCE))
    return connection.receive()


@meets("S3")
@pytest.mark.parametrize("echoes", [False, True], ids=["a live unit", "an echo and a dead unit"])
def test_a_first_off_goes_at_once_and_a_read_shows_what_its_single_copy_was(port, echoes):
    connection, far, _ = port
    connection.dial()
    connection.send(OFF)
    assert os.read(far, 64) == frame_bytes(OFF)
    os.write(far, frame_bytes(OFF))
    assert receive(connection) == []
    while connection.descriptor().is_writing:
        assert receive(connection) == []
    assert os.read(far, 64) == frame_bytes(READ)
    os.write(far, frame_bytes(READ if echoes else READING))
    assert receive(connection) == ([] if echoes else [OFF])


@meets("S1")
def test_a_late_answer_to_the_echo_test_is_not_passed_on():
    framer = RtuFramer()
    decoded(framer, framer.encode(OFF))
    framer.encode(framer.echo_test())
    framer.encode(Frame(0, 1, bytes.fromhex("0100080002")))
    assert decoded(framer, frame_bytes(READING)) == []


@contextlib.contextmanager
def adapter(protocol, file_for, *, echoes, noise):
    """Yield a station file whose line leads to the field through this adapter, and the field."""
    inner = free_port()
    behind = file_for(f'protocol = "rtu-over-tcp"\naddress = "127.0.0.1:{inner}"')
    with contextlib.ExitStack() as stack:
        field = stack.enter_context(serving(parse(behind)))
        units = stack.enter_context(socket.create_connection(("127.0.0.1", inner)))
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        line = f'protocol = "{protocol}"\naddress = "127.0.0.1:{listener.getsockname()[1]}"'
        ends = []
        if protocol == "rtu":
            far, near = os.openpty()
            stack.callback(os.close, far)
            stack.callback(os.close, near)
            tty.setraw(near)
            ends.append(far)
            line = serial(os.ttyname(near))

        def carry():
            for ready in select.select([listener, units, *ends], [], [], 0.05)[0]:
                with contextlib.suppress(OSError):
                    if ready is listener:
                        ends[:] = [stack.enter_context(listener.accept()[0]).fileno()]
                    elif ready is units:
                        os.write(ends[0], noise + units.recv(512))
                    elif data := os.read(ready, 512):
                        os.write(ready, data if echoes else b"")
                        units.send(data)

        with in_background(carry):
            yield file_for(line), field


@pytest.mark.parametrize("protocol", ["rtu", "rtu-over-tcp"])
@pytest.mark.parametrize("echoes", [False, True])
def test_a_point_is_thrown_through_an_adapter_with_noise_and_echo(start, protocol, echoes):
    def file_for(line):
        return text(line, COILS, f"unit = 33\n{COILS}")

    with adapter(protocol, file_for, echoes=echoes, noise=b"\0") as (file, _), start(file) as live:
        assert throws(live) == 0


# The port


def is_exclusive(descriptor):
    return fcntl.ioctl(descriptor, TIOCGEXCL, bytes(4)) != bytes(4)


def test_the_port_is_exclusive_and_locked_only_while_it_is_open(port):
    connection, _, near = port
    connection.dial()
    assert is_exclusive(near)
    with pytest.raises(BlockingIOError):
        fcntl.flock(near, fcntl.LOCK_EX | fcntl.LOCK_NB)
    connection.close()
    assert not is_exclusive(near)
    fcntl.flock(near, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_low_latency_is_asked_for_and_may_be_refused(port, monkeypatch):
    asked = []
    ask = pyserial.Serial.set_low_latency_mode
    monkeypatch.setattr(
        pyserial.Serial, "set_low_latency_mode", lambda own, on: (asked.append(on), ask(own, on))
    )
    connection, *_ = port
    connection.dial()
    assert (asked, connection.is_open()) == ([True], True)


def test_the_fields_port_does_not_stay_exclusive_after_its_user_was_killed(tmp_path):
    with serving(parse(text(serial(tmp_path / "tty"), COILS))):
        with pyserial.Serial(str(tmp_path / "tty"), timeout=PATIENCE) as user:
            fcntl.ioctl(user, termios.TIOCEXCL)
            user.write(frame_bytes(READ))
            assert user.read(6) == frame_bytes(READING)
        with pyserial.Serial(str(tmp_path / "tty")) as next_user:
            assert not is_exclusive(next_user)


# Another unit's frame


def test_the_timeout_keeps_running_after_a_frame_from_another_unit(monkeypatch):
    bed = bed_of(SERIAL, lease=1)
    sent_at = []
    strays = []
    receive = simulated.VirtualConnection.receive

    def send(connection, frame):
        sent_at.append(bed.world.timeline.now)
        strays.append(Frame(0, 9, READING.pdu))
        bed.world.timeline.at(sent_at[-1] + 20 * MS, connection.wake)

    def receive_stray(connection):
        return [strays.pop()] if strays else receive(connection)

    monkeypatch.setattr(simulated.VirtualConnection, "send", send)
    monkeypatch.setattr(simulated.VirtualConnection, "receive", receive_stray)
    bed.run(0.19)
    first, second = sent_at
    assert second - first >= 100 * MS
    assert "gave no valid answer" in faults(bed)[0]


# Slow adapters


def slow_line(units, baud, keys, latency):
    """Return a line that has booted under the lease that `check` gives for this adapter."""
    points = [SERIAL | {"baud": baud, "unit": unit} | keys for unit in range(1, units + 1)]
    (time,) = line_times(bed_of(*points, start=False).world.versions.newest, as_written).values()
    lease = time.slow_adapter_lease if latency else time.lease
    bed = bed_of(*points, lease=lease, tmax=12, start=False)
    for module in bed.world.modules.modules.values():
        module.faults.delay = TURNAROUND + latency
    bed.world.start("main")
    bed.run(2 + 2 * lease)
    assert {bed.status(name).state for name in bed.world.signallers} == {"OPERATIONAL"}
    return bed, lease


@meets("S4")
@pytest.mark.parametrize(("units", "baud"), [(1, 38400), (16, 115200)])
@pytest.mark.parametrize("latency", [0, ADAPTER_LATENCY])
@pytest.mark.parametrize("keys", [{}, in_registers()], ids=["coils", "registers"])
@pytest.mark.parametrize("glitch", [Glitch.LOST, Glitch.UNHEARD])
@pytest.mark.parametrize("share", [0, 0.12, 0.2, 0.3])
@pytest.mark.exhaustive
def test_each_lease_that_check_gives_carries_its_adapter(units, baud, latency, keys, glitch, share):
    bed, lease = slow_line(units, baud, keys, latency)
    for name in bed.world.signallers:
        bed.command("right", then=0, point=name)
    bed.run(share * lease)
    bed.world.modules.glitch(f"W{units}/PM1", glitch)
    bed.run(3 + 3 * lease)
    assert [bed.heard(name)[-1] for name in bed.world.signallers] == ["right"] * units


@meets("S3")
@pytest.mark.parametrize("after", range(0, 150, 6))
def test_an_off_may_overtake_a_held_reply_of_a_unit_that_has_just_missed_one(after):
    """The adapter has been quick so far, so nothing has told the line to wait for it."""
    bed = bed_of(SERIAL | {"baud": 115200}, lease=0.35)
    bed.command("right", then=0.1)
    bed.world.modules.glitch("W1/PM1", Glitch.LOST)
    bed.module().faults.delay = TURNAROUND + ADAPTER_LATENCY
    bed.run(after / 1000)
    bed.command("left", then=2)
    assert (bed.heard()[-1], bed.state, bed.still) == ("left", "OPERATIONAL", True)


def test_check_gives_a_lease_for_a_slow_adapter_only_on_a_serial_port(cli, config):
    port = text(serial("/dev/ttyUSB0", 1200), COILS)
    assert "lease of 2.45 s, or 2.6 s with a USB adapter" in cli("check", config(port)).out
    assert any(each.endswith("mode, it needs 2.6 s") for each in warnings(parse(port)))
    gateway = text('protocol = "rtu-over-tcp"\naddress = "127.0.0.1"\nbaud = 1200', COILS)
    _, out, err = cli("check", config(gateway))
    assert "lease of 2.45 s" in out
    assert "adapter" not in out + err


# Life signs


@meets("S1", "S4")
@pytest.mark.parametrize("table", ["register", "input_register", "coil", "input"])
def test_a_gateway_that_repeats_a_dead_units_readings_leads_to_fallback(table):
    bed = bed_of({"life_sign": {table: 40, "within": 0.5}})
    assert_obeys(bed)
    assert bed.state == "OPERATIONAL"
    bed.world.monitors["W1"].disturb("its unit is dead", bed.world.timeline.now)
    bed.module().faults.is_frozen = True
    bed.run(0.5 + 0.25)
    assert bed.state == "FALLBACK_MODE"
    assert "the life sign of unit 1" in bed.status().reason


@meets("S1")
def test_a_point_waits_at_boot_until_its_life_sign_has_changed():
    bed = bed_of({"life_sign": {"register": 40}}, start=False)
    bed.module().faults.is_frozen = True
    bed.world.monitors["W1"].disturb("its unit is dead", bed.world.timeline.now)
    bed.world.start("main")
    bed.run(5)
    assert (bed.state, bed.heard()) == ("BOOTING", [])
    assert "life sign" in bed.status().reason
    bed.module().faults.is_frozen = False
    bed.run(2)
    assert (bed.state, bed.heard()) == ("OPERATIONAL", ["left"])


def test_a_sound_life_sign_is_no_fault_at_boot():
    bed = bed_of({"life_sign": {"register": 40, "within": 0.5}})
    assert (faults(bed), bed.status().machines["PM1"].device_errors) == ([], 0)


def test_only_a_life_sign_changes_the_checksum():
    assert checksum() == "5842285e64f150678a4e5d20d81fbf21eaed0c64db263b01417040b548ab250a"
    assert checksum(watchdog_time="2") == checksum()
    assert checksum(life_sign="{ register = 4 }") != checksum()


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ("life_sign = { within = 1 }", "life_sign: give exactly one of the keys"),
        ("life_sign = { coil = 1, register = 1 }", "life_sign: give exactly one of the keys"),
        ("life_sign = { register = 1, within = 0 }", r"life_sign.within: .*0\.05"),
        ("life_sign = { register = 70000 }", "life_sign.register: .*65535"),
        ("life_sign = 4", "life_sign: .*table"),
        ("watchdog_time = 500", "watchdog_time: .*60"),
    ],
)
def test_a_bad_life_sign_or_watchdog_time_is_refused_by_name(keys, problem):
    with pytest.raises(ConfigError, match=problem):
        parse(text('address = "127.0.0.1"', f"{COILS}\n{keys}"))


def test_check_and_probe_show_the_life_sign(cli, config, state, tmp_path):
    keys = f"{COILS}\nlife_sign = {{ register = 40 }}\nwatchdog_time = 2"
    path = config(file := text(serial(tmp_path / "tty"), keys))
    listing = " ".join(cli("check", path).out.split())
    assert "watchdog time 2 s life sign register 40, changes within 2.5 s" in listing
    with serving(parse(file)):
        code, out, _ = cli("probe", path, "--json")
    reading = json.loads(out)
    before = rows_of(reading)
    assert (code, before["W1/PM1", "life sign"][1]) == (0, "register 40")
    reading["machines"]["W1/PM1"]["life_sign"]["value"] += 1
    assert changes(before, rows_of(reading)) == []
