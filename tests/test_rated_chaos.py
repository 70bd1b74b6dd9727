import pytest

from tests.rated_chaos import Verdict, judge

EPISODE = {"episode": "1"}
STALL = {"stall": "the host stopped a processor for 140 ms"}
LATE = {"rule": "S3", "point": "W1", "text": "the motor of W1/PM1 still runs left", "faults": []}
FALSE = LATE | {"rule": "S1", "text": "left is reported, and W1/PM2 detects no_end_position"}


def report(*violations, timeline=(EPISODE, STALL), incomplete=None):
    return {"violations": violations, "timeline": timeline, "incomplete": incomplete}


CASES = {
    "a stall alone": ([report()], Verdict.HELD),
    "late with no stall": ([report(LATE, timeline=[EPISODE])], Verdict.FAILED),
    "an earlier stall": ([report(LATE, timeline=[EPISODE, STALL, EPISODE])], Verdict.FAILED),
    "a false position with a stall": ([report(FALSE)], Verdict.FAILED),
    "late only with a stall": ([report(LATE), report(LATE), report()], Verdict.HELD),
    "late without it too": ([report(LATE), report(LATE, timeline=[EPISODE])], Verdict.FAILED),
    "late in every run": ([report(LATE)] * 3, Verdict.FAILED),
    "late in different places": (
        [report(LATE), report(LATE | {"point": "W2"}), report(LATE)],
        Verdict.UNDECIDED,
    ),
    "an incomplete run": ([report(incomplete="node io1 did not start")], Verdict.FAILED),
}


@pytest.mark.parametrize(("reports", "verdict"), CASES.values(), ids=CASES)
def test_only_a_stall_of_the_host_excuses_a_violation(reports, verdict):
    runs = iter(reports)
    assert judge(runs.__next__) is verdict
    assert list(runs) == []
