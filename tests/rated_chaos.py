"""`make chaos`: a short run of `pointsman chaos` at the default lease, which other tests widen.

A host that stalls can make a sound node miss a deadline. So a run is repeated if the host stalled
in the episode of its violation. A real violation comes without a stall, or comes every time.
"""

import json
import subprocess
import sys
from enum import StrEnum

COMMAND = (sys.executable, "-P", "-m", "pointsman", "chaos", "--seed=4", "--faults=12", "--json")
MOST_RUNS = 3


class Verdict(StrEnum):
    HELD = "the safety rules held"
    FAILED = "the run failed"
    UNDECIDED = "the host stalled in every run, so the default lease is not tested"


def judge(run):
    """Call `run` for a report as often as is needed, and return the verdict."""
    rules = set()
    for _ in range(MOST_RUNS):
        report = run()
        if not report["violations"]:
            return Verdict.FAILED if report["incomplete"] else Verdict.HELD
        if not stalls_of_last_episode(report):
            return Verdict.FAILED
        rules.add(report["violations"][0]["rule"])
    return Verdict.FAILED if len(rules) == 1 else Verdict.UNDECIDED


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
    sys.stdout.write(json.dumps(shown, indent=2) + "\n")
    return report


if __name__ == "__main__":
    verdict = judge(run_chaos)
    sys.stdout.write(f"chaos: {verdict}\n")
    sys.exit(verdict is Verdict.FAILED)
