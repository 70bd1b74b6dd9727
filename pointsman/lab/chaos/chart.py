"""Draws faults, states, positions and motors against time, in HTML that fits any width."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from pointsman.lab.report_files import escape
from pointsman.lab.testbed.recording import EventTopic, RecordedEvent
from supervisor.config.model import PointConfig
from transport.durations import MS, SECOND

LEGEND = {
    "operational": "OPERATIONAL",
    "starting": "BOOTING or INITIALISING",
    "fallback": "FALLBACK_MODE",
    "left": "left",
    "right": "right",
    "between": "no end position",
    "wrong": "trailed or contradictory",
    "idle": "off, or nothing is known",
}

_TONES = {
    "OPERATIONAL": "operational",
    "BOOTING": "starting",
    "INITIALISING": "starting",
    "FALLBACK_MODE": "fallback",
    "left": "left",
    "right": "right",
    "no_end_position": "between",
} | dict.fromkeys(("off", "unknown", "UNKNOWN", "NO_OPERATING_VOLTAGE"), "idle")
_STEPS = [step * MS for step in (100, 200, 500, 1000, 2000, 5000, 10_000, 60_000)]


class Lane(NamedTuple):
    topic: EventTopic
    target: str


def _lanes_of(point: PointConfig) -> dict[Lane, str]:
    lanes = {
        Lane(EventTopic.STATE, point.name): "state",
        Lane(EventTopic.POSITION, point.name): "reported",
    }
    for machine in point.machines:
        if machine.drives:
            lanes[Lane(EventTopic.MOTOR, machine.actor)] = f"{machine.name} motor"
        lanes[Lane(EventTopic.DETECTION, machine.actor)] = f"{machine.name} contacts"
    return lanes


class Chart:
    """The chart of one stretch of time. `before` has each lane's value at its beginning."""

    def __init__(
        self, events: Sequence[RecordedEvent], before: Mapping[Lane, str], end: int
    ) -> None:
        self._before = before
        self._start = events[0].at
        self._end = max(end, self._start + MS)
        self._marks = [
            event for event in events if event.topic in (EventTopic.FAULT, EventTopic.STALL)
        ]
        self._events: dict[Lane, list[RecordedEvent]] = defaultdict(list)
        for event in events:
            self._events[Lane(event.topic, event.target)].append(event)

    def draw(self, points: Iterable[PointConfig], hit: Collection[str]) -> str:
        parts = [self._fault(mark) for mark in self._marks if mark.topic is EventTopic.FAULT]
        for point in points:
            remark = " <small>was hit</small>" if point.name in hit else ""
            parts.append(f"<h4>{escape(point.name)}{remark}</h4>")
            for lane, label in _lanes_of(point).items():
                track = f'<div class="track">{"".join(self._bars(lane))}</div>'
                parts.append(f'<div class="row"><span>{escape(label)}</span>{track}</div>')
        parts.append(f'<div class="row"><div class="track">{"".join(self._axis())}</div></div>')
        lines = (
            f'<i class="{mark.topic}" style="left:{self._percent(mark.at):.2f}%"></i>'
            for mark in self._marks
        )
        return f'<div class="chart">{"".join(parts)}<div class="marks">{"".join(lines)}</div></div>'

    def _percent(self, at: int) -> float:
        return 100 * (at - self._start) / (self._end - self._start)

    def _bars(self, lane: Lane) -> Iterator[str]:
        changes = [(self._start, self._before.get(lane, "unknown"))]
        for event in self._events[lane]:
            if event.value != changes[-1][1]:
                changes.append((event.at, event.value))
        ends = [at for at, _ in changes[1:]] + [self._end]
        for (at, value), until in zip(changes, ends, strict=True):
            tone = _TONES.get(value, "wrong")
            text = escape(value.replace("_", " "))
            title = f"{text}, from {(at - self._start) / SECOND:.3f} s"
            width = f"width:{self._percent(until) - self._percent(at):.2f}%"
            shown = "" if tone == "idle" else text
            yield f'<span class="{tone}" style="{width}" title="{title}">{shown}</span>'
        if lane.topic is EventTopic.POSITION:
            for event in self._events[Lane(EventTopic.COMMAND, lane.target)]:
                left = f"left:{self._percent(event.at):.2f}%"
                yield f'<b style="{left}" title="move {event.value}">▼</b>'

    def _axis(self) -> Iterator[str]:
        length = self._end - self._start
        step = next((step for step in _STEPS if length <= 10 * step), length)
        for offset in range(0, length + 1, step):
            left = f"left:{self._percent(self._start + offset):.2f}%"
            yield f'<small style="{left}">{offset / SECOND:g} s</small>'

    def _fault(self, fault: RecordedEvent) -> str:
        """Return the row that names a fault.

        The name stands on the wider side of the fault's line.
        """
        left = self._percent(fault.at)
        style = f"padding-left:{left:.2f}%"
        if left > 50:
            style = f"padding-right:{100 - left:.2f}%;text-align:right"
        text = f"<span>{escape(str(fault))}</span>"
        return f'<div class="row"><div class="fault" style="{style}">{text}</div></div>'
