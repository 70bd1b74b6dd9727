import pytest

from tests.rated_chaos import Verdict, judge

EPISODE = {"episode": "1"}
STALL = {"stall": "the host stopped a processor for 140 ms"}


def report(rule=None, timeline=(EPISODE, STALL), incomplete=None):
    violations = [{"rule": rule}] if rule else []
    return {"violations": violations, "timeline": timeline, "incomplete": incomplete}


CASES = {
    "a stall alone": ([report()], Verdict.HELD),
    "a violation with no stall": ([report("S3", [EPISODE])], Verdict.FAILED),
    "a stall in an earlier episode": ([report("S3", [EPISODE, STALL, EPISODE])], Verdict.FAILED),
    "a violation that goes with the stall": ([report("S3"), report("S3"), report()], Verdict.HELD),
    "a violation that stays": ([report("S3"), report("S3", [EPISODE])], Verdict.FAILED),
    "one rule in every run": ([report("S1")] * 3, Verdict.FAILED),
    "different rules": ([report("S1"), report("S3"), report("S1")], Verdict.UNDECIDED),
    "an incomplete run": ([report(incomplete="node io1 did not start")], Verdict.FAILED),
}


@pytest.mark.parametrize(("reports", "verdict"), CASES.values(), ids=CASES)
def test_only_a_stall_of_the_host_excuses_a_violation(reports, verdict):
    runs = iter(reports)
    assert judge(runs.__next__) is verdict
    assert list(runs) == []
