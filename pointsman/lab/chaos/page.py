"""A chaos run as one HTML file, which has no script and fetches nothing."""

from collections.abc import Iterable, Sequence

from pointsman.lab.chaos.episodes import episodes_html
from pointsman.lab.chaos.outcome import ChaosRun, Coverage
from pointsman.lab.chaos.report import cause_lines, coverage_lines, facts, stall_lines
from pointsman.lab.chaos.rounds import MAX_MACHINES
from pointsman.lab.report_files import escape, facts_html, page_html
from pointsman.lab.testbed.allowances import CAUSES, Allowance
from pointsman.lab.testbed.report import (
    RULES,
    RuleVerdict,
    findings,
    plural,
    summary,
    trials_text,
    used_allowances,
    verdict_on,
)

_TONES = {
    RuleVerdict.HELD: "pass",
    RuleVerdict.VIOLATED: "fail",
    RuleVerdict.NOT_TESTED: "partial",
    RuleVerdict.RUN_ENDED: "not-run",
}


def report_html(run: ChaosRun) -> str:
    known = facts(run) | {
        "Nodes": ", ".join(run.station.nodes),
        "Started": run.started.replace("T", " "),
        "Duration": f"{run.seconds:.1f} s",
    }
    stalls = " ".join(stall_lines(run)) or "No stall of the host was noticed."
    body = f"""<p class="kicker">Real node processes · simulated point machines</p>
<h1>Chaos report</h1>
{_outcome(run)}
{facts_html(known)}
{_violation(run)}
<h2>Points</h2>
{_points(run)}
<h2>Safety rules</h2>
{_rules(run)}
<h2>Faults</h2>
{_faults(run)}
<h2>Allowances</h2>
{_allowances(run)}
<h2>Stalls of the host</h2>
<p>{stalls}</p>
<h2>Episodes</h2>
{episodes_html(run)}
<h2>Checksums</h2>
{_checksums(run)}
<footer>Motors and contacts are the simulated field's own, and reported positions are as the
interlocking had them. The nodes were asked for their states every 25 ms. This report is a test
record, not a safety certificate.</footer>"""
    return page_html(f"Chaos report: seed {run.options.seed}", body)


def _outcome(run: ChaosRun) -> str:
    """Return the banner with the result.

    It is green only if the run is complete, every point ran, and every rule was tested.
    """
    tone = "pass"
    headline = "No safety rule was violated"
    coverage = run.coverage
    total = plural(len(run.station.points), "point")
    notes = [summary(run.tally, run.options.seed)]
    notes.append(f"Faults hit {len(coverage[Coverage.HIT])} of {total}")
    gaps = []
    if left_out := coverage[Coverage.LEFT_OUT]:
        gaps.append(f"left out {len(left_out)} of {total}")
    if rules := [rule for rule in RULES if verdict_on(rule, run.tally) is RuleVerdict.NOT_TESTED]:
        gaps.append(f"did not test {', '.join(rules)}")
    if (violation := run.tally.violation) is not None:
        tone = "fail"
        headline = str(violation).partition("\n")[0]
        if run.shortfall is not None:
            notes.append(f"The run is incomplete: {run.shortfall}")
    elif run.shortfall is not None:
        tone = "fail"
        headline = f"The run is incomplete: {run.shortfall}"
    elif gaps:
        tone = "partial"
        headline += f", but the run {' and '.join(gaps)}"
    text = escape(". ".join(notes))
    return f'<p class="outcome {tone}"><strong>{escape(headline)}</strong>{text}.</p>'


def _violation(run: ChaosRun) -> str:
    if run.tally.violation is None:
        return ""
    return f"""<h2>What led to the violation</h2>
{_lines(cause_lines(run))}
<p>The monitor saw these events. Their times count from the violation, and
<a href="#violation">the last chart</a> draws them.</p>
{_lines(str(run.tally.violation).splitlines()[1:])}
<details><summary>The last lines of the nodes' log</summary>{_lines(run.log)}</details>"""


def _points(run: ChaosRun) -> str:
    parts = [
        f"<p><strong>{heading}:</strong> {escape(names)}</p>"
        for heading, names in coverage_lines(run).items()
    ]
    if len(run.station.machines) > MAX_MACHINES:
        rounds = plural(len(run.rounds), "round")
        parts.append(f"<p>At most {MAX_MACHINES} machines run at once. This run had {rounds}.</p>")
    return "".join(parts)


def _rules(run: ChaosRun) -> str:
    rows = []
    for rule, text in RULES.items():
        verdict = verdict_on(rule, run.tally)
        trials = "" if verdict is RuleVerdict.VIOLATED else trials_text(rule, run.tally)
        rows.append(
            f'<tr class="{_TONES[verdict]}"><td>{rule}</td><td>{text}</td>'
            f'<td class="short">{trials}</td>'
            f'<td><span class="badge">{verdict}</span></td></tr>'
        )
    return _table(["Rule", "", "Put to the test by", "Verdict"], rows)


def _faults(run: ChaosRun) -> str:
    rows = [
        f"<tr><td>{escape(each.kind)}<small>{escape(each.forms)}</small></td>"
        f'<td data-label="Hit">{escape(each.hit)}</td><td data-label="Count">{each.faults}</td>'
        f'<td>{each.shown}<small class="excess">{escape(each.excess)}</small></td></tr>'
        for each in findings(run.tally)
    ]
    if not rows:
        return "<p>No fault was injected.</p>"
    return _table(["Fault", "Who was hit", "Count", "What was shown"], rows, "faults named")


def _allowances(run: ChaosRun) -> str:
    rows = [
        f"<tr><td>{name}</td><td>{escape(CAUSES[Allowance(name)])}</td>"
        f'<td data-label="Used">{count}</td><td class="short" data-label="At most">{most}</td></tr>'
        for name, count, most in used_allowances(run.tally)
    ]
    if not rows:
        return "<p>No allowance was needed.</p>"
    meaning = "An allowance is time that the rules grant beyond a limit while its cause lasts."
    meaning += " The last column has the most that was used beyond the limit."
    return f"<p>{meaning}</p>{_table(['Allowance', 'Cause', 'Used', 'At most'], rows)}"


def _checksums(run: ChaosRun) -> str:
    rows = [
        f'<tr><td>{escape(name)}</td><td data-label="CSS"><code>{sums.css}</code></td>'
        f'<td data-label="CSNS"><code>{sums.csns}</code></td></tr>'
        for name, sums in run.checksums.items()
    ]
    meaning = "These are the station file's. The nodes ran a copy with other addresses and wiring."
    return f"<p>{meaning}</p>{_table(['Point', 'CSS', 'CSNS'], rows, 'named')}"


def _table(headings: Sequence[str], rows: Iterable[str], classes: str = "") -> str:
    head = "".join(f"<th>{heading}</th>" for heading in headings)
    return f'<table class="records {classes}"><tr>{head}</tr>{"".join(rows)}</table>'


def _lines(lines: Iterable[str]) -> str:
    return "<pre>{}</pre>".format("\n".join(map(escape, lines)))
