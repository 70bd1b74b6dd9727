"""What the interlocking does in each scenario, and the telegrams that the steps allow.

As in Eu.Doc.36, the point begins in end position Y and is commanded to X. A script raises if the
point deviates, and otherwise returns what it has shown.
"""

import time

from pointsman.lab.conform.bench import NO_END_POSITION, Bench, at
from pointsman.lab.conform.judgement import (
    Deviation,
    Order,
    crossed,
    judge_order,
    judge_position,
    judge_timeout,
)
from pointsman.lab.conform.response_times import Bounds
from pointsman.lab.conform.results import TraceEvent
from pointsman.lab.conform.track_actions import NotRun, TrackFault
from transport.sci.telegrams import MsgPointPosition, Position, Side


class Missed(NotRun):
    """The moment that the scenario is about was missed. Another attempt may hit it."""


def version_matches(bench: Bench) -> str:
    bench.greet()
    return f"PDI version {bench.point.sci.pdi_version} is accepted"


def other_version(bench: Bench) -> int:
    return bench.point.sci.pdi_version % 254 + 1  # Eu.SCI-XX.PDI.76


def version_differs(bench: Bench) -> str:
    bench.greet(other := other_version(bench))
    bench.expect_withdrawal()
    bench.greet()
    return f"version {other} is refused and the link ended; the right version is then accepted"


def report_status(bench: Bench) -> str:
    first = bench.connect()
    if not bench.automatic or bench.probe.position not in (Position.LEFT, Position.RIGHT):
        return f"the status report has {first.text}"
    shown = [str(bench.probe.position)]
    cases = {Position.NO_END_POSITION: TrackFault.LOST_DETECTION}
    if bench.point.profile.reports_trailed:
        cases[bench.point.baseline.displaced] = TrackFault.TRAILING
    for position, fault in cases.items():
        bench.disconnect()
        try:
            bench.inject(fault, bench.point.machines[-1:])
        except NotRun:  # the fault command does not offer it
            continue
        time.sleep(bench.tolerances.quiet)
        judge_position(bench.connect(), position)
        shown.append(position)
    return f"the status report is right for {', '.join(shown)}"


def move(bench: Bench) -> str:
    for side in bench.sides():
        command = bench.command(side)
        leaving, arrival = bench.expect([NO_END_POSITION, at(side)], within=bench.limit)
        bench.times.append(Bounds(at_most=leaving.at - command.at))  # the motor started before
        bench.throws[side] = arrival.at - command.at
    shown = " and ".join(f"{side} in {took:.2f} s" for side, took in bench.throws.items())
    # With our simulator the time goes to the timeouts themselves.
    if not bench.point.profile.reports_timeout or (bench.automatic and bench.simulated):
        return f"thrown {shown}"
    bench.expect_silence(command.at + bench.limit - bench.probe.now)  # step 6
    return f"thrown {shown}; no {bench.point.baseline.failure} follows"


def reverse(bench: Bench) -> str:
    x, y = bench.sides()
    bench.command(x)
    bench.expect_leaving()
    reversal = bench.command(y)
    try:
        back = _expect_return(bench, reversal, x, [NO_END_POSITION, at(y)])[-1]
    except Deviation as deviation:
        if (arrival := deviation.culprit) and arrival.telegram == at(x):
            # It had not turned when it arrived, and it may take a while to report that.
            unturned = arrival.at - bench.tolerances.report - reversal.at
            if unturned > 0:
                bench.times.append(Bounds(at_least=unturned))
        raise
    bench.times.append(Bounds(at_most=back.at - reversal.at))
    return f"turned back in mid-throw, and reported {y}"


def reverse_at_once(bench: Bench) -> str:
    x, y = bench.sides()
    bench.command(x)
    reversal = bench.command(y)
    # No scenario says what a point reports if its blades never leave, so that is never a failure.
    bench.probe.wait(lambda: bench.probe.heard, reversal.at + bench.limit)
    if [event.telegram for event in bench.probe.heard] in ([], [bench.point.baseline.failure]):
        raise NotRun("the blades never left their end position, a case that the steps do not cover")
    back = [NO_END_POSITION, at(y)]
    heard = _expect_return(bench, reversal, x, back, [at(y)], [at(y), *back], then=bench.throw)
    left = "" if len(heard) > 1 else " before the end position was lost"
    return f"turned back{left}, and reported {y}"


def _expect_return(
    bench: Bench, reversal: TraceEvent, x: Side, *orders: Order, then: float | None = None
) -> list[TraceEvent]:
    try:
        return bench.expect(*orders, within=bench.limit, then=then)
    except Deviation as deviation:
        culprit = deviation.culprit
        if culprit and culprit.telegram == at(x) and crossed(reversal, culprit, bench.tolerances):
            raise Missed("the point arrives too soon to be reversed in mid-throw") from None
        raise


def reverse_on_arrival(bench: Bench) -> str:
    """Command the point back as it arrives.

    The command and the report of X may cross (Eu.P.1210), so the first attempt aims at that.
    """
    x, y = bench.sides()
    probe = bench.probe
    whole = [NO_END_POSITION, at(x), NO_END_POSITION, at(y)]
    for patience in (bench.throws.get(x, bench.limit), bench.limit):
        command = bench.command(x)
        bench.expect_leaving()
        probe.wait(lambda: len(probe.heard) > 1, command.at + patience)
        if patience == bench.limit:
            judge_order(probe.heard[:2], [whole[:2]], patience)
        bench.command(y)
        if len(bench.expect(whole, [NO_END_POSITION, at(y)], within=bench.limit)) == len(whole):
            break
    return f"reported {x}, and went straight back to {y}"


def move_with_several_machines(bench: Bench) -> str:
    x, _ = bench.sides()
    held = bench.point.machines[:1]  # SD 2.2.8 holds the last
    bench.inject(TrackFault.OBSTRUCTION, held)
    command = bench.command(x)
    if bench.automatic:
        bench.expect([NO_END_POSITION], within=bench.limit, then=bench.throw)
        if bench.clear().done - command.at + bench.tolerances.quiet > bench.point.tmax:
            raise NotRun("tmax leaves no time to hold one machine back")
    else:
        bench.expect([NO_END_POSITION], within=bench.limit, then=0)
        bench.probe.wait(lambda: bench.probe.heard, command.at + bench.limit)
        bench.expect([], [bench.point.baseline.failure], within=0)
        bench.clear()
        bench.command(x)
    bench.expect([at(x)], within=bench.limit)
    return f"{x} is reported only once {held[0].name}, which was held back, has arrived too"


def move_to_present_position(bench: Bench) -> str:
    _, y = bench.sides()
    command = bench.command(y)
    if not bench.point.baseline.confirms_position:
        bench.expect_silence(bench.tolerances.answer)
        return "no answer, and no movement"
    (answer,) = bench.expect([at(y)], within=bench.tolerances.answer)
    elapsed = answer.at - command.at
    bench.times.append(Bounds(elapsed, elapsed))
    return f"answered {y} after {1000 * elapsed:.0f} ms"


def repeat(bench: Bench, *, at_once: bool = False) -> str:
    x, _ = bench.sides()
    bench.command(x)
    if not at_once:
        bench.expect_leaving()
    again = bench.command(x)
    once = [NO_END_POSITION, at(x)]
    heard = bench.expect(once, [*once, at(x)], within=bench.limit)
    if len(heard) > len(once) and not crossed(again, heard[1], bench.tolerances):
        judge_order(heard, [once], bench.limit)
    if len(heard) > len(once) or heard[1].at < again.at:
        raise Missed("the point arrives too soon for a command to be repeated in mid-throw")
    return f"the second command is ignored, and {x} is reported once"


def repeat_at_once(bench: Bench) -> str:
    return repeat(bench, at_once=True)


def interrupt(bench: Bench) -> str:
    before = bench.probe.position
    assert before is not None
    judge_position(bench.connect(), before)
    bench.expect_silence(bench.tolerances.quiet)
    return f"a new connection is established from the version check on, and reports {before}"


def interrupt_in_mid_throw(bench: Bench, *, at_once: bool = False) -> str:
    for absence in (bench.throw, bench.limit):
        x, _ = bench.sides()
        bench.command(x)
        if not at_once:
            bench.expect_leaving()
        bench.disconnect()
        time.sleep(absence)
        status = bench.connect()
        if status.telegram != NO_END_POSITION or absence == bench.limit:
            break
        # This throw was slow, or else it waited for the link. Only an absence of tmax can tell.
        if not bench.probe.wait(lambda: bench.probe.heard, bench.probe.now + bench.limit):
            break
        bench.expect([at(x)], within=0)
    judge_position(status, Position(x))
    bench.expect_silence(bench.tolerances.quiet)
    return f"the throw is completed without a link, and the next status report has {x}"


def interrupt_at_once(bench: Bench) -> str:
    return interrupt_in_mid_throw(bench, at_once=True)


def time_out_in_mid_throw(bench: Bench) -> str:
    x, _ = bench.sides()
    bench.inject(TrackFault.OBSTRUCTION, bench.point.machines[-1:])
    bench.origin = x
    return _time_out(bench, x, [NO_END_POSITION])


def time_out_in_end_position(bench: Bench) -> str:
    x, _ = bench.sides()
    bench.inject(TrackFault.JAM, bench.point.machines)
    return _time_out(bench, x, [])


def _time_out(bench: Bench, x: Side, before: Order) -> str:
    command = bench.command(x)
    profile = bench.point.profile
    if profile.reports_timeout:
        timeout = bench.expect([*before, bench.point.baseline.failure], within=bench.limit)[-1]
        judge_timeout(command, timeout, bench.point.tmax, bench.tolerances)
        shown = f"{timeout.text} after {timeout.at - command.at:.2f} s"
    else:
        bench.expect(before, within=bench.limit, then=0)
        bench.expect_silence(command.at + bench.limit - bench.probe.now)
        shown = f"no Msg_Timeout, as {profile.name} has none"
    _expect_stopped(bench)
    return f"{shown}; once freed, the point does not move on"


def _expect_stopped(bench: Bench) -> None:
    """Free the blades, and require that they stay.

    Telegrams do not show a motor, but one that is still powered moves the freed blades.
    """
    bench.clear()
    try:
        bench.expect_silence(bench.throw / 3 if bench.automatic else bench.throw)
    except Deviation as deviation:
        if deviation.culprit and isinstance(deviation.culprit.telegram, MsgPointPosition):
            reason = f"the point moved when it was freed after tmax: {deviation}"
            raise Deviation(reason, deviation.culprit) from None
        raise


def lose_end_position(bench: Bench) -> str:
    loss = bench.inject(TrackFault.LOST_DETECTION, bench.point.machines[-1:])
    (report,) = bench.expect([NO_END_POSITION], within=bench.tolerances.answer)
    bench.time_report(loss, report)
    return "the loss of detection is reported"


def trail(bench: Bench) -> str:
    trailing = bench.inject(TrackFault.TRAILING, bench.point.machines[-1:])
    # Detection may drop before the trailed contact closes, which is SD 2.2.5.
    trailed = MsgPointPosition(bench.point.baseline.displaced)
    heard = bench.expect([trailed], [NO_END_POSITION, trailed], within=bench.tolerances.answer)
    bench.time_report(trailing, heard[0])
    return "the trailing is reported"


def regain_end_position(bench: Bench) -> str:
    _, y = bench.sides()
    bench.inject(TrackFault.LOST_DETECTION, bench.point.machines[:1])
    try:
        bench.expect([NO_END_POSITION], within=bench.tolerances.answer, then=0)
    except Deviation as deviation:
        raise NotRun(f"its precondition, No end position, was not reached: {deviation}") from None
    repair = bench.clear()
    (report,) = bench.expect([at(y)], within=bench.tolerances.answer)
    bench.time_report(repair, report)
    return f"{y} is reported when detection returns"


def redrive(bench: Bench) -> str:
    y = _enable_redrive(bench)
    displacement = bench.inject(TrackFault.DISPLACEMENT, bench.point.machines[-1:])
    back = bench.expect([NO_END_POSITION, at(y)], within=bench.limit)[-1]
    if bench.automatic:
        bench.times.append(Bounds(at_most=back.at - displacement.begun))
    return f"the point regains {y} without a command"


def time_out_in_redrive(bench: Bench) -> str:
    y = _enable_redrive(bench)
    bench.inject(TrackFault.BLOCKED_DISPLACEMENT, bench.point.machines[-1:])
    bench.expect_leaving()
    bench.probe.wait(lambda: len(bench.probe.heard) > 1, bench.probe.now + bench.limit)
    failure = [bench.point.baseline.failure] if bench.point.profile.reports_timeout else []
    heard = bench.expect([NO_END_POSITION, *failure], [NO_END_POSITION, at(y)], within=0, then=0)
    if heard[-1].telegram == at(y):
        raise Missed("the redrive regained the end position before it could be obstructed")
    _expect_stopped(bench)
    return "No end position stands after tmax; once freed, the point does not move on"


def _enable_redrive(bench: Bench) -> Side:
    """Make the last command one for the present end position, as a redrive needs.

    Return that side.
    """
    x, y = bench.sides()
    if not bench.point.baseline.confirms_position:
        bench.command(x)
        bench.expect([NO_END_POSITION, at(x)], within=bench.limit)
        return bench.sides().present
    bench.command(y)
    bench.probe.wait(lambda: bench.probe.heard, bench.probe.now + bench.tolerances.answer)
    bench.expect([], [at(y)], within=0, then=0)  # the answer is SD 2.1.6's business
    return y


def switch_off_for_safety(bench: Bench) -> str:
    return _stop_in_mid_throw(bench, TrackFault.UNSAFE)


def lose_supply(bench: Bench) -> str:
    return _stop_in_mid_throw(bench, TrackFault.POWER_OFF)


def reset(bench: Bench) -> str:
    return _stop_in_mid_throw(bench, TrackFault.RESET)


def _stop_in_mid_throw(bench: Bench, fault: TrackFault) -> str:
    x, _ = bench.sides()
    machines = bench.point.machines
    bench.inject(TrackFault.OBSTRUCTION, machines)  # or a quick point would arrive first
    bench.command(x)
    bench.expect([NO_END_POSITION], within=bench.limit, then=0)
    bench.inject(fault, machines[-1:] if fault is TrackFault.UNSAFE else ())
    withdrawal = bench.expect_withdrawal(NO_END_POSITION)
    time.sleep(bench.tolerances.quiet)
    bench.clear()
    time.sleep(bench.throw - bench.tolerances.quiet)
    if fault is not TrackFault.RESET:
        bench.revive()
    judge_position(bench.connect(), Position.NO_END_POSITION)
    return f"{withdrawal}, and the point is found stopped in mid-throw"
