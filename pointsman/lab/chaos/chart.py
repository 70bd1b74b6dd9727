"""Draws faults, states, positions and motors against time, as SVG."""

from collections.abc import Iterator, Mapping, Sequence

from pointsman.lab.report_files import escape
from pointsman.lab.testbed.recording import Event, Topic
from supervisor.config.model import StationConfig
from transport.durations import MS, SECOND

Lane = tuple[Topic, str]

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
_LEFT, _WIDTH, _ROW, _LETTER = 170, 720, 17, 6.5
_STEPS = [step * MS for step in (100, 200, 500, 1000, 2000, 5000, 10_000, 60_000)]


def lanes_of(station: StationConfig) -> dict[Lane, str]:
    lanes = {}
    for name, point in station.points.items():
        lanes[Topic.STATE, name] = f"{name} state"
        lanes[Topic.POSITION, name] = f"{name} reported position"
        for machine in point.machines:
            if machine.drives:
                lanes[Topic.MOTOR, machine.actor] = f"{machine.actor} motor"
            lanes[Topic.DETECTION, machine.actor] = f"{machine.actor} contacts"
    return lanes


class Chart:
    """One stretch of time. `before` has each lane's value at its beginning."""

    def __init__(self, events: Sequence[Event], before: Mapping[Lane, str], end: int) -> None:
        self._events, self._before = events, before
        self._start, self._end = events[0].at, max(end, events[0].at + MS)

    def draw(self, lanes: Mapping[Lane, str]) -> str:
        faults = [event for event in self._events if event.topic is Topic.FAULT]
        y, parts = _ROW * len(faults) + 4, []
        for lane, label in lanes.items():
            y += 8 * (lane[0] is Topic.STATE)
            parts.append(f'<text class="label" x="{_LEFT - 8}" y="{y + 11}">{escape(label)}</text>')
            parts += self._bars(lane, y)
            y += _ROW
        parts += self._axis(y + 4)
        parts += [self._fault(fault, _ROW * row, y) for row, fault in enumerate(faults)]
        size = f"0 0 {_LEFT + _WIDTH + 20} {y + 24}"
        return f'<svg class="chart" viewBox="{size}" role="img">{"".join(parts)}</svg>'

    def _x(self, at: int) -> float:
        return round(_LEFT + _WIDTH * (at - self._start) / (self._end - self._start), 1)

    def _bars(self, lane: Lane, y: int) -> Iterator[str]:
        changes = [(self._start, self._before.get(lane, "unknown"))]
        for event in self._events:
            if (event.topic, event.target) == lane and event.value != changes[-1][1]:
                changes.append((event.at, event.value))
        ends = [at for at, _ in changes[1:]] + [self._end]
        for (at, value), until in zip(changes, ends, strict=True):
            tone, x = _TONES.get(value, "wrong"), self._x(at)
            width, text = round(max(self._x(until) - x, 0.5), 1), escape(value.replace("_", " "))
            title = f"<title>{text}, from {(at - self._start) / SECOND:.3f} s</title>"
            yield f'<g class="{tone}">{title}<rect x="{x}" y="{y}" width="{width}" height="14"/>'
            if tone != "idle" and width > _LETTER * len(value) + 8:
                yield f'<text x="{x + width / 2:.1f}" y="{y + 11}">{text}</text>'
            yield "</g>"
        for event in self._events:
            if event.topic is Topic.COMMAND and lane == (Topic.POSITION, event.target):
                shape = f"M{self._x(event.at)} {y + 5}l-4 -7h8z"
                yield f'<path class="command" d="{shape}"><title>move {event.value}</title></path>'

    def _axis(self, y: int) -> Iterator[str]:
        length = self._end - self._start
        step = next((step for step in _STEPS if length <= 10 * step), length)
        for offset in range(0, length + 1, step):
            x = self._x(self._start + offset)
            yield f'<path class="tick" d="M{x} {y - 4}v5"/>'
            yield f'<text class="seconds" x="{x}" y="{y + 13}">{offset / SECOND:g} s</text>'

    def _fault(self, fault: Event, y: int, bottom: int) -> str:
        x = self._x(fault.at)
        side, shift = ("end", -5) if x > _LEFT + _WIDTH / 2 else ("start", 5)
        return (
            f'<g class="fault"><path d="M{x} {y + 2}V{bottom}"/>'
            f'<text x="{x + shift:.1f}" y="{y + 12}" style="text-anchor: {side}">'
            f"{escape(fault.value)}: {escape(fault.target)}</text></g>"
        )
