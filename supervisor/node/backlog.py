"""The events that the maintenance process has yet to fetch. It asks, so no node waits for it."""

import itertools
import secrets
import threading
from collections import deque

from actors.turns import Stroke
from supervisor.node.log_limit import LogEntry
from supervisor.node.requests import Event, Events, Follow

_MAX_BYTES = 16 << 20
_PAGE_EVENTS = 250
_PAGE_BYTES = 256 << 10


class Backlog:
    """Holds events up to a bound. Past it the oldest are dropped, which their numbers show."""

    def __init__(self) -> None:
        self._run = secrets.randbits(62)
        self._events: deque[Event] = deque()
        self._bytes = 0
        self._lock = threading.Lock()
        self._fetched = 0
        """The maintenance process has the events before this number."""
        self.trouble: str | None = None
        """Why events are not being recorded."""

    def add(self, batch: list[LogEntry]) -> None:
        events = [
            Event(number, time, source, note.topic, note.text[:1000], boot, note.mark, note.data)
            for number, time, source, note, boot in batch
        ]
        with self._lock:
            self._events += events
            self._bytes += sum(map(_size, events))
            while self._bytes > _MAX_BYTES:
                dropped = self._events.popleft()
                self._bytes -= _size(dropped)
                if dropped.number >= self._fetched:
                    self.trouble = "the maintenance process does not fetch them in time"

    def page(self, request: Follow) -> Events:
        ours = request.run == self._run
        page = []
        size = 0
        with self._lock:
            self.trouble = request.journal_trouble
            self._fetched = request.read if ours else 0
            events = self._events
            while ours and events and events[0].number < request.recorded:
                self._bytes -= _size(events.popleft())
            unread = itertools.dropwhile(lambda event: ours and event.number < request.read, events)
            for event in itertools.islice(unread, _PAGE_EVENTS):
                page.append(event)
                if (size := size + _size(event)) > _PAGE_BYTES:
                    break
            return Events(self._run, tuple(page), more=bool(page) and page[-1] is not events[-1])


def _size(event: Event) -> int:
    curves = event.mark.curves.values() if isinstance(event.mark, Stroke) else ()
    return 250 + len(event.text) + len(event.data) + sum(map(len, curves))
