"""A serial port that never blocks."""

import contextlib
import errno
import fcntl
import os
import termios

import serial

from actors.drivers.modbus.owner import Awaited
from actors.drivers.modbus.pdu import Frame
from actors.drivers.modbus.signals import Line
from actors.drivers.modbus.tcp import Framer

_READ_SIZE = 512
_PARITIES = {"none": serial.PARITY_NONE, "even": serial.PARITY_EVEN, "odd": serial.PARITY_ODD}


class SerialConnection:
    def __init__(self, line: Line, framer: Framer) -> None:
        self._line = line
        self._framer = framer
        self._port: serial.Serial | None = None

    def dial(self) -> None:
        """Open the port and lock it, since two masters would take each other's replies."""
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
            is_locked = number in (errno.EWOULDBLOCK, errno.EBUSY)
            text = "another program has the port" if is_locked else os.strerror(number)
            raise OSError(number, text) from None
        except (ValueError, termios.error):
            raise OSError(errno.EINVAL, "the port does not take these settings") from None
        self._port = port
        fcntl.ioctl(self._held(), termios.TIOCEXCL)  # `flock` binds only those who ask for it
        with contextlib.suppress(ValueError, NotImplementedError):  # `check` allows for that
            port.set_low_latency_mode(True)

    def is_open(self) -> bool:
        return self._port is not None

    def send(self, frame: Frame) -> None:
        data = self._framer.encode(frame)
        if os.write(self._held(), data) < len(data):
            raise OSError(errno.ENOBUFS, "the port has stopped sending")

    def receive(self) -> list[Frame]:
        try:
            data = os.read(descriptor := self._held(), _READ_SIZE)
        except BlockingIOError:
            return []
        if not data and not os.isatty(descriptor):  # it was unplugged
            raise OSError(errno.ENXIO, "the port has gone")
        return self._framer.decode(data)

    def descriptor(self) -> Awaited | None:
        port = self._port
        return None if port is None or port.fd is None else Awaited(port.fd, is_writing=False)

    def close(self) -> None:
        port = self._port
        self._port = None
        self._framer.reset()
        if port is not None:
            try:
                fcntl.ioctl(port.fileno(), termios.TIOCNXCL)
                port.reset_output_buffer()
            except (OSError, termios.error):
                pass  # it has gone, and so has what it held
            finally:
                port.close()

    def _held(self) -> int:
        if (awaited := self.descriptor()) is None:
            raise OSError(errno.ENOTCONN, "the port was closed")
        return awaited.descriptor
