"""Finds the redundancy PDUs in a stream of bytes. Each begins with its own length."""

from transport.rasta.pdu import MAX_DATAGRAM_BYTES, MIN_DATAGRAM_BYTES


class FramingError(ValueError):
    """Nothing further on this stream can be trusted to begin a PDU."""


class Splitter:
    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        """Return the PDUs that these bytes complete, and keep the rest for the next call."""
        data = self._rest + data
        start = 0
        pdus = []
        while len(data) - start >= 2:
            length = int.from_bytes(data[start : start + 2], "little")
            if not MIN_DATAGRAM_BYTES <= length <= MAX_DATAGRAM_BYTES:
                raise FramingError("what it sends is not RaSTA")
            if len(data) - start < length:
                break
            pdus.append(data[start : start + length])
            start += length
        self._rest = data[start:]
        return pdus
