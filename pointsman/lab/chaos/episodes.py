"""The part of a chaos page that draws the episodes."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from actors.messages import point_of
from pointsman.lab.chaos.chart import LEGEND, Chart, Lane
from pointsman.lab.chaos.outcome import ChaosRun, Round
from pointsman.lab.report_files import escape
from pointsman.lab.testbed.recording import EventTopic, RecordedEvent
from pointsman.lab.testbed.report import plural
from transport.durations import SECOND

MOST_EPISODES = 100
_MOST_POINTS = 4
"""With more points than this, those that were not hit are folded away."""
_MOST_STALLS = 5


class _Episode(NamedTuple):
    """The events of one episode, or of the start of a round before its first episode."""

    round: Round
    events: list[RecordedEvent]
    end: int


def episodes_html(run: ChaosRun) -> str:
    if not (episodes := list(_split(run))):
        return "<p>No episode had begun.</p>"
    keys = "".join(f'<span class="{tone}">{text}</span>' for tone, text in LEGEND.items())
    marks = '<span class="none">▼ a command</span><span class="none">┆ a stall of the host</span>'
    sections = []
    drawn = 0
    values: dict[Lane, str] = {}
    for episode in episodes:
        head = episode.events[0]
        is_last = episode is episodes[-1]
        if (
            head.topic is EventTopic.EPISODE
            and int(head.value) > run.tally.episodes - MOST_EPISODES
        ):
            drawn += 1
            sections.append(_section(run, episode, values, is_last=is_last))
        elif is_last:
            sections.append(_section(run, episode, values, is_last=True))
        values |= {Lane(event.topic, event.target): event.value for event in episode.events}
    if drawn < run.tally.episodes:
        sections.insert(0, f"<p>Only the last {drawn} episodes are drawn.</p>")
    return f'<p class="legend">{keys}{marks}</p>{"".join(sections)}'


def _split(run: ChaosRun) -> Iterator[_Episode]:
    recorded = run.recording.events()
    for each in run.rounds:
        events: list[RecordedEvent] = []
        for event in recorded:
            if each.began <= event.at <= each.ended:
                if event.topic is EventTopic.EPISODE and events:
                    yield _Episode(each, events, event.at)
                    events = []
                events.append(event)
        if events:
            yield _Episode(each, events, each.ended)


def _section(run: ChaosRun, episode: _Episode, before: Mapping[Lane, str], *, is_last: bool) -> str:
    head = episode.events[0]
    violation = run.tally.violation if is_last else None
    title = f"Episode {head.value}" if head.topic is EventTopic.EPISODE else "The start"
    since = f"{(head.at - run.recording.began) / SECOND:.1f} s into the run"
    hit = [name for event in episode.events for name in _targets_first(event)]
    first = list(dict.fromkeys([violation.point, *hit] if violation else hit))
    first = [name for name in first if name in episode.round.points]
    others = [name for name in episode.round.points if name not in first]
    chart = Chart(episode.events, before, episode.end)

    def draw(names: list[str]) -> str:
        return chart.draw((run.station.points[name] for name in names), hit)

    if len(episode.round.points) <= _MOST_POINTS or not first or not others:
        body = draw(first + others)
    else:
        summary = f"<summary>{plural(len(others), 'other point')}</summary>"
        body = f"{draw(first)}<details>{summary}{draw(others)}</details>"
    stalls = [event.value for event in episode.events if event.topic is EventTopic.STALL]
    if stalls:
        more = "; and more" if len(stalls) > _MOST_STALLS else ""
        body += f"<p><small>Here {escape('; '.join(stalls[:_MOST_STALLS]))}{more}.</small></p>"
    opening = '<section class="fail" id="violation">' if violation else '<section class="pass">'
    return f"{opening}<h3>{title}<small>{since}</small></h3>{body}</section>"


def _targets_first(event: RecordedEvent) -> list[str]:
    """Return the points that a fault touched, beginning with the one that it was aimed at."""
    return sorted(event.points, key=lambda name: name not in (event.target, point_of(event.target)))
