"""Modbus RTU: its frames, and a serial port that never blocks."""

import errno
import os
import termios

import serial
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from actors.drivers.modbus.pdu import Frame
from actors.drivers.modbus.signals import Line

_MAX_BUFFER = 512
_PARITIES = {"none": serial.PARITY_NONE, "even": serial.PARITY_EVEN, "odd": serial.PARITY_ODD}


class RtuFramer:
    def __init__(self, *, is_server: bool = False) -> None:
        self._framer = FramerRTU(DecodePDU(is_server))
        self._buffer = b""

    def encode(self, frame: Frame) -> bytes:
        self._buffer = b""  # whatever is left over would spoil the next frame
        return self._framer.encode(frame.pdu, frame.unit, 0)

    def decode(self, data: bytes) -> list[Frame]:
        """A damaged frame comes without a PDU."""
        self._buffer, frames = (self._buffer + data)[-_MAX_BUFFER:], []
        while self._buffer:
            used, unit, _, pdu = self._framer.decode(self._buffer)
            if not used:
                break
            self._buffer = self._buffer[used:]
            frames.append(Frame(0, unit, pdu))
        return frames

    def reset(self) -> None:
        self._buffer = b""


class SerialConnection:
    def __init__(self, line: Line) -> None:
        self._line, self._framer = line, RtuFramer()
        self._port: serial.Serial | None = None

    def dial(self) -> None:
        """The port is locked, since two masters on one line would take each other's replies."""
        self.close()
        line = self._line
        port = serial.Serial(None, line.baud, stopbits=line.stop_bits, exclusive=True)
        port.port = str(line.place)
        # A pseudo-terminal has no parity, and some kernels refuse to set one.
        if not os.path.realpath(port.port).startswith("/dev/pts/"):
            port.parity = _PARITIES[line.parity]
        try:
            port.open()
        except serial.SerialException as error:
            number = error.errno or errno.ENOTTY
            is_locked = number == errno.EWOULDBLOCK
            text = "another program has the port" if is_locked else os.strerror(number)
            raise OSError(number, text) from None
        except (ValueError, termios.error):
            raise OSError(errno.EINVAL, "the port does not take these settings") from None
        self._port = port

    def is_open(self) -> bool:
        return self._port is not None

    def send(self, frame: Frame) -> None:
        data = self._framer.encode(frame)
        if os.write(self._held(), data) < len(data):
            raise OSError(errno.ENOBUFS, "the port has stopped sending")

    def receive(self) -> list[Frame]:
        try:
            data = os.read(descriptor := self._held(), _MAX_BUFFER)
        except BlockingIOError:
            return []
        if not data and not os.isatty(descriptor):  # it was unplugged
            raise OSError(errno.ENXIO, "the port has gone")
        return self._framer.decode(data)

    def descriptor(self) -> tuple[int, bool] | None:
        port = self._port
        return None if port is None or port.fd is None else (port.fd, False)

    def close(self) -> None:
        port, self._port = self._port, None
        self._framer.reset()
        if port is not None:
            try:
                port.reset_output_buffer()
            except (termios.error, serial.SerialException):
                pass  # it has gone, and so has what it held
            finally:
                port.close()

    def _held(self) -> int:
        if (descriptor := self.descriptor()) is None:
            raise OSError(errno.ENOTCONN, "the port was closed")
        return descriptor[0]
