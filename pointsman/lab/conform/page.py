"""A report as one HTML file, which has no script and fetches nothing."""

from pointsman.lab.conform.diagram import diagram, event_list
from pointsman.lab.conform.response_times import UNSEEN, ResponseTime, TimeVerdict, milliseconds
from pointsman.lab.conform.results import ConformanceReport, ScenarioResult
from pointsman.lab.report_files import escape, facts_html, page_html

_SOURCES = {
    3: "Baseline 3 · Eu.Doc.36 v2.7",
    4: "Baseline 4 · Eu.Doc.93 and 119; the point's own behaviour after public code",
}
_FAULTS = {"automatic": "injected automatically", "assisted": "made by the tester", "none": "none"}


def report_html(report: ConformanceReport) -> str:
    results = report.selected
    point = escape(report.point)
    bar = "".join(f'<span class="{_tone(each)}" title="{each.number}"></span>' for each in results)
    rows = "\n".join(map(_row, results))
    sections = "\n".join(_section(each, report) for each in results if each.events)
    body = f"""<div class="conform">
<p class="kicker">EULYNX SCI-P · {_SOURCES[report.baseline]}</p>
<h1>Conformance report: point {point}</h1>
{_outcome(report)}
<div class="bar">{bar}</div>
{_facts(report)}
<h2>Results</h2>
<table>
<tr><th>Number</th><th>Scenario</th><th>Result</th><th>Finding</th></tr>
{rows}
</table>
{_response_times(report)}
{"<h2>Telegrams and times</h2>" if sections else ""}
{sections}
<footer>Made by Pointsman {escape(report.version)}, which played the interlocking and judged only
telegrams. Times are taken at the interlocking. A scenario that was not run is not passed. This
report is a test record, not a safety certificate.</footer>
</div>"""
    return page_html(f"Conformance report: point {report.point}", body)


def _outcome(report: ConformanceReport) -> str:
    if report.objection is None:
        tone = "pass"
        headline = "No deviation in the scenarios that were run"
    else:
        tone = "fail"
        headline = report.objection
        if not report.failures:
            headline = _sentence(headline)
    lines = [f"Scenarios: {report.tally}."]
    if report.response_times:
        lines.append(f"Response times: {report.time_tally}.")
    if report.selection:
        lines.append(f"This is a part of the test: {report.selection}.")
    tallies = "<br>".join(lines)
    return f'<p class="outcome {tone}"><strong>{escape(headline)}</strong>{tallies}</p>'


def _response_times(report: ConformanceReport) -> str:
    if not report.response_times:
        return ""
    rows = "\n".join(map(_time_row, report.response_times))
    return f"""<h2>Response times</h2>
<table>
<tr><th>Requirement</th><th>Response</th><th>Result</th><th>Time</th></tr>
{rows}
</table>
<p class="note">{UNSEEN}</p>"""


def _time_row(time: ResponseTime) -> str:
    tone = time.outcome if time.outcome in (TimeVerdict.PASS, TimeVerdict.FAIL) else "not-run"
    cells = (
        f"{time.measure.requirement} · limit {milliseconds(time.limit)}",
        f"{time.measure.title} ({time.scenario.replace(' ', '&nbsp;')})",
        f'<span class="badge">{time.outcome}</span>',
        escape(time.finding),
    )
    return f'<tr class="{tone}">{"".join(f"<td>{cell}</td>" for cell in cells)}</tr>'


def _facts(report: ConformanceReport) -> str:
    faults = _FAULTS[report.faults]
    if report.fault_program:
        faults = f"injected by {report.fault_program}"
    facts = {
        "Infrastructure manager": report.manager,
        "Interlocking": report.interlocking,
        "Link": report.link,
        "Time limit (tmax)": f"{report.tmax:g} s",
        "Point machines": "simulated" if report.simulated else "not known to be simulated",
        "Faults in the field": faults,
        "Started": report.started.replace("T", " "),
        "Duration": f"{report.seconds:.1f} s",
    }
    return facts_html(facts)


def _row(result: ScenarioResult) -> str:
    number = f'<a href="#{_anchor(result)}">{result.number}</a>' if result.events else result.number
    cells = (number, escape(result.title), _badge(result), escape(result.reason))
    return f'<tr class="{_tone(result)}">{"".join(f"<td>{cell}</td>" for cell in cells)}</tr>'


def _section(result: ScenarioResult, report: ConformanceReport) -> str:
    return (
        f'<section id="{_anchor(result)}" class="{_tone(result)}">'
        f"<h3><span>{result.number} · {escape(result.title)}</span>{_badge(result)}</h3>"
        f"<p>{escape(result.reason)}</p>"
        f"{diagram(result, report.interlocking, report.point)}{event_list(result)}</section>"
    )


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def _badge(result: ScenarioResult) -> str:
    return f'<span class="badge">{result.verdict}</span>'


def _tone(result: ScenarioResult) -> str:
    return result.verdict.replace(" ", "-")


def _anchor(result: ScenarioResult) -> str:
    return result.number.lower().replace(" ", "-")
