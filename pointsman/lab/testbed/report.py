"""A campaign's tally, for people and for scripts."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from pointsman.lab.testbed.tally import SEVERAL, Tally
from pointsman.terminal.listing import columns
from transport.durations import MS, SECOND

RULES = {
    "S1": "An end position is reported only while every machine detects it.",
    "S2": "A motor runs only for a command.",
    "S3": "No motor is left on, or powered both ways.",
    "S4": "A failure stops its point and tells the interlocking, and touches no other point.",
    "S5": "A point leaves fallback only by a reset.",
    "S6": "Once the faults are over and it is reset, a point obeys again.",
}
_MOST_NAMES = 8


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
                "safe_state_ms": _spread(tally.to_safe_state[kind]),
                "recovery_ms": _spread(tally.to_recovery[kind]),
            }
            for kind in kinds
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


def findings(tally: Tally) -> Iterator[tuple[str, int, str, str]]:
    """For each kind of fault: its count, what was shown, and who was hit."""
    for kind, row in describe_tally(tally, 0)["kinds"].items():
        shown = "no fallback was due"
        if safe := row["safe_state_ms"]:
            shown = f"safe in {_time(safe)}"
        elif kind != SEVERAL and not tally.alone[kind]:
            shown = "it came only with other faults"
        elif tally.violation is not None:
            shown = "no time to a safe state was taken"
        if back := row["recovery_ms"]:
            shown += f", connected {_time(back)} after a reset"
        names = [name if n == 1 else f"{name} ({n} times)" for name, n in row["targets"].items()]
        more = f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)
        yield kind, row["count"], shown, ", ".join(names[:_MOST_NAMES]) + more


def used_allowances(tally: Tally) -> Iterator[tuple[str, str, str]]:
    """For each allowance that was needed: its name, how often, and the most."""
    for name, use in describe_tally(tally, 0)["allowances"].items():
        if use["count"]:
            yield name, str(use["count"]), f"{use['most_ms']} ms"


def summary(tally: Tally, seed: int) -> str:
    count = "1 violation" if tally.violation else "0 violations"
    done = f"{tally.total} faults in {tally.episodes} episodes, {tally.commands} commands"
    return f"{done}, {count}, seed {seed}"


def tally_text(tally: Tally, seed: int) -> str:
    rows = [("fault", "count", "what was shown")]
    for kind, count, shown, hit in findings(tally):
        rows += [(kind, str(count), shown), *[("", "", f"hit {hit}")] * bool(hit)]
    held = "\n".join(["These rules held:", *(f"  {rule}  {text}" for rule, text in RULES.items())])
    allowances = "No allowance was needed."
    if used := list(used_allowances(tally)):
        allowances = columns([("allowance", "used", "at most"), *used])
    verdict = str(tally.violation or held)
    return "\n\n".join([columns(rows), allowances, verdict, summary(tally, seed)])


def _time(spread: dict[str, int]) -> str:
    return f"{spread['p50']} ms" + f" (worst {spread['worst']})" * (spread["worst"] > spread["p50"])


def _spread(times: Counter[int]) -> dict[str, int] | None:
    rank = (times.total() + 1) // 2
    for time in sorted(times):
        if (rank := rank - times[time]) <= 0:
            return {"p50": time, "worst": max(times)}
    return None
