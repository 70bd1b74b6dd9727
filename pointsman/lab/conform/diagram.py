"""One scenario as a sequence diagram in SVG, and as a list for a narrow screen.

The page supplies the style.
"""

from pointsman.lab.conform.results import ScenarioResult, ScenarioVerdict, TraceEvent, TraceKind
from pointsman.lab.report_files import escape

_WIDTH = 880
_HEAD = 66
_ROW = 30
_TIME = 66
_INTERLOCKING = 180
_POINT = 520
_FIELD = 790
_LANE = 170
_SILENCE = "what is due has not come"
_DIRECTIONS = {
    TraceKind.SENT: "to point",
    TraceKind.RECEIVED: "from point",
    TraceKind.FIELD: "at track",
}

_NARROWEST_LETTER = 5.0
"""How far a label may be squeezed, in pixels for each character, before it is shortened."""


def diagram(result: ScenarioResult, interlocking: str, point: str) -> str:
    silent = _ends_in_silence(result)
    height = _HEAD + _ROW * len(result.events)
    if silent:
        height += _ROW
    parts = [_lane(_INTERLOCKING, "Interlocking", interlocking, height)]
    parts.append(_lane(_POINT, "Point", point, height))
    if any(event.kind is TraceKind.FIELD for event in result.events):
        parts.append(_lane(_FIELD, "Field", "at the track", height))
    for row, event in enumerate(result.events):
        y = _HEAD + _ROW * row + 8
        style = f"{event.kind} wrong" if event is result.culprit else event.kind
        parts.append(_row(style, event.at, y, _drawing(event, y), event))
    if silent:
        y = height - _ROW + 8
        parts.append(_row("wrong", result.seconds, y, _band(_SILENCE, y)))
    label = escape(f"Sequence diagram of {result.number}")
    return (
        f'<svg viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{label}">'
        f"{''.join(parts)}</svg>"
    )


def event_list(result: ScenarioResult) -> str:
    items = []
    for event in result.events:
        style = f"{event.kind} wrong" if event is result.culprit else event.kind
        items.append(_item(style, event.at, _DIRECTIONS.get(event.kind, ""), event.text))
    if _ends_in_silence(result):
        items.append(_item("wrong", result.seconds, "", _SILENCE))
    return f'<ol class="events">{"".join(items)}</ol>'


def _item(style: str, at: float, direction: str, text: str) -> str:
    return f'<li class="{style}"><small>{at:.3f} s {direction}</small>{escape(text)}</li>'


def _ends_in_silence(result: ScenarioResult) -> bool:
    return result.verdict is ScenarioVerdict.FAIL and result.culprit is None


def _lane(x: int, role: str, name: str, height: int) -> str:
    return (
        f'<g class="lane"><path d="M{x} 42V{height}"/>'
        f'<rect x="{x - _LANE // 2}" y="1" width="{_LANE}" height="41" rx="5"/>'
        f'<text x="{x}" y="18" class="role">{role}</text>'
        f"{_label(name, x, 34, _LANE - 10)}</g>"
    )


def _row(style: str, at: float, y: int, drawing: str, event: TraceEvent | None = None) -> str:
    tip = f"<title>{escape(event.text)}\n{event.data.hex(' ')}</title>" if event else ""
    time = f'<text x="{_TIME}" y="{y + 4}" class="time">{at:.3f} s</text>'
    return f'<g class="{style}">{tip}{time}{drawing}</g>'


def _drawing(event: TraceEvent, y: int) -> str:
    match event.kind:
        case TraceKind.SENT:
            return _arrow(_INTERLOCKING, _POINT, event.text, y)
        case TraceKind.RECEIVED:
            return _arrow(_POINT, _INTERLOCKING, event.text, y)
        case TraceKind.FIELD:
            return _arrow(_FIELD, _POINT, event.text, y)
        case TraceKind.LINK | TraceKind.LOST:
            return _band(event.text, y)


def _arrow(start: int, end: int, text: str, y: int) -> str:
    back = 9 if end < start else -9
    return (
        f'<path d="M{start} {y}H{end + back}" class="shaft"/>'
        f'<path d="M{end} {y}l{back} -4v8z" class="head"/>'
        f"{_label(text, (start + end) // 2, y - 6, abs(end - start) - 16)}"
    )


def _band(text: str, y: int) -> str:
    return (
        f'<rect x="{_INTERLOCKING - 14}" y="{y - 13}" width="{_POINT - _INTERLOCKING + 28}" '
        f'height="20" rx="10"/>'
        f"{_label(text, (_INTERLOCKING + _POINT) // 2, y + 1, _POINT - _INTERLOCKING)}"
    )


def _label(text: str, x: int, y: int, width: int) -> str:
    """Return text that fits the width. It is squeezed, and if need be loses its middle."""
    half = int(width / _NARROWEST_LETTER) // 2
    if len(text) > 2 * half + 1:
        text = f"{text[:half]}…{text[-half:]}"
    squeezed = ""
    if sum(map(_letter_width, text)) > width:
        squeezed = f' textLength="{width}" lengthAdjust="spacingAndGlyphs"'
    return f'<text x="{x}" y="{y}"{squeezed}>{escape(text)}</text>'


def _letter_width(letter: str) -> float:
    """Estimate a letter's width in pixels, since the reader's font is not known."""
    if letter in "MWmw@%" or not letter.isascii():
        return 12.0
    return 8.5 if letter.isupper() else 6.3
