"""Makes the connection for a line. Only a station with an RTU line loads pyserial."""

from actors.drivers.modbus.owner import Connection
from actors.drivers.modbus.signals import Framing, Line
from actors.drivers.modbus.tcp import TcpConnection, TcpFramer


def connection_for(line: Line) -> Connection:
    """Return a closed connection. An address must be numeric, so dialling never waits."""
    if line.framing is Framing.TCP and not isinstance(line.place, str):
        return TcpConnection(line.place, TcpFramer())
    from actors.drivers.modbus.rtu import RtuConnection, RtuFramer
    from actors.drivers.modbus.serial_port import SerialConnection

    framer = RtuFramer()
    if isinstance(line.place, str):
        return RtuConnection(line, SerialConnection(line, framer), framer)
    return RtuConnection(line, TcpConnection(line.place, framer), framer)
