"""A chaos run as one HTML file, which has no script and fetches nothing."""

from collections.abc import Iterator
from importlib.metadata import version

from pointsman.lab.chaos.chart import LEGEND, Chart, Lane, lanes_of
from pointsman.lab.chaos.run import Run
from pointsman.lab.report_files import escape, facts_html, page_html
from pointsman.lab.testbed.recording import Event, Topic
from pointsman.lab.testbed.report import RULES, findings, summary, used_allowances
from transport.durations import MS, SECOND

MOST_EPISODES = 100


def report_html(run: Run) -> str:
    rows = "".join(
        f"<tr><td>{escape(kind)}</td><td>{escape(hit)}</td><td>{count}</td><td>{shown}</td></tr>"
        for kind, count, shown, hit in findings(run.tally)
    )
    keys = "".join(f'<span class="{tone}">{text}</span>' for tone, text in LEGEND.items())
    facts = {
        "Points": ", ".join(run.station.points),
        "Nodes": ", ".join(run.station.nodes),
        "Limit for the safe state": f"{run.limit // MS} ms",
        "Started": run.started.replace("T", " "),
        "Duration": f"{run.seconds:.1f} s",
    }
    body = f"""<p class="kicker">Real node processes · simulated point machines</p>
<h1>Chaos report</h1>
{_outcome(run)}
{facts_html(facts)}
<h2>Safety rules</h2>
<table class="rules">{"".join(_rules(run))}</table>
<h2>Faults</h2>
<table><tr><th>Fault</th><th>Who was hit</th><th>Count</th><th>What was shown</th></tr>{rows}
</table>
<h2>Allowances</h2>
{_allowances(run)}
<h2>Episodes</h2>
<p class="legend">{keys}<span class="none">▼ a command</span></p>
{"".join(_episodes(run))}
<footer>Made by Pointsman {escape(version("pointsman"))}. Motors and contacts are the simulated
field's own, and positions are as the interlocking had them. The nodes were asked for their states
every 25 ms. This report is a test record, not a safety certificate.</footer>"""
    return page_html(f"Chaos report: seed {run.seed}", body)


def _outcome(run: Run) -> str:
    tone, headline, detail = "pass", "No safety rule was violated", ""
    if (violation := run.tally.violation) is not None:
        headline, *steps = map(escape, str(violation).split("\n"))
        tone, detail = "fail", "<pre>{}</pre>".format("\n".join(steps))
    elif run.shortfall is not None:
        tone, headline = "fail", f"The run is incomplete: {run.shortfall}"
    done = summary(run.tally, run.seed)
    return f'<p class="outcome {tone}"><strong>{headline}</strong>{done}</p>{detail}'


def _rules(run: Run) -> Iterator[str]:
    violation = run.tally.violation
    for rule, text in RULES.items():
        tone, verdict = "pass", "held"
        if violation is not None:
            is_it = violation.rule == rule
            tone, verdict = ("fail", "violated") if is_it else ("not-run", "run ended")
        badge = f'<span class="badge">{verdict}</span>'
        yield f'<tr class="{tone}"><td>{rule}</td><td>{text}</td><td>{badge}</td></tr>'


def _allowances(run: Run) -> str:
    rows = "".join(
        f"<tr><td>{name}</td><td>{count}</td><td>{most}</td></tr>"
        for name, count, most in used_allowances(run.tally)
    )
    if not rows:
        return "<p>No allowance was needed.</p>"
    return f"<table><tr><th>Allowance</th><th>Used</th><th>At most</th></tr>{rows}</table>"


def _episodes(run: Run) -> Iterator[str]:
    episodes: list[list[Event]] = []
    for event in run.recording.events():
        if event.topic is Topic.EPISODE or not episodes:
            episodes.append([])
        episodes[-1].append(event)
    ends = [each[0].at for each in episodes[1:]] + [run.recording.began + int(run.seconds * SECOND)]
    first = len(episodes) - MOST_EPISODES
    if first > 1:
        yield f"<p>Only the last {MOST_EPISODES} episodes are drawn.</p>"
    lanes = lanes_of(run.station)
    values: dict[Lane, str] = {}
    for index, (events, end) in enumerate(zip(episodes, ends, strict=False)):
        is_last, head = index == len(episodes) - 1, events[0]
        if is_last or (index >= first and head.topic is Topic.EPISODE):
            title = f"Episode {head.value}" if head.topic is Topic.EPISODE else "The start"
            tone = "fail" if is_last and run.tally.violation else "pass"
            since = f"{(head.at - run.recording.began) / SECOND:.1f} s into the run"
            chart = Chart(events, values, end).draw(lanes)
            yield f'<section class="{tone}"><h3>{title}<small>{since}</small></h3>{chart}</section>'
        values |= {(event.topic, event.target): event.value for event in events}
