"""The PDI machine and the lifecycle of Baseline 4, as a foreign interlocking meets them."""

import pytest

from tests.bed import Bed, baseline4
from transport.link import LinkData, LinkDown, LinkUp
from transport.sci.telegrams import (
    CdClosePdi,
    CdInitialisationRequest,
    CdMovePoint,
    CdReleaseForMaintenance,
    CdVersionCheck,
    Reason,
    Side,
)

meets = pytest.mark.meets
CHECK, REQUEST, RELEASE = CdVersionCheck(1), CdInitialisationRequest(), CdReleaseForMaintenance()
MOVE = CdMovePoint(Side.RIGHT)
MATCHES = ["Msg_PDI_Version_Check 1 matches"]
STATUS = ["Msg_Start_Initialisation", "Msg_Point_Position left", "Msg_Initialisation_Completed"]
AVAILABLE, NOT_AVAILABLE, ENDED = ["Msg_PDI_Available"], ["Msg_PDI_Not_Available"], ["ended"]
IDLE, PAUSED = "WAITING_FOR_PDI_OR_MAINTENANCE", "WAITING_FOR_NO_MAINTENANCE_TIMEOUT"
ACTIVE = {
    "VERSION_UNEQUAL": [CdVersionCheck(2)],
    "READY_FOR_INITIALISATION": [CHECK],
    "ESTABLISHED": [CHECK, REQUEST],
}


class Caller:
    def __init__(self, *telegrams, config=None):
        self.bed = Bed(config or baseline4(), connect=False)
        self.link, self.codec = self.bed.signaller.link, self.bed.point.codec(of_interlocking=True)
        self.bed.world.monitors["W1"].disturb("a foreign interlocking", self.bed.world.timeline.now)
        self.dial()
        for telegram in telegrams:
            self.say(telegram)

    def dial(self):
        self.link.end()
        self.bed.run()
        self.link.open()
        assert isinstance(self.link.receive(), LinkUp)

    def say(self, *telegrams):
        for each in telegrams:
            self.link.send(each if isinstance(each, bytes) else self.codec.encode(each))
        return self.hear()

    def hear(self, seconds=0.01):
        self.bed.run(seconds)
        return [
            str(self.codec.decode(event.data)) if isinstance(event, LinkData) else "ended"
            for event in iter(self.link.receive, None)
            if isinstance(event, LinkData | LinkDown)
        ]

    def establishes(self):
        return self.say(CHECK) + self.say(REQUEST) == MATCHES + STATUS

    @property
    def states(self):
        status = self.bed.status()
        return status.connection, status.substate or status.state


@meets("SCI.557", "SCI.284", "SCI.264", "SCI.560")
def test_a_connection_is_established_through_the_substates():
    caller = Caller()
    assert caller.states == ("READY", IDLE)
    assert caller.say(CHECK) == MATCHES
    assert caller.states == ("READY_FOR_INITIALISATION", "WAITING_FOR_PDI")
    assert caller.say(REQUEST) == STATUS
    assert caller.states == ("ESTABLISHED", "OPERATIONAL")


@meets("SCI.257")
def test_another_version_is_refused_without_a_checksum_and_the_point_has_no_timer():
    caller = Caller(config=baseline4(sci={"checksum": True}))
    assert caller.say(CdVersionCheck(2)) == ["Msg_PDI_Version_Check 1 differs"]
    assert caller.hear(60) == []
    assert caller.states == ("VERSION_UNEQUAL", "WAITING_FOR_PDI")
    assert caller.bed.status().reason == "the interlocking has PDI version 2, not 1"


@meets("SCI.247")
@pytest.mark.parametrize("reason", Reason)
@pytest.mark.parametrize("state", ACTIVE)
def test_a_close_leaves_the_point_ready_on_the_same_link(state, reason):
    caller = Caller(*ACTIVE[state])
    assert caller.states[0] == state
    assert caller.say(CdClosePdi(reason)) == []
    assert caller.states == ("READY", IDLE)
    assert caller.establishes()


@meets("SCI.248", "SCI.280")
@pytest.mark.parametrize("state", ACTIVE)
def test_a_release_suspends_the_point_for_its_pause(state):
    caller = Caller(*ACTIVE[state], config=baseline4(sci={"maintenance_pause": 3}))
    assert caller.say(RELEASE) + caller.say(CHECK, REQUEST, MOVE) + caller.hear(2.95) == []
    assert caller.states == ("SUSPENDED", PAUSED)
    assert caller.hear(0.05) == AVAILABLE
    assert caller.establishes()
    assert caller.bed.never_powered


@meets("SCI.289", "SCI.568")
def test_a_new_link_in_the_pause_hears_that_the_point_is_not_available():
    caller = Caller(CHECK, REQUEST, RELEASE)
    caller.dial()
    assert caller.states == ("NOT_READY", PAUSED)
    assert caller.say(CHECK) == NOT_AVAILABLE
    assert caller.hear(1) == AVAILABLE  # the pause has not begun anew
    assert caller.establishes()


@meets("SCI.290")
def test_a_link_that_is_silent_through_the_pause_hears_nothing():
    caller = Caller(CHECK, REQUEST, RELEASE)
    caller.dial()
    assert caller.hear(2) == []
    assert caller.establishes()


def test_a_close_that_a_release_follows_at_once_does_not_cut_the_pause_short():
    caller = Caller(CHECK, REQUEST)
    assert caller.say(CdClosePdi(Reason.NORMAL_CLOSE), CHECK, RELEASE) == MATCHES
    assert (caller.hear(0.9), caller.hear(0.2)) == ([], AVAILABLE)


@meets("SCI.276", "S2")
@pytest.mark.parametrize("state", ACTIVE)
@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda move, check: check, "protocol"),
        (lambda move, check: move + b"\0", "formal"),
        (lambda move, check: move[:10], "formal"),
        (lambda move, check: b"\x30" + move[1:], "formal"),
        (lambda move, check: move[:-1] + b"\3", "content"),
        (lambda move, check: move.replace(b"W1", b"W2"), "content"),
    ],
)
def test_an_error_resets_the_connection_with_its_reason(state, spoil, reason):
    caller = Caller(*ACTIVE[state])
    bad = spoil(caller.codec.encode(MOVE), caller.codec.encode(CHECK))
    assert caller.say(bad, MOVE) == [f"Msg_Reset_PDI {reason} error"]
    assert caller.states == ("READY", IDLE)
    assert f"{reason} error" in caller.bed.status().reason
    assert caller.establishes()
    assert (caller.bed.never_powered, caller.bed.status().reason) == (True, None)


@meets("S2")
def test_without_a_connection_all_but_the_version_check_is_ignored():
    caller = Caller()
    assert caller.say(MOVE, REQUEST, RELEASE, CdClosePdi(Reason.TIMEOUT), b"noise") == []
    assert caller.establishes()
    assert caller.bed.never_powered


def test_ignored_telegrams_give_a_reason_and_hold_up_no_later_caller():
    caller = Caller()
    caller.say(*[caller.codec.encode(CHECK).replace(b"W1", b"W2")] * 500)
    assert "from 'IXL1' to 'W2'" in caller.bed.status().reason
    caller.link.end()
    caller.bed.run(0.1)
    caller.dial()
    assert caller.establishes()


@meets("SCI.556")
@pytest.mark.parametrize("state", ACTIVE)
def test_a_lost_link_leaves_the_point_ready(state):
    caller = Caller(*ACTIVE[state])
    caller.dial()
    assert caller.states == ("READY", IDLE)
    assert caller.establishes()


@meets("SCI.271", "S4")
@pytest.mark.parametrize("hang", [False, True])
@pytest.mark.parametrize("actor", ["PM2", "est", "supervisor"])
def test_another_actors_failure_is_told_and_the_link_stays(actor, hang):
    caller = Caller(CHECK, REQUEST)
    caller.bed.world.kill(f"W1/{actor}", hang=hang)
    assert caller.hear(0.25) + caller.hear(30) == NOT_AVAILABLE
    assert caller.states == ("SUSPENDED", "FALLBACK_MODE")


@meets("SCI.271", "S4")
@pytest.mark.parametrize("hang", [False, True])
def test_the_link_ends_when_the_sci_actor_fails_and_its_successor_answers(hang):
    caller = Caller(CHECK, REQUEST)
    caller.bed.world.kill("W1/sci", hang=hang)
    assert caller.hear(0.4) == ENDED
    caller.dial()
    assert caller.say(CHECK) == NOT_AVAILABLE


@meets("SCI.271", "S1")
def test_the_link_ends_at_once_if_the_sci_actor_hangs_when_another_fails():
    caller = Caller(CHECK, REQUEST)
    caller.bed.world.kill("W1/sci", hang=True)
    caller.bed.world.kill("W1/PM1")
    assert caller.hear(0.012) == ENDED


@meets("S1")
def test_the_link_ends_even_if_the_nodes_thread_hangs_as_well():
    caller = Caller(CHECK, REQUEST)
    caller.bed.world.kill("W1/sci", hang=True)
    caller.bed.world.kill("W1/PM1")
    assert caller.hear(0.002) == []
    caller.bed.world.stall("main", 1_000_000)
    assert caller.hear(0.03) == ENDED


@meets("SCI.285")
def test_a_failure_without_a_connection_is_told_to_whoever_asks():
    caller = Caller()
    caller.bed.world.kill("W1/PM1")
    assert (caller.hear(1), caller.say(CHECK)) == ([], NOT_AVAILABLE)


def test_a_failure_in_the_pause_is_not_followed_by_available():
    caller = Caller(CHECK, REQUEST, RELEASE)
    caller.bed.world.kill("W1/PM1")
    assert caller.hear(5) == []
    assert caller.states == ("SUSPENDED", "FALLBACK_MODE")


@meets("S6")
@pytest.mark.parametrize("has_failed", [False, True])
def test_a_boot_ends_the_link(has_failed):
    """Eu.Gen.3346."""
    caller = Caller(CHECK, REQUEST)
    if has_failed:
        caller.bed.world.kill("W1/PM1")
        caller.bed.run(0.2)
    caller.bed.world.reset("W1")
    assert caller.hear() == NOT_AVAILABLE + ENDED
    caller.dial()
    assert caller.establishes()
