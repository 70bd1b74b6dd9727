"""Records this process's link traffic as a pcap file. A link only appends to a queue."""

import fcntl
import ipaddress
import logging
import struct
import threading
import time
from collections import deque
from pathlib import Path
from typing import Any

MAX_FILE_BYTES = 1 << 30

_CAPACITY = 100_000
_RAW_IP = 101
_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, _RAW_IP)

logger = logging.getLogger("pointsman")

_queue: deque[tuple[float, str, Any, Any, bytes]] | None = None


def record(protocol: str, source: Any, target: Any, data: bytes) -> None:
    if (queue := _queue) is not None:
        queue.append((time.time(), protocol, source, target, data))


def record_telegram(source: Any, target: Any, data: bytes) -> None:
    """For a link whose sockets are not ours: as the `tcp` link would have carried it."""
    if _queue is not None:
        ends = (("127.0.0.1", end[1] if end else 1) for end in (source, target))
        record("TCP", next(ends), next(ends), len(data).to_bytes(2, "little") + data)


class Capture:
    """It appends, so that several nodes, and a node's next start, can share one file."""

    def __init__(self, path: Path) -> None:
        global _queue
        self._path = path
        self._file = path.open("a+b", buffering=0)
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX)
            self._file.seek(0)
            if not (start := self._file.read(len(_HEADER))):
                self._file.write(_HEADER)
            elif start != _HEADER:
                raise OSError(0, "it holds something other than a capture of ours", str(path))
            fcntl.flock(self._file, fcntl.LOCK_UN)
        except OSError:
            self._file.close()
            raise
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
            packet = self._packet(protocol, source[:2], target[:2], data)
            stamp = struct.pack("<4I", int(at), int(at % 1 * 1e6), len(packet), len(packet))
            records.append(stamp + packet)
        if records and self._file.write(batch := b"".join(records)) != len(batch):
            raise OSError(0, "the disk is full")
        if self._file.tell() > MAX_FILE_BYTES:
            raise OSError(0, f"it has reached the limit of {MAX_FILE_BYTES >> 30} GiB")

    def _packet(self, protocol: str, source: Any, target: Any, data: bytes) -> bytes:
        """Headers are made up from the addresses, and their checksums left at zero."""
        if protocol == "UDP":
            number, body = 17, struct.pack(">4H", source[1], target[1], 8 + len(data), 0) + data
        else:
            if len(self._sequences) > _CAPACITY:
                self._sequences.clear()
            sent = self._sequences.get((source, target), 1)
            heard = self._sequences.get((target, source), 1)
            self._sequences[source, target] = (sent + len(data)) & 0xFFFFFFFF
            fields = (source[1], target[1], sent, heard, 0x5018, 0xFFFF)
            number, body = 6, struct.pack(">HHIIHH4x", *fields) + data
        hosts = b"".join(ipaddress.ip_address(end[0]).packed for end in (source, target))
        if len(hosts) == 8:
            return struct.pack(">BxH4xBB2x", 0x45, 20 + len(body), 64, number) + hosts + body
        return struct.pack(">B3xHBB", 0x60, len(body), number, 64) + hosts + body
