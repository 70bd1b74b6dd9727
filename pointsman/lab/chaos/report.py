"""A chaos run as text and as JSON, and the sentences that all its reports share."""

from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

from pointsman.lab.chaos.outcome import ChaosRun, Coverage
from pointsman.lab.chaos.stalls import Durations
from pointsman.lab.report_files import printable
from pointsman.lab.testbed.monitor import limit_for
from pointsman.lab.testbed.report import describe_tally, plural, tally_text
from transport.durations import MS, micros

COVERAGE = {
    Coverage.HIT: "Hit by a fault",
    Coverage.NOT_HIT: "Commanded and watched, but hit by no fault",
    Coverage.LEFT_OUT: "Left out, so nothing was shown",
}


def describe_run(run: ChaosRun) -> dict[str, Any]:
    options = run.options
    found = describe_tally(run.tally, options.seed)
    for violation in found["violations"]:
        violation |= {"faults": run.tally.last_faults, "warnings": run.warnings, "log": run.log}
    return found | {
        "incomplete": run.shortfall,
        "release": version("pointsman"),
        "started": run.started,
        "file": options.config and str(options.config),
        "file_sha256": run.file_sha256,
        "checksums": {name: sums._asdict() for name, sums in run.checksums.items()},
        "options": {"faults": options.faults, "only": options.only, "actor": options.actors},
        "limit_ms": _limit_ms(run),
        "points": {str(part): names for part, names in run.coverage.items()},
        "rounds": [each.points for each in run.rounds],
        "stalls": {
            "field": _describe_durations(run.stalls.field),
            "processor": _describe_durations(run.stalls.processor),
            "excusing": run.stalls.excusing,
        },
        "timeline": run.recording.describe(),
    }


def run_text(run: ChaosRun) -> str:
    paragraphs = [
        list(cause_lines(run)),
        [f"{heading}: {names}" for heading, names in coverage_lines(run).items()],
        list(stall_lines(run)),
        [f"{name}: {text}" for name, text in facts(run).items()],
        [f"The run is incomplete: {run.shortfall}"] if run.shortfall else [],
    ]
    remarks = ["\n".join(map(printable, lines)) for lines in paragraphs if lines]
    return tally_text(run.tally, run.options.seed, *remarks)


def facts(run: ChaosRun) -> dict[str, str]:
    return {
        "Station file": str(run.options.config or "the built-in station"),
        "File SHA-256": run.file_sha256,
        "Options": run.options.flags,
        "Release": f"Pointsman {version('pointsman')}",
        "Limit for the safe state": f"{_limit_ms(run)} ms",
    }


def coverage_lines(run: ChaosRun) -> dict[str, str]:
    total = plural(len(run.station.points), "point")
    return {
        f"{COVERAGE[part]} ({len(names)} of {total})": ", ".join(names)
        for part, names in run.coverage.items()
        if names
    }


def cause_lines(run: ChaosRun) -> Iterator[str]:
    """Yield what came before a violation: the faults of its episode, and the nodes' warnings."""
    if run.tally.violation is None:
        return
    if run.tally.last_faults:
        yield "The faults of that episode:"
        yield from (f"  {fault}" for fault in run.tally.last_faults)
    else:
        yield "No fault had been injected in that episode."
    if run.warnings:
        yield "The nodes warned:"
        yield from (f"  {line}" for line in run.warnings)
    else:
        yield "The nodes gave no warning."


def stall_lines(run: ChaosRun) -> Iterator[str]:
    stalls = run.stalls
    if stalls.field.count:
        yield f"The host held the field up {_how_long(stalls.field)}. That time is not counted."
    if stalls.processor.count:
        yield f"The host stopped a processor {_how_long(stalls.processor)}."
    if stalls.excusing:
        yield f"After {plural(stalls.excusing, 'long stall')}, no point was blamed for a fallback."


def _how_long(durations: Durations) -> str:
    if durations.count == 1:
        return f"once, for {durations.total // MS} ms"
    in_all = f"for {durations.total // MS} ms in all"
    return f"{durations.count} times, {in_all} and {durations.longest // MS} ms at most"


def _describe_durations(durations: Durations) -> dict[str, int]:
    return {
        "count": durations.count,
        "total_ms": durations.total // MS,
        "longest_ms": durations.longest // MS,
    }


def _limit_ms(run: ChaosRun) -> int:
    return limit_for(micros(run.station.supervision.lease)) // MS
