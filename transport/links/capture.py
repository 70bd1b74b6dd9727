"""Records this process's link traffic as a pcap file. A link only appends to a queue."""

import ipaddress
import logging
import struct
import threading
import time
from collections import deque
from pathlib import Path
from typing import Any

from transport.links.pcap_file import PcapFile, framed

MAX_FILE_BYTES = 1 << 30

_CAPACITY = 100_000

logger = logging.getLogger("pointsman")

_queue: deque[tuple[float, str, Any, Any, bytes]] | None = None


def record(protocol: str, source: Any, target: Any, data: bytes) -> None:
    """Queue a packet for the capture, if one is running."""
    if (queue := _queue) is not None:
        queue.append((time.time(), protocol, source, target, data))


def record_telegram(source: Any, target: Any, data: bytes) -> None:
    """Record a telegram of a link whose sockets are not ours, as the `tcp` link would send it."""
    if _queue is not None:
        ends = (("127.0.0.1", end[1] if end else 1) for end in (source, target))
        record("TCP", next(ends), next(ends), len(data).to_bytes(2, "little") + data)


class Capture:
    """Writes the recorded packets to a file on a thread, until `close`.

    It appends, so that several nodes, and a node's next start, can share one file.
    """

    def __init__(self, path: Path) -> None:
        global _queue
        self._path = path
        self._file = PcapFile(path)
        self._sequences: dict[tuple[Any, Any], int] = {}
        self._stopping = threading.Event()
        self._queue = _queue = deque(maxlen=_CAPACITY)
        self._thread = threading.Thread(target=self._run, name="capture", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(2)

    def _run(self) -> None:
        global _queue
        try:
            while not self._stopping.wait(0.1):
                self._drain()
            self._drain()
        except OSError as error:
            logger.warning("the capture %s has ended: %s", self._path, error.strerror)
        finally:
            _queue = None
            self._file.close()

    def _drain(self) -> None:
        if len(self._queue) == _CAPACITY:
            logger.warning("the capture %s has a gap: the disk is too slow", self._path)
        records = []
        for _ in range(len(self._queue)):
            at, protocol, source, target, data = self._queue.popleft()
            records.append(framed(at, self._packet(protocol, source[:2], target[:2], data)))
        self._file.append(b"".join(records))
        if self._file.size > MAX_FILE_BYTES:
            raise OSError(0, f"it has reached the limit of {MAX_FILE_BYTES >> 30} GiB")

    def _packet(self, protocol: str, source: Any, target: Any, data: bytes) -> bytes:
        """Return an IP packet. Its headers are made up from the addresses, with no checksums."""
        if protocol == "UDP":
            number = 17
            body = struct.pack(">4H", source[1], target[1], 8 + len(data), 0) + data
        else:
            if len(self._sequences) > _CAPACITY:
                self._sequences.clear()
            sent = self._sequences.get((source, target), 1)
            heard = self._sequences.get((target, source), 1)
            self._sequences[source, target] = (sent + len(data)) & 0xFFFFFFFF
            fields = (source[1], target[1], sent, heard, 0x5018, 0xFFFF)
            number = 6
            body = struct.pack(">HHIIHH4x", *fields) + data
        hosts = b"".join(ipaddress.ip_address(end[0]).packed for end in (source, target))
        if len(hosts) == 8:
            return struct.pack(">BxH4xBB2x", 0x45, 20 + len(body), 64, number) + hosts + body
        return struct.pack(">B3xHBB", 0x60, len(body), number, 64) + hosts + body
