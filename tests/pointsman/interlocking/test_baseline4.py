"""The interlocking's side of Eu.Doc.119, against scripted points and eulynx-live's traces."""

import json

import pytest

from actors.core import Gate, Transmit
from pointsman.interlocking.core import Sent
from pointsman.interlocking.shell import core_for
from tests.bed import baseline4, station
from tests.eulynx_live import point_of, traces
from transport.durations import SECOND
from transport.link import LinkData, LinkDown, LinkUp
from transport.sci.telegrams import (
    ERRORS,
    Degraded,
    MsgAbilityToMove,
    MsgInitialisationCompleted,
    MsgPdiAvailable,
    MsgPdiNotAvailable,
    MsgPointPosition,
    MsgResetPdi,
    MsgStartInitialisation,
    MsgVersionCheck,
    Position,
    Side,
)

meets = pytest.mark.meets
POINT = baseline4().points["W1"]
LEFT = MsgPointPosition(Position.LEFT)
HANDSHAKE = [MsgVersionCheck(True, 1), MsgStartInitialisation(), LEFT, MsgInitialisationCompleted()]
CHECK, RELEASE = ["Cd_PDI_Version_Check 1"], ["Cd_Release_PDI_for_Maintenance"]
STEPS = range(len(HANDSHAKE) + 1)


def said(effects):
    return [
        each.name if isinstance(each, Gate) else str(each.telegram)
        for each in effects
        if isinstance(each, Sent | Gate)
    ]


def hear(core, *telegrams):
    encoded = (
        each if isinstance(each, bytes) else POINT.codec().encode(each) for each in telegrams
    )
    return [text for data in encoded for text in said(core.step(LinkData(data), 0))]


def linked(steps=STEPS[-1], checksum=None):
    core = core_for(POINT, checksum)
    assert said(core.expired(0)) + said(core.step(LinkUp(""), 0)) == ["OPEN", *CHECK]
    hear(core, *HANDSHAKE[:steps])
    return core


@meets("SCI.346", "SCI.362")
def test_it_knows_the_status_once_the_connection_is_established():
    core = linked(0)
    assert hear(core, *HANDSHAKE[:3], MsgAbilityToMove(False)) == ["Cd_Initialisation_Request"]
    assert (core.position, core.is_able, core.move(Side.LEFT)) == (None, None, [])
    hear(core, HANDSHAKE[3])
    assert (core.position, core.is_able, core.deadline) == ("left", False, None)


@meets("SCI.358")
@pytest.mark.parametrize(
    "answer", [MsgVersionCheck(False, 2), MsgVersionCheck(True, 1, b"\2"), MsgVersionCheck(True, 1)]
)
def test_another_version_or_checksum_releases_the_point_until_it_is_available(answer):
    core = linked(0, checksum=b"\1")
    assert (hear(core, answer), core.phase, core.deadline) == (RELEASE, "suspended", None)
    assert hear(core, MsgPdiAvailable()) == CHECK
    assert hear(core, MsgVersionCheck(True, 1, b"\1")) == ["Cd_Initialisation_Request"]


@meets("SCI.438")
@pytest.mark.parametrize("point", [POINT, station().points["W1"]], ids=["4", "3"])
def test_the_20_s_start_at_the_version_check(point):
    core = core_for(point)
    core.expired(0)
    core.step(LinkUp(""), 15 * SECOND)
    assert core.deadline == 35 * SECOND


@meets("SCI.438")
@pytest.mark.parametrize("steps", STEPS[:-1])
def test_establishing_times_out_with_a_close_and_begins_again(steps):
    core = linked(steps)
    assert said(core.expired(20 * SECOND)) == ["Cd_Close_PDI timeout", *CHECK]
    assert core.deadline == 40 * SECOND


@meets("SCI.387")
@pytest.mark.parametrize("steps", STEPS)
def test_not_available_withdraws_the_position_until_a_new_connection(steps):
    core = linked(steps)
    assert hear(core, MsgPdiNotAvailable(), LEFT) == []
    assert (core.position, core.deadline, core.move(Side.LEFT)) == (None, None, [])
    assert hear(core, MsgPdiAvailable()) == CHECK
    hear(core, *HANDSHAKE)
    assert core.position == "left"


@meets("SCI.388", "SCI.457")
@pytest.mark.parametrize("reason", ERRORS)
def test_a_reset_pdi_makes_it_impermissible_until_a_reset(reason):
    core = linked()
    assert hear(core, MsgResetPdi(reason), MsgPdiAvailable()) + said(core.open_pdi(0)) == []
    assert (core.phase, core.position) == ("impermissible", None)
    assert said(core.reset(0)) == CHECK


@meets("SCI.391")
@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (MsgStartInitialisation(), "protocol"),
        (b"short", "formal"),
        (MsgPointPosition(Position.LEFT, Degraded.LEFT), "content"),
    ],
)
def test_an_error_is_answered_with_a_close_and_outlasts_the_link(bad, reason):
    core = linked()
    assert hear(core, bad, bad) == [f"Cd_Close_PDI {reason} error"]
    core.step(LinkDown("lost"), 0)
    assert (core.phase, core.deadline) == ("impermissible", None)
    assert said(core.reset(0)) + said(core.step(LinkUp(""), 0)) == ["OPEN", *CHECK]


@meets("SCI.458", "SCI.460")
def test_a_close_keeps_the_link_and_what_crosses_it_is_no_error():
    core = linked()
    assert said(core.close_pdi()) + said(core.reset(0)) == ["Cd_Close_PDI normal close"]
    assert said(core.open_pdi(0)) == CHECK
    hear(core, MsgPointPosition(Position.RIGHT), *HANDSHAKE)
    assert core.position == "left"


def test_only_the_answer_to_the_last_of_several_version_checks_counts():
    core = linked(1)
    for _ in range(2):
        core.close_pdi()
        core.open_pdi(0)
    assert hear(core, *HANDSHAKE[1:], HANDSHAKE[0]) == []
    hear(core, *HANDSHAKE)
    assert core.position == "left"


def test_a_reset_pdi_that_crosses_a_new_version_check_closes_that_connection():
    core = linked()
    core.close_pdi()
    core.open_pdi(0)
    assert hear(core, MsgResetPdi(ERRORS[0]), HANDSHAKE[0]) == ["Cd_Close_PDI normal close"]
    assert said(core.reset(0)) + hear(core, *HANDSHAKE)[1:] == CHECK
    assert core.position == "left"


@meets("SCI.394")
def test_a_point_that_is_suspended_is_awaited_across_a_close():
    core = linked()
    assert said(core.release() + core.close_pdi() + core.open_pdi(0)) == RELEASE
    assert hear(core, MsgPdiAvailable()) == CHECK


@meets("SCI.398")
@pytest.mark.parametrize("last", [LEFT, MsgPdiNotAvailable()])
def test_a_lost_link_is_followed_by_a_new_one(last):
    core = linked()
    hear(core, last)
    assert said(core.step(LinkDown("lost"), 0) + core.expired(core.deadline)) == ["END", "OPEN"]


ENDS = {
    "shipped defaults: connect and move right": ("established", "right"),
    "connect with ability observed, move right": ("established", "right"),
    "command for the position held": ("established", "left"),
    "reversal": ("established", "left"),
    "same command again restarts the movement": ("established", "right"),
    "command while unable, then able again": ("established", "left"),
    "becoming unable does not stop a movement": ("established", "right"),
    "movement fails, and fails again": ("established", "no_end_position"),
    "movement fails in degraded right": ("established", "no_end_position"),
    "unintended position, then a command": ("established", "left"),
    "version differs": ("checking the version", None),
    "empty checksum": ("established", "left"),
    "Close PDI ends the link": ("closed", None),
    "Release for maintenance ends the link": ("checking the version", None),
    "value out of range ends the link without Reset PDI": ("checking the version", None),
    "wrong identifiers, NUL padding and a surplus byte are accepted": ("established", "right"),
    "link lost during a movement": ("established", "no_end_position"),
    "fault telegrams on request": ("impermissible", None),
    "simulated initialisation timeout": ("requesting the status", None),
}
NEVER_OURS = ("value out of range", "wrong identifiers")


@pytest.mark.parametrize("name", ENDS)
def test_it_sends_what_each_trace_of_eulynx_live_has_and_follows_the_point(vectors, name):
    assert traces(vectors).keys() == ENDS.keys()
    trace = traces(vectors)[name]
    core, unsent = core_for(point_of(trace, version=1 + (name == "version differs"))), []
    actions = {
        (0x01, 1): lambda: core.move(Side.RIGHT),
        (0x01, 2): lambda: core.move(Side.LEFT),
        (0x27, 4): core.close_pdi,
        (0x28,): core.release,
    }

    def note(effects):
        unsent.extend(each.data for each in effects if isinstance(each, Transmit))

    for step in trace["steps"]:
        if data := bytes.fromhex(step.get("to_point", "")):
            if not unsent and name.startswith(NEVER_OURS):
                continue
            note([] if unsent else actions[data[1], *data[43:]]())
            assert unsent.pop(0) == data, json.dumps(step)
        elif "from_point" in step:
            note(core.step(LinkData(bytes.fromhex(step["from_point"])), 0))
        elif step.get("link", "").startswith("closed"):
            core.step(LinkDown("closed"), 0)
            unsent.clear()
        elif "link" in step and core.deadline is not None:
            note(core.expired(0) + core.step(LinkUp(""), 0))
    assert (core.phase, core.position) == ENDS[name]
