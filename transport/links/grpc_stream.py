"""What the two ends of the `grpc` link share. One stream of `/sci.Rasta/Stream` is one link."""

import queue
import threading
from collections import deque
from collections.abc import Iterable, Iterator

from transport.link import Link, LinkData, LinkDown, LinkEvent, LinkUp, PollItem
from transport.links import capture
from transport.threads import READABLE
from transport.wakeup import Wakeup

SERVICE = "sci.Rasta"
METHOD = "Stream"
ID_KEY = "rasta-id"
KEEP_ALIVE_SECONDS = 1
KEEP_ALIVE_PATIENCE = 3
OPTIONS = (("grpc.max_receive_message_length", 4096), ("grpc.enable_http_proxy", 0))

_MAX_QUEUED = 1000


def pack(telegram: bytes) -> bytes:
    """Return a telegram as a protobuf SciPacket: field 1, a length below 16,384, and the bytes."""
    size = len(telegram)
    return b"\x0a" + bytes([size] if size < 128 else [size & 127 | 128, size >> 7]) + telegram


def unpack(packet: bytes) -> bytes | None:
    """Return the telegram in a SciPacket, or None if the bytes are anything else."""
    for telegram in (packet[2:], packet[3:]):
        if pack(telegram) == packet:
            return telegram
    return None if packet else b""


class Stream:
    def __init__(self, *, own: object, peer: object) -> None:
        """Begin a stream. The two addresses are only for the capture."""
        self.own = own
        self.peer = peer
        self.is_announced = False
        self.outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self.ended = threading.Event()

    def packets(self) -> Iterator[bytes]:
        return map(pack, iter(self.outbox.get, None))

    def end(self) -> None:
        """End the stream. What was sent before still goes out."""
        self.outbox.put(None)
        self.ended.set()


class GrpcEnd(Link):
    """One end of the link. gRPC's threads do all that may block, and pass events on in queues."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._wakeup = Wakeup()
        self._events: deque[LinkEvent] = deque()
        self._stream: Stream | None = None
        self._is_wanted = False
        self._closed = False
        self._trouble: str | None = None

    def open(self) -> None:
        with self._changed:
            self.end()
            self._is_wanted = not self._closed
            self._changed.notify_all()

    def end(self) -> None:
        with self._changed:
            stream = self._stream
            self._stream = None
            self._is_wanted = False
            self._events.clear()
            if stream is not None:
                stream.end()

    def refuse(self) -> None:
        self.end()

    def close(self) -> None:
        with self._changed:
            self.end()
            self._closed = True
            self._wakeup.close()
            self._changed.notify_all()

    def send(self, data: bytes) -> None:
        with self._changed:
            if (stream := self._stream) is None:
                return
            if stream.outbox.qsize() >= _MAX_QUEUED:
                self._lose(stream, "the peer has stopped reading")
                return
            stream.outbox.put(data)
            capture.record_telegram(stream.own, stream.peer, data)

    def receive(self) -> LinkEvent | None:
        with self._changed:
            self._wakeup.clear()
            return self._events.popleft() if self._events else None

    def has_event(self) -> bool:
        return bool(self._events)

    def descriptors(self) -> list[PollItem]:
        with self._changed:
            return [] if self._closed else [PollItem(self._wakeup.socket.fileno(), READABLE)]

    def diagnosis(self) -> str | None:
        return self._trouble

    def _read(self, stream: Stream, packets: Iterable[bytes], peer: str) -> None:
        for packet in packets:
            with self._changed:
                if stream is not self._stream:
                    continue
                if (telegram := unpack(packet)) is None:
                    self._lose(stream, "the peer has sent something other than a SciPacket")
                elif len(self._events) >= _MAX_QUEUED:
                    self._lose(stream, "telegrams come faster than they can be read")
                else:
                    self._announce(stream, peer)
                    self._queue_event(LinkData(telegram))
                    capture.record_telegram(stream.peer, stream.own, telegram)
        self._lose(stream, "closed by the peer")

    def _announce(self, stream: Stream, peer: str) -> None:
        if not stream.is_announced:
            stream.is_announced = True
            self._trouble = None
            self._queue_event(LinkUp(peer))

    def _lose(self, stream: Stream, why: str) -> None:
        """End a stream that has failed. Only one that was up gives a `LinkDown`."""
        with self._changed:
            stream.end()
            if stream is self._stream:
                self._stream = None
                if stream.is_announced:
                    self._is_wanted = False
                    self._queue_event(LinkDown(why))

    def _queue_event(self, event: LinkEvent) -> None:
        self._events.append(event)
        self._wakeup.set()
