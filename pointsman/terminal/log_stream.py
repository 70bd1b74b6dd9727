"""A stderr that never blocks: a pipe that nobody reads must not delay a restart or the journal.

O_NONBLOCK would not do, since every process that shares the pipe would get it too.
"""

import atexit
import io
import os
import queue
import select
import sys
import threading

_CAPACITY = 10_000
"""Pieces that may wait. A line is one piece, unless it is very long."""
_PIECE_BYTES = select.PIPE_BUF
"""A write of this size is not mixed with another process's."""
_EXIT_PATIENCE = 1.0


class LogStream(io.TextIOBase):
    """A text stream that a thread writes out. What overflows its queue is dropped and counted."""

    def __init__(self, descriptor: int, encoding: str) -> None:
        self._descriptor = descriptor
        self._encoding = encoding
        # This queue needs no lock of ours, which a signal handler or the exit might find taken.
        self._pieces: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._dropped = 0
        self._reported = 0
        self._thread = threading.Thread(target=self._run, name="log stream", daemon=True)
        self._thread.start()

    @property
    def encoding(self) -> str:  # type: ignore[override]  # read-only at run time
        return self._encoding

    @property
    def errors(self) -> str:  # type: ignore[override]
        return "backslashreplace"

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def writable(self) -> bool:
        return True

    def write(self, text: str) -> int:
        data = str.encode(text, self._encoding, self.errors)  # a TypeError for bytes, as usual
        for start in range(0, len(data), _PIECE_BYTES):
            piece = data[start : start + _PIECE_BYTES]
            if self._pieces.qsize() < _CAPACITY:
                self._pieces.put(piece)
            else:
                self._dropped += piece.count(b"\n")
        return len(text)

    def finish(self, patience: float = _EXIT_PATIENCE) -> None:
        """Give the thread `patience` seconds to write what is waiting, and end it."""
        self._pieces.put(None)
        self._thread.join(patience)

    def _run(self) -> None:
        batch = b""
        while (piece := self._pieces.get()) is not None:
            if len(batch) + len(piece) > _PIECE_BYTES:
                self._send(batch)
                batch = b""
            batch += piece
            if self._pieces.empty():
                self._send(batch)
                batch = b""
            if self._pieces.empty() and not batch:  # after the lines that came before the loss
                self._report_loss()
        self._send(batch)
        self._report_loss()

    def _report_loss(self) -> None:
        lost = self._dropped - self._reported
        if lost and self._write(f"pointsman: {lost} lines of the log were lost\n".encode()):
            self._reported += lost

    def _send(self, data: bytes) -> None:
        if not self._write(data):
            self._dropped += data.count(b"\n")

    def _write(self, data: bytes) -> bool:
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:  # another process has set O_NONBLOCK
                select.select([], [self._descriptor], [])
            except OSError:  # a closed pipe or a full disk is no reason to stop
                return False
        return True


def unblock_stderr() -> None:
    """Replace stderr with a `LogStream` until the process ends, unless it is redirected already."""
    real = sys.__stderr__
    if real is not None and sys.stderr is sys.__stderr__:
        stream = LogStream(real.fileno(), real.encoding)
        atexit.register(stream.finish)
        sys.stderr = stream
