import pytest

from pointsman.lab.conform.bench import NO_END_POSITION, at
from pointsman.lab.conform.judgement import (
    Deviation,
    Tolerances,
    judge_order,
    judge_status,
    judge_timeout,
    judge_version,
)
from pointsman.lab.conform.results import TraceEvent, TraceKind
from transport.sci.telegrams import (
    MsgInitialisationCompleted,
    MsgStartInitialisation,
    MsgVersionCheck,
    Side,
)

LEFT, RIGHT = at(Side.LEFT), at(Side.RIGHT)


def heard(*telegrams):
    return [TraceEvent(0, TraceKind.RECEIVED, str(each), each) for each in telegrams]


@pytest.mark.parametrize(
    ("telegrams", "complaint"),
    [
        ([RIGHT], "expected Msg_Point_Position no_end_position, but got Msg_Point_Position right"),
        ([NO_END_POSITION], "expected Msg_Point_Position right, but nothing came within 13 s"),
        ([NO_END_POSITION, RIGHT, RIGHT], "expected no further telegram, but got"),
    ],
)
def test_a_deviation_says_what_was_due_and_what_came(telegrams, complaint):
    with pytest.raises(Deviation, match=complaint):
        judge_order(heard(*telegrams), [[NO_END_POSITION, RIGHT]], 13)


def test_a_change_may_follow_the_status_report_at_once():
    events = heard(MsgStartInitialisation(), LEFT, MsgInitialisationCompleted(), NO_END_POSITION)
    assert judge_status(events, 20) == events[:3]


def test_a_checksum_is_compared_only_if_the_file_uses_one():
    answer = heard(MsgVersionCheck(True, 1, b"\x01"))
    judge_version(answer, MsgVersionCheck(True, 1), 20)
    with pytest.raises(Deviation, match="matches 02, but got"):
        judge_version(answer, MsgVersionCheck(True, 1, b"\x02"), 20)


@pytest.mark.parametrize(("inside", "outside"), [(11.5, 11.3), (12.9, 13.1)])
def test_a_timeout_has_its_window(inside, outside):
    command = TraceEvent(0, TraceKind.SENT, "")
    judge_timeout(command, TraceEvent(inside, TraceKind.RECEIVED, ""), 12, Tolerances())
    with pytest.raises(Deviation, match="tmax is 12 s"):
        judge_timeout(command, TraceEvent(outside, TraceKind.RECEIVED, ""), 12, Tolerances())
