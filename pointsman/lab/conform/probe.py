"""The interlocking's end of the link, which records all that passes and decides nothing."""

import threading
from collections.abc import Callable

import zmq

from pointsman.lab.conform.results import TraceEvent, TraceKind
from transport import clock
from transport.durations import SECOND
from transport.link import Link, LinkData, LinkDown, LinkEvent, LinkUp
from transport.sci.codec import Codec
from transport.sci.telegrams import (
    ContentError,
    MsgAbilityToMove,
    MsgPointPosition,
    MsgStartInitialisation,
    Position,
    Telegram,
    TelegramError,
)
from transport.wakeup import Wakeup

MAX_EVENTS = 500
"""The most events in one scenario. A point that sends more loses its link."""


class _Record:
    """The events of one scenario, with times that count from its beginning."""

    def __init__(self) -> None:
        self._began = clock.now()
        self.events: list[TraceEvent] = []
        self.unjudged: list[TraceEvent] = []

    @property
    def now(self) -> float:
        return (clock.now() - self._began) / SECOND

    def add(
        self, kind: TraceKind, text: str, telegram: Telegram | None = None, data: bytes = b""
    ) -> TraceEvent:
        event = TraceEvent(self.now, kind, text, telegram, data)
        self.events.append(event)
        if kind in (TraceKind.RECEIVED, TraceKind.LOST):
            self.unjudged.append(event)
        return event


class RecordingLink:
    """Sends and records telegrams.

    A thread of its own listens, so that times are true while the tester is being asked.
    """

    def __init__(self, link: Link, codec: Codec, *, allows_repeats: bool = True) -> None:
        self._link = link
        self.codec = codec
        self._allows_repeats = allows_repeats
        self._changed = threading.Condition()
        self._record = _Record()
        self._stopping = False
        self._refusal: str | None = None
        self.up = False
        self.position: Position | None = None
        """The position as last reported on this link."""
        self.is_able: bool | None = None
        self.is_detailed = False
        """Whether the degraded position and the ability to move are to be judged too."""
        self._last_report: MsgPointPosition | None = None
        self._wakeup = Wakeup()
        self._thread = threading.Thread(target=self._listen, name="probe", daemon=True)
        self._thread.start()

    @property
    def now(self) -> float:
        return self._record.now

    @property
    def events(self) -> tuple[TraceEvent, ...]:
        with self._changed:
            return tuple(self._record.events)

    @property
    def heard(self) -> list[TraceEvent]:
        """What came from the point and has not been taken."""
        with self._changed:
            return list(self._record.unjudged)

    @property
    def trouble(self) -> str:
        return self._link.diagnosis() or self._refusal or "no answer"

    def begin(self) -> None:
        """Start a new record."""
        with self._changed:
            self._record = _Record()
            self.is_detailed = False

    def take(self, count: int) -> None:
        with self._changed:
            del self._record.unjudged[:count]

    def wait(self, condition: Callable[[], object], until: float) -> bool:
        with self._changed:
            return bool(self._changed.wait_for(condition, max(0.0, until - self.now)))

    def wait_for_event(self, known: int, until: float) -> bool:
        """Wait until the record has more than `known` events, and return True if it has."""
        return self.wait(lambda: len(self._record.events) > known, until)

    def open(self, until: float) -> bool:
        """Try once to open the link. Return True if it came up, though it may have ended again."""
        with self._changed:
            self._record.unjudged = []
            self._refusal = None
            self._link.open()
            self._wakeup.set()
            self.wait(lambda: self.up or self._refusal, until)
            if not self.up:
                self._link.end()
            return self.up or bool(self._record.unjudged)

    def end(self) -> None:
        with self._changed:
            self._link.end()
            if self.up:
                self.note(TraceKind.LINK, "link ended by the interlocking")
            self.up = False
            self.position = None
            self._wakeup.set()

    def send(self, telegram: Telegram) -> TraceEvent:
        return self.send_bytes(self.codec.encode(telegram), str(telegram), telegram)

    def send_bytes(self, data: bytes, text: str, telegram: Telegram | None = None) -> TraceEvent:
        with self._changed:
            event = self._record.add(TraceKind.SENT, text, telegram, data)
            self._link.send(data)
            self._wakeup.set()
            return event

    def note(self, kind: TraceKind, text: str) -> None:
        with self._changed:
            self._record.add(kind, text)

    def close(self) -> None:
        self._stopping = True
        self._wakeup.set()
        self._thread.join()
        self._link.close()
        self._wakeup.close()

    def _listen(self) -> None:
        wakeup = self._wakeup.socket.fileno()
        while not self._stopping:
            with self._changed:
                if (event := self._link.receive()) is not None:
                    self._hear(event)
                    self._changed.notify_all()
                watched = [(wakeup, int(zmq.POLLIN)), *self._link.descriptors()]
                timeout = 0 if self._link.has_event() else -1
            if any(ready == wakeup for ready, _ in zmq.zmq_poll(watched, timeout)):
                self._wakeup.clear()

    def _hear(self, event: LinkEvent) -> None:
        match event:
            case LinkUp():
                self.up = True
                self.note(TraceKind.LINK, "link up")
            case LinkDown(reason):
                self._lose(reason)
            case LinkData() if len(self._record.events) >= MAX_EVENTS:
                self._link.end()
                self._lose(f"more than {MAX_EVENTS} telegrams in one scenario")
            case LinkData(data):
                try:
                    self._take(self.codec.decode(data), data)
                except TelegramError as error:
                    self._record.add(TraceKind.RECEIVED, f"a {error}", None, data)

    def _take(self, telegram: Telegram, data: bytes) -> None:
        text = str(telegram)
        is_detail = False
        is_repeat = False
        match telegram:
            case MsgStartInitialisation():
                self._last_report = None
                self.is_able = None
            case MsgAbilityToMove(is_able):
                is_detail = True
                is_repeat = is_able == self.is_able
                self.is_able = is_able
            case MsgPointPosition(position):
                if not telegram.is_possible:
                    raise ContentError(f"an end position cannot be degraded: {telegram}")
                last = self._last_report
                self._last_report = telegram
                self.position = position
                is_repeat = telegram == last
                is_detail = last is not None and last.position is position and not is_repeat
                telegram = telegram if self.is_detailed else MsgPointPosition(position)
        if is_repeat and not self._allows_repeats:  # Eu.SCI-XX.PDI.130
            self._record.add(TraceKind.RECEIVED, f"{text} again", None, data)
        elif is_detail and not self.is_detailed:
            detail = TraceEvent(self.now, TraceKind.RECEIVED, text, telegram, data)
            self._record.events.append(detail)
        else:
            self._record.add(TraceKind.RECEIVED, text, telegram, data)

    def _lose(self, reason: str) -> None:
        if self.up:
            self.note(TraceKind.LOST, f"link ended: {reason}")
        self.up = False
        self.position = None
        self._refusal = reason
