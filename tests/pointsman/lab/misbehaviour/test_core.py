"""The decisions, with no link and no clock."""

import random
from pathlib import Path

import pytest

from actors.core import Note, Transmit
from pointsman.lab.misbehaviour.core import MAX_WAITING, DropLink, Misbehaviour
from pointsman.operation.faults import Wording, read_fault
from supervisor.config.loading import parse
from tests import stations
from transport.durations import SECOND
from transport.sci.telegrams import (
    CdClosePdi,
    Degraded,
    MsgInitialisationCompleted,
    MsgMovementFailed,
    MsgPdiNotAvailable,
    MsgPointPosition,
    MsgResetPdi,
    MsgVersionCheck,
    Position,
    Reason,
)

STATION = stations.head(baseline=4, lease=None) + stations.point(
    "W1", stations.sim(), sci=stations.rasta(2, 1, stations.channels())
)
POINT = parse(STATION, Path()).points["W1"]
encode = POINT.codec().encode
LEFT, RIGHT, NEITHER = (
    encode(MsgPointPosition(each))
    for each in (Position.LEFT, Position.RIGHT, Position.NO_END_POSITION)
)
FAILED = encode(MsgMovementFailed())


def faulty(*wordings):
    core = Misbehaviour(POINT)
    core.link_up()
    for wording in wordings:
        core.add(read_fault(Wording("W1", *wording), {"W1": POINT}), 0)
    return core


def sent(effects):
    return [each.data for each in effects if isinstance(each, Transmit)]


def ends(effects):
    return any(isinstance(each, DropLink) for each in effects)


def test_no_telegram_overtakes_a_delayed_one():
    core = faulty(("delay", "2", "Msg_Point_Position", 1))
    assert sent(core.send(LEFT, 0) + core.send(FAILED, 1) + core.send(RIGHT, 2)) == []
    assert [each.times for each in core.standing()] == [0]
    assert core.deadline == 2 * SECOND
    assert sent(core.advance(2 * SECOND - 1)) == []
    assert sent(core.advance(2 * SECOND)) == [LEFT, FAILED, RIGHT]
    assert not core.is_active


def test_only_a_position_with_a_side_counts_as_a_wrong_one():
    core = faulty(("wrong-position", None, None, 2))
    degraded = [
        encode(MsgPointPosition(Position.NO_END_POSITION, side))
        for side in (Degraded.LEFT, Degraded.RIGHT)
    ]
    version = encode(MsgVersionCheck(True, 1))
    meant = [NEITHER, version, LEFT, degraded[0], LEFT]
    found = [data for each in meant for data in sent(core.send(each, 0))]
    assert found == [NEITHER, version, RIGHT, degraded[1], LEFT]


def test_faults_add_up_and_one_kind_strikes_a_telegram_once():
    core = faulty(
        ("wrong-position",), ("wrong-position", None, "msg_point_position"), ("duplicate",)
    )
    assert sent(core.send(LEFT, 0)) == [RIGHT, RIGHT]


@pytest.mark.parametrize(
    "end",
    [
        lambda core: core.link_down(),
        lambda core: core.received(
            POINT.codec(of_interlocking=True).encode(CdClosePdi(Reason.TIMEOUT))
        ),
        lambda core: core.send(encode(MsgVersionCheck(True, 1)), 1),
    ],
)
def test_what_waits_ends_with_its_connection(end):
    core = faulty(("delay", "2", "Msg_Point_Position"))
    core.send(LEFT, 0)
    effects = end(core)
    core.link_up()
    assert LEFT not in sent(effects + core.clear(3 * SECOND))
    assert "did not send Msg_Point_Position left" in next(
        each.text for each in effects if isinstance(each, Note)
    )


def test_a_stall_holds_the_rest_back_until_it_is_cleared():
    core = faulty(("stall-initialisation", None, None, 1))
    completed = encode(MsgInitialisationCompleted())
    assert sent(core.send(LEFT, 0) + core.send(completed, 0) + core.send(NEITHER, 0)) == [LEFT]
    assert core.is_active
    assert core.deadline is None
    assert sent(core.clear(1)) == [completed, NEITHER]


def test_a_full_queue_ends_the_link():
    core = faulty(("delay", "60"))
    assert not any(ends(core.send(LEFT, 0)) for _ in range(MAX_WAITING))
    assert ends(core.send(LEFT, 0))
    assert sent(core.clear(0)) == []


@pytest.mark.parametrize("kind", ["drop", "truncate", "wrong-sender"])
@pytest.mark.parametrize("last", [MsgPdiNotAvailable(), MsgResetPdi(Reason.FORMAL_ERROR)])
def test_a_hidden_end_of_the_connection_ends_the_link_with_the_fault(kind, last):
    core = faulty((kind,))
    assert not ends(core.send(encode(last), 0))
    assert ends(core.clear(0))
    assert ends(faulty((kind, None, None, 1)).send(encode(last), 0))


def test_packets_are_lost_by_channel_by_share_and_for_a_time():
    chance = random.Random(1).random
    core = faulty(("channel-dead", "1"), ("loss", "25%"))
    assert not any(core.passes(0, chance) for _ in range(100))
    assert 700 < sum(core.passes(1, chance) for _ in range(1000)) < 800
    core = faulty(("link-silent", "1"))
    assert not core.passes(1, chance)
    core.advance(core.deadline)
    assert core.passes(1, chance)
