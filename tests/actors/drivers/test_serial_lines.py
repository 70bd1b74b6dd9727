"""Serial lines as they are: noise, echoes, slow adapters, and gateways that hide a dead unit."""

import contextlib
import fcntl
import os
import select
import socket
import struct
import termios
import tty

import pytest
import serial as pyserial
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from actors.drivers.modbus.connections import connection_for
from actors.drivers.modbus.pdu import Frame, Function, WriteCoils, encode_request
from actors.drivers.modbus.rtu import RtuFramer, RtuServerFramer, frame_bytes
from supervisor.config.loading import parse
from tests.actors.drivers.test_real_lines import COILS, in_background, serial, text, throws
from tests.live import PATIENCE, free_port
from tests.modules import serving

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
        framer.encode(READ._replace(unit=unit))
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
    number, is_writing = connection.descriptor()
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
    while connection.descriptor()[1]:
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
