"""A pcap file to which several processes append whole records."""

import contextlib
import fcntl
import logging
import os
import struct
from collections.abc import Iterator
from pathlib import Path

_RAW_IP = 101
_LONGEST = 65535
_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, _LONGEST, _RAW_IP)
_RECORD = struct.Struct("<4I")
_BLOCK = 1 << 17

logger = logging.getLogger("pointsman")


def framed(at: float, packet: bytes) -> bytes:
    return _RECORD.pack(int(at), int(at % 1 * 1e6), len(packet), len(packet)) + packet


class PcapFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = path.open("a+b", buffering=0)
        self.size = len(_HEADER)
        """Up to here, the file is known to hold whole records."""
        try:
            with self._locked():
                start = os.pread(self._file.fileno(), len(_HEADER), 0)
                if not _HEADER.startswith(start):
                    raise OSError(0, "it holds something other than a capture of ours", str(path))
                self._file.write(_HEADER[len(start) :])
        except OSError:
            self._file.close()
            raise

    def append(self, records: bytes) -> None:
        """Append whole records.

        A record that a crash or a full disk has torn is cut off first, since it would hide all
        later ones.
        """
        self._pass_whole_records()  # a long file takes a while, and the others need not wait
        with self._locked():
            self._pass_whole_records()
            if (excess := os.fstat(self._file.fileno()).st_size - self.size) > 0:
                self._cut(excess)
            elif excess:
                raise OSError(0, "something else has shortened it")
            if self._file.write(records) != len(records):
                self._file.truncate(self.size)
                raise OSError(0, "the disk is full")
            self.size += len(records)

    def close(self) -> None:
        self._file.close()

    def _pass_whole_records(self) -> None:
        """Advance `size` over the whole records that other processes have appended."""
        while True:
            block = os.pread(self._file.fileno(), _BLOCK, self.size)
            at = 0
            while at + _RECORD.size <= len(block):
                _, micros, kept, length = _RECORD.unpack_from(block, at)
                is_sound = micros < 1_000_000 and 0 < kept == length <= _BLOCK - _RECORD.size
                if not is_sound or at + _RECORD.size + kept > len(block):
                    break
                at += _RECORD.size + kept
            if not at:
                return
            self.size += at

    def _cut(self, excess: int) -> None:
        """Cut off a torn record.

        If more was appended behind it, keep that in a file beside this.
        """
        text = f"the capture {self._path} ended in a torn record: {excess} bytes were cut off"
        if excess > _RECORD.size + _LONGEST:
            aside = self._path.with_name(f"{self._path.name}.torn")
            with aside.open("wb") as copy:
                for at in range(self.size, self.size + excess, _BLOCK):
                    copy.write(os.pread(self._file.fileno(), _BLOCK, at))
            text += f", and are in {aside}"
        self._file.truncate(self.size)
        logger.warning("%s", text)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        fcntl.flock(self._file, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.flock(self._file, fcntl.LOCK_UN)
