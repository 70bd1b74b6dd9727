"""One scenario as a sequence diagram in SVG. The page supplies the style."""

from pointsman.lab.conform.results import Event, Kind, Result, Verdict
from pointsman.lab.report_files import escape

_WIDTH, _HEAD, _ROW = 880, 66, 30
_TIME, _INTERLOCKING, _POINT, _FIELD = 66, 180, 520, 790
_LABEL_CHARACTERS = 50


def diagram(result: Result, interlocking: str, point: str) -> str:
    silent = result.verdict is Verdict.FAIL and result.culprit is None
    height = _HEAD + _ROW * (len(result.events) + silent)
    parts = [_lane(_INTERLOCKING, "Interlocking", interlocking, height)]
    parts.append(_lane(_POINT, "Point", point, height))
    if any(event.kind is Kind.FIELD for event in result.events):
        parts.append(_lane(_FIELD, "Field", "at the track", height))
    for row, event in enumerate(result.events):
        y = _HEAD + _ROW * row + 8
        style = f"{event.kind} wrong" if event is result.culprit else event.kind
        parts.append(_row(style, event.at, y, _drawing(event, y), event))
    if silent:
        y = height - _ROW + 8
        parts.append(_row("wrong", result.seconds, y, _band("what is due has not come", y)))
    label = escape(f"Sequence diagram of {result.number}")
    return (
        f'<svg viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{label}">'
        f"{''.join(parts)}</svg>"
    )


def _lane(x: int, role: str, name: str, height: int) -> str:
    return (
        f'<g class="lane"><path d="M{x} 42V{height}"/>'
        f'<rect x="{x - 85}" y="1" width="170" height="41" rx="5"/>'
        f'<text x="{x}" y="18" class="role">{role}</text>'
        f'<text x="{x}" y="34">{escape(name)}</text></g>'
    )


def _row(style: str, at: float, y: int, drawing: str, event: Event | None = None) -> str:
    tip = f"<title>{escape(event.text)}\n{event.data.hex(' ')}</title>" if event else ""
    time = f'<text x="{_TIME}" y="{y + 4}" class="time">{at:.3f} s</text>'
    return f'<g class="{style}">{tip}{time}{drawing}</g>'


def _drawing(event: Event, y: int) -> str:
    match event.kind:
        case Kind.SENT:
            return _arrow(_INTERLOCKING, _POINT, event.text, y)
        case Kind.RECEIVED:
            return _arrow(_POINT, _INTERLOCKING, event.text, y)
        case Kind.FIELD:
            return _arrow(_FIELD, _POINT, event.text, y)
        case Kind.LINK | Kind.LOST:
            return _band(event.text, y)


def _arrow(start: int, end: int, text: str, y: int) -> str:
    back = 9 if end < start else -9
    return (
        f'<path d="M{start} {y}H{end + back}" class="shaft"/>'
        f'<path d="M{end} {y}l{back} -4v8z" class="head"/>'
        f'<text x="{(start + end) // 2}" y="{y - 6}">{_label(text)}</text>'
    )


def _band(text: str, y: int) -> str:
    return (
        f'<rect x="{_INTERLOCKING - 14}" y="{y - 13}" width="{_POINT - _INTERLOCKING + 28}" '
        f'height="20" rx="10"/>'
        f'<text x="{(_INTERLOCKING + _POINT) // 2}" y="{y + 1}">{_label(text)}</text>'
    )


def _label(text: str) -> str:
    fits = len(text) <= _LABEL_CHARACTERS
    return escape(text if fits else text[: _LABEL_CHARACTERS - 1] + "…")
