"""A report for a terminal, and for scripts as JSON."""

from typing import Any

from pointsman.lab.conform.results import Event, Report, Result, Verdict
from pointsman.lab.report_files import printable
from pointsman.terminal.listing import columns


def report_text(report: Report) -> str:
    rows = [
        (each.number, each.verdict.replace("fail", "FAIL"), each.title, printable(each.reason))
        for each in report.results
    ]
    blocks = [columns(rows)]
    blocks += [f"{each.number}\n{trace_text(each)}" for each in report.having(Verdict.FAIL)]
    blocks.append(f"{report.point}: {report.tally}, in {report.seconds:.1f} s")
    return "\n\n".join(blocks)


def trace_text(result: Result) -> str:
    return "\n".join(
        f"{event.at:9.3f} s  {event.kind:8}  {printable(event.text)}"
        + ("   <-- not allowed" if event is result.culprit else "")
        for event in result.events
    )


def describe_report(report: Report) -> dict[str, Any]:
    return {
        "point": report.point,
        "interlocking": report.interlocking,
        "baseline": report.baseline,
        "link": report.link,
        "im": report.manager,
        "tmax": report.tmax,
        "simulated": report.simulated,
        "faults": report.faults,
        "started": report.started,
        "seconds": round(report.seconds, 3),
        "ok": report.objection is None,
        "reason": report.objection,
        "passed": len(report.having(Verdict.PASS)),
        "failed": len(report.having(Verdict.FAIL)),
        "not_run": len(report.having(Verdict.NOT_RUN)),
        "results": [
            {
                "id": result.number,
                "title": result.title,
                "result": str(result.verdict),
                "reason": result.reason,
                "seconds": round(result.seconds, 3),
                "events": [_describe_event(event) for event in result.events],
            }
            for result in report.results
        ],
    }


def _describe_event(event: Event) -> dict[str, Any]:
    return {
        "time": round(event.at, 4),
        "kind": str(event.kind),
        "text": event.text,
        "bytes": event.data.hex() or None,
    }
