"""Modbus RTU: its frames, and the test for an echo.

The silence that ends a frame cannot be seen through an adapter or a gateway. So a frame is found
by its length and its checksum, and whatever comes before it is noise.

A two-wire adapter may echo each request. An echo is plain to see, except where the reply would be
the same bytes, as with functions 5 and 6. There the first copy is the reply only if the line is
known not to echo, which any read shows. Until then, the write still goes out at once, and its
first copy is held back. If no second copy follows, one read, the *echo test*, settles it.
"""

from collections import deque
from enum import Enum, auto

import anycrc

from actors.drivers.interface import DriverError
from actors.drivers.modbus.owner import Awaited, Connection
from actors.drivers.modbus.pdu import (
    READS,
    Frame,
    Function,
    Request,
    decode_answer,
    decode_request,
    encode_request,
    reply_size,
)
from actors.drivers.modbus.signals import Line
from transport import clock
from transport.durations import MS

_MAX_BUFFER = 512
_CRC = anycrc.Model("CRC16-MODBUS")
_EXCEPTION = 0x80
_FUNCTIONS = frozenset(Function)
_READ_BY = {
    Function.WRITE_COIL: Function.READ_COILS,
    Function.WRITE_REGISTER: Function.READ_REGISTERS,
}
_SHORTEST_FRAME = 4
_EXCEPTION_FRAME = 5
_PLAIN_FRAME = 8
"""A unit, a function, two words and the checksum."""
_SECOND_COPY_WAIT = 30 * MS


def frame_bytes(frame: Frame) -> bytes:
    """Return the frame as it goes on the line."""
    body = bytes([frame.unit]) + frame.pdu
    checksum: int = _CRC.calc(body)
    return body + checksum.to_bytes(2, "little")


def _frame_of(data: bytes) -> Frame:
    return Frame(0, data[0], data[1:-2])


def _starts_with_frame(data: bytes, size: int) -> bool:
    return _SHORTEST_FRAME <= size <= len(data) and _CRC.calc(data[:size]) == 0


def _reply_length(data: bytes) -> int:
    """Return the length of the reply that these bytes would begin, or 0 if they tell of none."""
    if len(data) < _SHORTEST_FRAME or data[1] & ~_EXCEPTION not in _FUNCTIONS:
        return 0
    if data[1] & _EXCEPTION:
        return _EXCEPTION_FRAME
    return _EXCEPTION_FRAME + data[2] if data[1] in READS else _PLAIN_FRAME


def _request_length(data: bytes) -> int:
    """Return the length of the request that these bytes begin, or 0 if that is not clear yet.

    A request with a function that we do not know is taken to end where the bytes end.
    """
    if len(data) < _PLAIN_FRAME - 1 and data[1] in _FUNCTIONS:
        return 0
    if data[1] in (Function.WRITE_COILS, Function.WRITE_REGISTERS):
        return _PLAIN_FRAME + 1 + data[6]
    return _PLAIN_FRAME if data[1] in _FUNCTIONS else len(data)


def _answers(asked: Frame, pdu: bytes) -> bool:
    if (request := decode_request(asked.pdu)) is None:
        return False
    try:
        decode_answer(request, pdu)
    except DriverError:
        return False
    return True


class RtuServerFramer:
    """The frames of a simulated unit, which ignores a damaged request."""

    def __init__(self) -> None:
        self._buffer = b""

    def encode(self, frame: Frame) -> bytes:
        return frame_bytes(frame)

    def decode(self, data: bytes) -> list[Frame]:
        rest = self._buffer + data
        self._buffer = rest[-_MAX_BUFFER:]
        frames = []
        while len(rest) >= _SHORTEST_FRAME:
            if _starts_with_frame(rest, size := _request_length(rest)):
                frames.append(_frame_of(rest[:size]))
                rest = self._buffer = rest[size:]
            else:
                rest = rest[1:]
        return frames

    def reset(self) -> None:
        self._buffer = b""


class _Echo(Enum):
    UNKNOWN = auto()
    ABSENT = auto()
    PRESENT = auto()
    """This holds until the connection ends, since one echo may be lost."""


class RtuFramer:
    """The master's frames. It passes on no noise, and no echo."""

    def __init__(self) -> None:
        self.held: Frame | None = None
        """A copy of the last request, which may be its echo or its reply."""
        self._buffer = b""
        self._echo = _Echo.UNKNOWN
        self._unechoed: deque[bytes] = deque(maxlen=16)
        self._asked: Frame | None = None
        self._reply_starts: dict[bytes, int] = {}
        """How a reply to the last request can begin, and how long it then is."""
        self._may_have_echoed = False
        self._tests: dict[int, int] = {}
        """For each unit with an unanswered echo test, the test's function."""

    def encode(self, frame: Frame) -> bytes:
        data = frame_bytes(frame)
        if frame is not self._asked:  # an echo test has been prepared already
            self.held = None
        self._buffer = b""  # whatever is left over would spoil the next frame
        self._asked = frame
        self._may_have_echoed = False
        if self._echo is _Echo.ABSENT:
            self._unechoed.clear()
        if self._echo is not _Echo.ABSENT or not _answers(frame, frame.pdu):
            self._unechoed.append(data)
        self._reply_starts = {bytes([frame.unit, frame.pdu[0] | _EXCEPTION]): _EXCEPTION_FRAME}
        if (request := decode_request(frame.pdu)) is not None:
            size = reply_size(request)
            start = data[:2] if request.is_write else data[:2] + bytes([(size - 2) % 256])
            self._reply_starts[start] = size + 3
        return data

    def decode(self, data: bytes) -> list[Frame]:
        """Return the replies that these bytes complete. A damaged one comes without a PDU."""
        self._buffer = self._buffer[-_MAX_BUFFER:] + data
        frames: list[Frame] = []
        start = 0
        is_damaged = False
        while rest := self._buffer[start:]:
            if echo := next((each for each in self._unechoed if rest.startswith(each)), None):
                self._take_echo(self._cut(start, len(echo)))
            elif self._is_incomplete(rest):
                return frames
            elif _starts_with_frame(rest, size := _reply_length(rest)):
                frames += self._take_reply(_frame_of(self._cut(start, size)))
            else:
                is_damaged = is_damaged or rest.startswith(tuple(self._reply_starts))
                start += 1
                continue
            start = 0
            is_damaged = False
        if is_damaged:
            self._cut(start, 0)
            frames.append(Frame(0, 0, b""))
        return frames

    def echo_test(self) -> Frame | None:
        """Return the read to send for the held copy, or None if there is no need or one is out."""
        held = self.held
        if held is None or held.unit in self._tests:
            return None
        request = decode_request(held.pdu)
        assert request is not None
        function = _READ_BY.get(request.function, request.function)
        self._tests[held.unit] = function
        self._asked = Frame(0, held.unit, encode_request(Request(function, request.address, 1)))
        return self._asked

    def reset(self) -> None:
        """Forget the line, whose adapter may be another now. A test's answer may yet come."""
        self.held = None
        self._buffer = b""
        self._echo = _Echo.UNKNOWN
        self._unechoed.clear()
        self._asked = None
        self._reply_starts = {}

    def _is_incomplete(self, data: bytes) -> bool:
        """Return True if these bytes begin an awaited echo or reply, whose data is no frame."""
        if self._echo is not _Echo.ABSENT and any(e.startswith(data) for e in self._unechoed):
            return True
        return any(
            len(data) < size and start.startswith(data[: len(start)])
            for start, size in self._reply_starts.items()
        )

    def _cut(self, start: int, size: int) -> bytes:
        """Take a frame out of the buffer, and drop the noise before it."""
        noise = self._buffer[:start]
        if any(each[:3] in noise or each[-3:] in noise for each in self._unechoed):
            self._may_have_echoed = True
        data = self._buffer[start : start + size]
        self._buffer = self._buffer[start + size :]
        return data

    def _take_echo(self, data: bytes) -> None:
        while self._unechoed.popleft() != data:
            pass
        frame = _frame_of(data)
        if not _answers(frame, frame.pdu):
            self._echo = _Echo.PRESENT
            self.held = None
        elif self._echo is _Echo.UNKNOWN:
            self.held = frame
            self._may_have_echoed = True

    def _take_reply(self, frame: Frame) -> list[Frame]:
        frames = []
        asked = self._asked
        is_awaited = asked is not None and asked.unit == frame.unit and _answers(asked, frame.pdu)
        if is_awaited and self._echo is _Echo.UNKNOWN and not self._may_have_echoed:
            self._echo = _Echo.ABSENT
            if self.held is not None:
                frames.append(self.held)
        if self.held is not None and self.held.unit == frame.unit:
            self.held = None
        function = frame.pdu[0] & ~_EXCEPTION
        # A unit answers in order, so after the answer to any read, no test is still to be answered.
        if function not in READS or self._tests.pop(frame.unit, None) != function:
            frames.append(frame)
        return frames


class RtuConnection:
    """A serial port or a gateway, which sends the echo test when its framer needs one."""

    def __init__(self, line: Line, connection: Connection, framer: RtuFramer) -> None:
        self._connection = connection
        self._framer = framer
        self._wait = _SECOND_COPY_WAIT + _PLAIN_FRAME * line.character_time
        self._test_at: int | None = None

    def dial(self) -> None:
        self._test_at = None
        self._connection.dial()

    def is_open(self) -> bool:
        return self._connection.is_open()

    def send(self, frame: Frame) -> None:
        self._test_at = None
        self._connection.send(frame)

    def receive(self) -> list[Frame]:
        was_held = self._framer.held is not None
        frames = self._connection.receive()
        if self._framer.held is None:
            self._test_at = None
        elif not was_held:
            self._test_at = clock.now() + self._wait
        elif self._test_at is not None and clock.now() >= self._test_at:
            self._test_at = None
            if (test := self._framer.echo_test()) is not None:
                self._connection.send(test)
        return frames

    def descriptor(self) -> Awaited | None:
        """Wait to write while a test is to be sent, so that `receive` is called in time."""
        found = self._connection.descriptor()
        if found is None or self._test_at is None:
            return found
        return Awaited(found.descriptor, is_writing=True)

    def close(self) -> None:
        self._test_at = None
        self._connection.close()
