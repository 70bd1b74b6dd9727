"""`make chaos`: a short run of `pointsman chaos` at the default lease, which other tests widen.

A host that stalls can make a sound node late, or make it fall back. So a run is repeated if it
finds only that, in an episode in which the host stalled. Any other violation fails at once, and so
does one that comes in every run.
"""

import json
import pprint
import re
import subprocess
import sys
from enum import StrEnum

COMMAND = (sys.executable, "-P", "-m", "pointsman", "chaos", "--seed=4", "--faults=12", "--json")
MOST_RUNS = 3
LATE_OR_NEEDLESS = re.compile(
    "the link ended|has not been ended|stands reported|the point did not"
    "|still runs|runs on|runs, and|has run for longer|is left on"
)


class Verdict(StrEnum):
    HELD = "the safety rules held"
    FAILED = "the run failed"
    UNDECIDED = "the host stalled in every run, so the default lease is not tested"


def judge(run):
    """Call `run` for a report as often as is needed, and return the verdict."""
    found = set()
    for _ in range(MOST_RUNS):
        report = run()
        if not report["violations"]:
            return Verdict.FAILED if report["incomplete"] else Verdict.HELD
        [violation] = report["violations"]
        if not (LATE_OR_NEEDLESS.search(violation["text"]) and stalls_of_last_episode(report)):
            return Verdict.FAILED
        found.add((violation["rule"], violation["point"], *violation["faults"]))
    return Verdict.FAILED if len(found) == 1 else Verdict.UNDECIDED


def stalls_of_last_episode(report):
    stalls = []
    for event in report["timeline"]:
        if "episode" in event:
            stalls.clear()
        elif "stall" in event:
            stalls.append(event["stall"])
    return stalls


def run_chaos():
    done = subprocess.run(COMMAND, stdout=subprocess.PIPE)
    if not done.stdout:
        sys.exit(f"chaos gave no report, and ended with exit code {done.returncode}")
    report = json.loads(done.stdout)
    shown = {key: report[key] for key in ("faults", "limit_ms", "stalls", "violations")}
    sys.stdout.write(pprint.pformat(shown, width=200, sort_dicts=False) + "\n")
    return report


if __name__ == "__main__":
    verdict = judge(run_chaos)
    sys.stdout.write(f"chaos: {verdict}\n")
    sys.exit(verdict is Verdict.FAILED)
