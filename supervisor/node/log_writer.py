"""Writes the log on its own thread: a slow terminal or a full disk must never delay a telegram."""

import itertools
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable

from actors.core import Note, Topic
from supervisor.node.log_limit import Damper, LogEntry

_CAPACITY = 50_000
_PERIOD = 0.05
_RUSH = 100
"""After more notes than this in a period, the actors need the processor more than the log does."""
_MAX_SKIPPED = 4
MAX_DELAY = (_MAX_SKIPPED + 1) * _PERIOD
"""Seconds from a note until the listeners hear of it."""

_SLICE = 0.0003
_PAUSE = 0.003
"""While the node is busy, each slice of writing is followed by this pause."""
_RUSH_LASTS = 2
"""Seconds for which the lines of a rush wait, as long as the node stays loaded."""

_JOURNAL_ONLY = (Topic.MOTOR, Topic.CHANGE)
_CLOCK_STEP = 0.1
"""The clock counts as set once it has jumped by this many seconds."""
CLOCK_SET = "the clock was set "

logger = logging.getLogger("pointsman")


class ClockWatch:
    """Notices that the time of day has been set, by comparing it with a clock that nobody sets."""

    def __init__(self) -> None:
        self._offset: float | None = None

    def look(self) -> Note | None:
        before = time.monotonic()
        offset = time.time() - before
        if time.monotonic() - before > _CLOCK_STEP / 10:  # paused between the two readings
            return None
        step = 0 if self._offset is None else offset - self._offset
        self._offset = offset
        if abs(step) < _CLOCK_STEP:
            return None
        direction = "back" if step < 0 else "forward"
        return Note(Topic.STATE, f"{CLOCK_SET}{direction} by {abs(step):.1f} s")


class LogWriter:
    def __init__(self) -> None:
        self._clock = ClockWatch()
        self.is_node_busy: Callable[[], bool] = lambda: False
        self.is_node_loaded: Callable[[], bool] = lambda: False
        self._unwritten: deque[LogEntry] = deque()
        self.listeners: list[Callable[[list[LogEntry]], None]] = []
        """They hear before the log is written, which may block."""
        self._entries: deque[tuple[float, str, Note, int]] = deque()
        self._numbers = itertools.count()
        self._dropped = self._reported = 0
        self._damper = Damper()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="log_writer", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def note(self, source: str, note: Note, boot: int = 0) -> None:
        """Queue a note, from any thread. It never blocks."""
        if len(self._entries) < _CAPACITY:
            self._entries.append((time.time(), source, note, boot))
        else:
            self._dropped += 1

    @property
    def is_behind(self) -> bool:
        return len(self._entries) > _RUSH

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join(1)

    def _run(self) -> None:
        waiting = skipped = 0
        due = time.monotonic() + _PERIOD
        while not self._stopping.wait(due - time.monotonic()):
            due = time.monotonic() + _PERIOD
            is_rush = len(self._entries) - waiting > _RUSH and skipped < _MAX_SKIPPED
            if is_rush:
                waiting = len(self._entries)
                skipped += 1
            else:
                waiting = skipped = 0
                if (step := self._clock.look()) is not None:
                    self.note("log", step)
                self._tell_listeners()
                if not self._waits_for_rush():
                    self._log(until=due)
        self._tell_listeners()
        self._log(until=math.inf)
        for entry in self._damper.summaries(math.inf):
            _write(entry)

    def _waits_for_rush(self) -> bool:
        """Whether the lines may wait. A fault does not, since a crash may follow it."""
        unwritten = self._unwritten
        if not (_RUSH < len(unwritten) < _CAPACITY and self.is_node_loaded()):
            return False
        if any(each.note.topic is Topic.FAULT for each in unwritten):
            return False
        return 0 <= time.time() - unwritten[0].time < _RUSH_LASTS

    def _tell_listeners(self) -> None:
        batch = [
            LogEntry(next(self._numbers), *self._entries.popleft())
            for _ in range(len(self._entries))
        ]
        if lost := self._dropped - self._reported:
            self._reported += lost
            self._numbers = itertools.count(next(self._numbers) + lost)  # a gap, for the journal
            self.note("log", Note(Topic.FAULT, f"{lost} events were lost: the log is not read"))
        for listener in self.listeners:
            listener(batch)
        self._unwritten += [
            entry for entry in batch if entry.note.text and entry.note.topic not in _JOURNAL_ONLY
        ]

    def _log(self, until: float) -> None:
        """Write the waiting lines, with pauses that leave the interpreter to a busy node."""
        unwritten = self._unwritten
        pause_at = time.monotonic() + _SLICE
        for entry in self._damper.summaries(unwritten[0].time if unwritten else time.time()):
            _write(entry)
        while unwritten:
            if self._damper.admits(entry := unwritten.popleft()):
                _write(entry)
            if (now := time.monotonic()) >= pause_at and len(unwritten) < _CAPACITY:
                if now >= until:
                    return
                if self.is_node_busy():
                    self._stopping.wait(_PAUSE)
                pause_at = time.monotonic() + _SLICE


def _write(entry: LogEntry) -> None:
    level = logging.WARNING if entry.note.topic is Topic.FAULT else logging.INFO
    if logger.isEnabledFor(level):
        text = " ".join(entry.note.text.splitlines())
        record = logger.makeRecord(logger.name, level, "", 0, "%s: %s", (entry.source, text), None)
        record.created = entry.time
        record.msecs = entry.time % 1 * 1000
        logger.handle(record)
