"""A campaign's tally, for people and for scripts."""

from collections import Counter
from collections.abc import Iterator, Mapping
from enum import StrEnum
from typing import Any, NamedTuple

from pointsman.lab.testbed.tally import NO_ALLOWANCE, SEVERAL, Tally
from pointsman.terminal.columns import columns
from transport.durations import MS, SECOND

RULES = {
    "S1": "An end position is reported only while every machine detects it.",
    "S2": "A motor runs only for a command.",
    "S3": "No motor is left on, or powered both ways.",
    "S4": "A failure stops its point and tells the interlocking, and touches no other point.",
    "S5": "A point leaves fallback only by a reset.",
    "S6": "Once the faults are over and it is reset, a point obeys again.",
}
_TRIALS = {
    "S1": "reports of an end position",
    "S2": "starts of a motor",
    "S3": "stops of a motor",
    "S4": "failures that called for fallback",
    "S5": "fallbacks that had to last",
    "S6": "recoveries",
}
_MOST_NAMES = 8


class RuleVerdict(StrEnum):
    HELD = "held"
    VIOLATED = "violated"
    NOT_TESTED = "not tested"
    RUN_ENDED = "run ended"
    """The run ended at the violation of another rule."""


class KindSummary(NamedTuple):
    """What one kind of fault showed, in words. `forms` and `excess` may be empty."""

    kind: str
    faults: int
    forms: str
    hit: str
    shown: str
    excess: str
    """Why a time beyond the limit is no violation."""


class AllowanceRow(NamedTuple):
    name: str
    uses: str
    most: str


def verdict_on(rule: str, tally: Tally) -> RuleVerdict:
    if tally.violation is not None:
        return RuleVerdict.VIOLATED if tally.violation.rule == rule else RuleVerdict.RUN_ENDED
    return RuleVerdict.HELD if tally.trials[rule] else RuleVerdict.NOT_TESTED


def trials_text(rule: str, tally: Tally) -> str:
    return f"{_TRIALS[rule]}: {tally.trials[rule]}"


def describe_tally(tally: Tally, seed: int) -> dict[str, Any]:
    violation = tally.violation
    kinds = sorted(tally.faults, key=lambda kind: (kind == SEVERAL, kind))
    return {
        "seed": seed,
        "faults": tally.total,
        "episodes": tally.episodes,
        "commands": tally.commands,
        "kinds": {
            kind: {
                "count": tally.faults[kind],
                "targets": dict(sorted(tally.targets[kind].items())),
                "details": dict(sorted(tally.details[kind].items())),
                "safe_state_ms": _spread(tally.to_safe_state[kind]),
                "beyond_limit_ms": dict(sorted(tally.beyond_limit[kind].items())),
                "recovery_ms": _spread(tally.to_recovery[kind]),
            }
            for kind in kinds
        },
        "rules": {
            rule: {"verdict": str(verdict_on(rule, tally)), "trials": tally.trials[rule]}
            for rule in RULES
        },
        "allowances": {
            str(name): {"count": use.count, "most_ms": -(-use.most // MS)}
            for name, use in tally.allowances.uses.items()
        },
        "violations": [
            {
                "rule": each.rule,
                "point": each.point,
                "text": each.text,
                "timeline": [[(at - each.at) / SECOND, text] for at, text in each.timeline],
            }
            for each in ([violation] if violation else [])
        ],
    }


def findings(tally: Tally) -> Iterator[KindSummary]:
    for kind, row in describe_tally(tally, 0)["kinds"].items():
        shown = "no fallback was due"
        if safe := row["safe_state_ms"]:
            shown = f"safe in {_time(safe)}"
        elif tally.together[kind] and not tally.alone[kind]:
            shown = "it came only with other faults"
        elif kind != SEVERAL and not tally.alone[kind]:
            shown = "its episode was broken off"
        elif tally.violation is not None:
            shown = "no time to a safe state was taken"
        if back := row["recovery_ms"]:
            shown += f", connected {_time(back)} after a reset"
        forms = _counted(row["details"], len(row["details"]))
        hit = _counted(row["targets"], _MOST_NAMES)
        yield KindSummary(kind, row["count"], forms, hit, shown, _excess(row["beyond_limit_ms"]))


def _counted(counts: Mapping[str, int], most: int) -> str:
    names = [name if n == 1 else f"{name} ({n} times)" for name, n in counts.items()]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _excess(worst: Mapping[str, int]) -> str:
    reasons = [
        f"{time} ms with no allowance, in which no deadline of a rule was missed"
        if name == NO_ALLOWANCE
        else f'{time} ms under the allowance "{name}"'
        for name, time in worst.items()
    ]
    return f"beyond the limit: {', '.join(reasons)}" if reasons else ""


def used_allowances(tally: Tally) -> Iterator[AllowanceRow]:
    """Yield a row of a table for each allowance that was needed."""
    for name, use in describe_tally(tally, 0)["allowances"].items():
        if use["count"]:
            yield AllowanceRow(name, str(use["count"]), f"{use['most_ms']} ms")


def summary(tally: Tally, seed: int) -> str:
    count = "1 violation" if tally.violation else "0 violations"
    done = f"{plural(tally.total, 'fault')} in {plural(tally.episodes, 'episode')}"
    return f"{done}, {plural(tally.commands, 'command')}, {count}, seed {seed}"


def plural(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def tally_text(tally: Tally, seed: int, *remarks: str) -> str:
    """Return the tally as text. The `remarks` are paragraphs that come before the last line."""
    rows = [("fault", "count", "what was shown")]
    for each in findings(tally):
        rows.append((each.kind, str(each.faults), each.shown))
        notes = (each.excess, each.forms and f"as {each.forms}", each.hit and f"hit {each.hit}")
        rows += [("", "", note) for note in notes if note]
    faults = columns(rows) if tally.total else "No fault was injected."
    allowances = "No allowance was needed."
    if used := list(used_allowances(tally)):
        allowances = columns([("allowance", "used", "at most"), *used])
    verdict = str(tally.violation or "\n".join(_rule_lines(tally)))
    return "\n\n".join([faults, allowances, verdict, *remarks, summary(tally, seed)])


def _rule_lines(tally: Tally) -> Iterator[str]:
    headings = {
        RuleVerdict.HELD: "These rules held:",
        RuleVerdict.NOT_TESTED: "Nothing put these rules to the test:",
    }
    for verdict, heading in headings.items():
        if rules := [rule for rule in RULES if verdict_on(rule, tally) is verdict]:
            yield heading
            yield from (f"  {rule}  {RULES[rule]}" for rule in rules)


def _time(spread: dict[str, int]) -> str:
    if spread["worst"] > spread["p50"]:
        return f"{spread['p50']} ms (worst {spread['worst']})"
    return f"{spread['p50']} ms"


def _spread(times: Counter[int]) -> dict[str, int] | None:
    rank = (times.total() + 1) // 2
    for time in sorted(times):
        if (rank := rank - times[time]) <= 0:
            return {"p50": time, "worst": max(times)}
    return None
