"""A report for a terminal, and for scripts as JSON."""

import math
import textwrap
from typing import Any

from pointsman.lab.conform.response_times import UNSEEN, Bounds, ResponseTime, milliseconds
from pointsman.lab.conform.results import (
    ConformanceReport,
    ScenarioResult,
    ScenarioVerdict,
    TraceEvent,
)
from pointsman.lab.report_files import printable
from pointsman.terminal.columns import columns


def report_text(report: ConformanceReport) -> str:
    rows = [
        (each.number, each.verdict.replace("fail", "FAIL"), each.title, printable(each.reason))
        for each in report.selected
    ]
    blocks = [columns(rows)]
    blocks += [f"{each.number}\n{trace_text(each)}" for each in report.having(ScenarioVerdict.FAIL)]
    summary = f"{report.point}: {report.tally}, in {report.seconds:.1f} s"
    if report.selection:
        summary += f" ({report.selection})"
    if report.response_times:
        table = columns(map(_time_row, report.response_times))
        blocks.append(f"Response times: {report.time_tally}\n{table}\n{textwrap.fill(UNSEEN, 100)}")
    return "\n\n".join([*blocks, summary])


def _time_row(time: ResponseTime) -> list[str]:
    return [
        time.measure.requirement,
        time.outcome.replace("fail", "FAIL"),
        time.scenario,
        time.measure.title,
        f"limit {milliseconds(time.limit)}",
        printable(time.finding),
    ]


def trace_text(result: ScenarioResult) -> str:
    return "\n".join(
        f"{event.at:9.3f} s  {event.kind:8}  {printable(event.text)}"
        + ("   <-- not allowed" if event is result.culprit else "")
        for event in result.events
    )


def describe_report(report: ConformanceReport) -> dict[str, Any]:
    return {
        "point": report.point,
        "interlocking": report.interlocking,
        "baseline": report.baseline,
        "link": report.link,
        "im": report.manager,
        "tmax": report.tmax,
        "simulated": report.simulated,
        "faults": report.faults,
        "fault_program": report.fault_program,
        "started": report.started,
        "seconds": round(report.seconds, 3),
        "ok": report.objection is None,
        "reason": report.objection,
        "passed": len(report.having(ScenarioVerdict.PASS)),
        "failed": len(report.having(ScenarioVerdict.FAIL)),
        "not_run": len(
            [each for each in report.results if each.verdict is ScenarioVerdict.NOT_RUN]
        ),
        "results": [
            {
                "id": result.number,
                "title": result.title,
                "selected": result.is_selected,
                "result": str(result.verdict),
                "reason": result.reason,
                "seconds": round(result.seconds, 3),
                "events": [_describe_event(event) for event in result.events],
            }
            for result in report.results
        ],
        "response_times": [_describe_time(each) for each in report.response_times],
        "response_times_note": UNSEEN,
    }


def _describe_time(time: ResponseTime) -> dict[str, Any]:
    return {
        "requirement": str(time.measure.requirement),
        "scenario": time.scenario,
        "title": time.measure.title,
        "limit": time.limit,
        "result": str(time.outcome),
        "reason": time.finding,
        "runs": [_describe_bounds(each) for each in time.runs],
    }


def _describe_bounds(bounds: Bounds) -> dict[str, float | None]:
    at_most = None if math.isinf(bounds.at_most) else round(bounds.at_most, 4)
    return {"at_least": round(bounds.at_least, 4), "at_most": at_most}


def _describe_event(event: TraceEvent) -> dict[str, Any]:
    return {
        "time": round(event.at, 4),
        "kind": str(event.kind),
        "text": event.text,
        "bytes": event.data.hex() or None,
    }
