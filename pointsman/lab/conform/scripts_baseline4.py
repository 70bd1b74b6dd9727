"""The scenarios that only Baseline 4 has. Those of the PDI connection follow Eu.Doc.119."""

from collections.abc import Sequence

from pointsman.lab.conform.bench import LONGEST_PAUSE, NO_END_POSITION, Bench, at
from pointsman.lab.conform.judgement import Deviation, judge_position
from pointsman.lab.conform.scripts import Missed, other_version
from pointsman.lab.conform.track_actions import TrackFault
from transport.sci.codec import HEADER_BYTES, IDENTIFIER_BYTES, identifier
from transport.sci.telegrams import (
    ERRORS,
    CdClosePdi,
    CdInitialisationRequest,
    CdMovePoint,
    CdReleaseForMaintenance,
    CdVersionCheck,
    Degraded,
    MsgAbilityToMove,
    MsgPdiAvailable,
    MsgPdiNotAvailable,
    MsgPointPosition,
    MsgResetPdi,
    MsgVersionCheck,
    Position,
    Reason,
)

_SHORTEST_PAUSE = 1.0  # Eu.Gen.4261
_LINK_WATCH = 2.0
"""Seconds for which a link must stay up. Some points end it a moment after the telegram."""


def version_differs(bench: Bench) -> str:
    bench.greet(other := other_version(bench))
    bench.expect_silence(_LINK_WATCH)
    bench.end_connection(CdClosePdi(Reason.OTHER_VERSION_REQUIRED))
    bench.check_version()
    return f"version {other} is refused; the right one is then accepted on the same link"


def close(bench: Bench) -> str:
    bench.end_connection(CdClosePdi(Reason.NORMAL_CLOSE))
    bench.expect_silence(_LINK_WATCH)
    bench.reconnect()
    return "the link stays up, and a new connection is established on it"


def release(bench: Bench) -> str:
    command = bench.end_connection(CdReleaseForMaintenance())
    (available,) = bench.expect([MsgPdiAvailable()], within=LONGEST_PAUSE + bench.tolerances.late)
    if (pause := available.at - command.at) < _SHORTEST_PAUSE * (1 - bench.tolerances.early):
        raise Deviation(f"the maintenance pause lasted {pause:.2f} s, and not 1 to 30 s", available)
    bench.reconnect()
    return f"Msg_PDI_Available after {pause:.1f} s, and a new connection on the same link"


def not_available(bench: Bench) -> str:
    """Require Msg_PDI_Not_Available on a new link during the maintenance pause.

    A new link ends the suspension (Eu.Gen-SCI.455), but the pause goes on.
    """
    probe = bench.probe
    bench.end_connection(CdReleaseForMaintenance())
    bench.expect_silence(bench.tolerances.quiet)
    bench.call(CdVersionCheck(bench.point.sci.pdi_version))
    if any(isinstance(event.telegram, MsgVersionCheck) for event in probe.heard[:1]):
        raise Missed("the point was ready again before a new link was up")
    bench.expect([MsgPdiNotAvailable(), MsgPdiAvailable()], within=LONGEST_PAUSE, then=0)
    bench.reconnect()
    return "Msg_PDI_Not_Available during the pause, and Msg_PDI_Available after it"


def protocol_error(bench: Bench) -> str:
    bench.probe.send(CdInitialisationRequest())
    return _expect_reset(bench, [Reason.PROTOCOL_ERROR])


def formal_error(bench: Bench) -> str:
    bench.probe.send_bytes(_harmless_command(bench) + b"\0", "Cd_Move_Point with a surplus byte")
    return _expect_reset(bench, [Reason.FORMAL_ERROR])


def content_error(bench: Bench) -> str:
    data = _harmless_command(bench)[:HEADER_BYTES] + b"\3"
    bench.probe.send_bytes(data, "Cd_Move_Point with the value 0x03")
    return _expect_reset(bench, [Reason.CONTENT_ERROR])


def wrong_identifier(bench: Bench) -> str:
    """Require a reset after a telegram for another receiver.

    Any kind of error is accepted, since we lack Eu.Doc.16, which would name it.
    """
    data = _harmless_command(bench)
    stranger = identifier("?" * IDENTIFIER_BYTES)
    data = data[: HEADER_BYTES - IDENTIFIER_BYTES] + stranger + data[HEADER_BYTES:]
    bench.probe.send_bytes(data, "Cd_Move_Point for another receiver")
    return _expect_reset(bench, ERRORS)


def _harmless_command(bench: Bench) -> bytes:
    """Return a command for the position held, which does no harm if the point obeys it."""
    return bench.probe.codec.encode(CdMovePoint(bench.sides().present))


def _expect_reset(bench: Bench, reasons: Sequence[Reason]) -> str:
    before = bench.probe.position
    assert before is not None
    bench.forget_connection()
    orders = ([MsgResetPdi(reason)] for reason in reasons)
    (reset,) = bench.expect(*orders, within=bench.tolerances.answer)
    judge_position(bench.reconnect(), before)
    return f"{reset.text}; nothing moves, and a new connection is established on the same link"


def degraded_byte(bench: Bench) -> str:
    x, _ = bench.sides()
    bench.connect()
    bench.command(x)
    bench.expect([NO_END_POSITION, at(x)], within=bench.limit)
    applies = bench.point.has_degraded_position
    for event in bench.probe.events:
        telegram = bench.probe.codec.decode(event.data) if event.is_position else None
        if isinstance(telegram, MsgPointPosition) and applies is (
            telegram.degraded is Degraded.NOT_APPLICABLE
        ):
            machines = "has a non-crucial machine" if applies else "has only crucial machines"
            raise Deviation(
                f"got {event.text}, and by the station file the point {machines}", event
            )
    return "always given" if applies else "always 0xFF, as every machine is crucial"


def degraded_position(bench: Bench) -> str:
    _, y = bench.sides()
    bench.probe.is_detailed = True
    for is_crucial, due in ((False, Degraded(y)), (True, Degraded.NOT_DEGRADED)):
        machine = next(each for each in bench.point.machines if each.motion.crucial is is_crucial)
        loss = bench.inject(TrackFault.LOST_DETECTION, [machine])
        lost = MsgPointPosition(Position.NO_END_POSITION, due)
        (report,) = bench.expect([lost], within=bench.tolerances.answer, then=0)
        bench.time_report(loss, report)
        repair = bench.clear()
        regained = MsgPointPosition(Position(y), Degraded.NOT_DEGRADED)
        (report,) = bench.expect([regained], within=bench.tolerances.answer)
        bench.time_report(repair, report)
    return f"degraded {y} without a non-crucial machine, and not degraded without a crucial one"


def ability_in_status(bench: Bench) -> str:
    bench.connect()
    is_given = bench.probe.is_able is not None
    if is_given != bench.point.observe_ability:
        found = "has" if is_given else "lacks"
        key = f"observe_ability = {str(not is_given).lower()}"
        raise Deviation(f"the status report {found} Msg_Ability_To_Move_Point, against {key}")
    return "the status report has it" if is_given else "not reported, as it is not observed"


def unable_to_move(bench: Bench) -> str:
    x, _ = bench.sides()
    bench.probe.is_detailed = True
    drives = [each for each in bench.point.machines if each.drives]
    patience = bench.tolerances.answer
    loss = bench.inject(TrackFault.NO_VOLTAGE, drives[-1:])
    (report,) = bench.expect([MsgAbilityToMove(is_able=False)], within=patience)
    bench.time_report(loss, report)
    bench.command(x)
    bench.expect_silence(bench.throw)
    repair = bench.clear()
    (report,) = bench.expect([MsgAbilityToMove(is_able=True)], within=patience, then=bench.throw)
    bench.time_report(repair, report)
    return "both changes are reported; a command between them is dropped, and not run later"


def release_in_mid_throw(bench: Bench) -> str:
    x, _ = bench.sides()
    bench.inject(
        TrackFault.OBSTRUCTION, bench.point.machines
    )  # or a quick point would arrive first
    bench.command(x)
    bench.expect([NO_END_POSITION], within=bench.limit, then=0)
    bench.end_connection(CdReleaseForMaintenance())
    bench.expect_silence(bench.tolerances.quiet)
    bench.clear()
    bench.expect(
        [MsgPdiAvailable()], within=LONGEST_PAUSE + bench.tolerances.late, then=bench.throw
    )
    judge_position(bench.reconnect(), Position.NO_END_POSITION)
    return "the point is found stopped in mid-throw"
