"""The steps that scenarios are made of: connect, command, expect, and act at the track."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pointsman.lab.conform import judgement, rest
from pointsman.lab.conform.judgement import Deviation, Order, Tolerances
from pointsman.lab.conform.probe import RecordingLink
from pointsman.lab.conform.response_times import Bounds
from pointsman.lab.conform.results import TraceEvent, TraceKind
from pointsman.lab.conform.track_actions import NotRun, TrackActions, TrackFault
from supervisor.config.model import MachineConfig, PointConfig
from transport.sci.telegrams import (
    CdInitialisationRequest,
    CdMovePoint,
    CdVersionCheck,
    MsgPdiAvailable,
    MsgPdiNotAvailable,
    MsgPointPosition,
    MsgVersionCheck,
    Position,
    Side,
    Telegram,
)

NO_END_POSITION = MsgPointPosition(Position.NO_END_POSITION)

LONGEST_PAUSE = 30.0  # Eu.Gen.4261

_RETRY = 0.1


def at(side: Side) -> MsgPointPosition:
    return MsgPointPosition(Position(side))


class NoLink(Deviation):
    """The point does not take a connection."""


class TrackChange(NamedTuple):
    """The times between which something was done at the track."""

    begun: float
    done: float


class Sides(NamedTuple):
    target: Side
    present: Side


class Bench:
    def __init__(
        self,
        point: PointConfig,
        probe: RecordingLink,
        tolerances: Tolerances,
        consent: Callable[[], None],
        checksum: bytes,
    ) -> None:
        """Prepare the steps.

        `consent` is called before whatever may move the point, and raises to forbid it.
        """
        self.point = point
        self.probe = probe
        self.tolerances = tolerances
        self._consent = consent
        self._checksum = checksum
        self.track: TrackActions | None = None
        self.throws: dict[Side, float] = {}
        """Seconds that a throw to each side took."""
        self.origin = Side.LEFT
        """Where to put a point that is found in no end position."""
        self.faulted = False
        self.simulated = False
        """Whether the point is known to be ours, with simulated machines."""
        self.times: list[Bounds] = []
        """The response times that the present scenario has measured."""
        self._reaction = 0.0
        self._answered = False
        self._established = False

    @property
    def automatic(self) -> bool:
        return self.track is not None and self.track.automatic

    @property
    def established(self) -> bool:
        return self._established and self.probe.up

    @property
    def limit(self) -> float:
        """Seconds after which a movement is over, one way or the other."""
        return self.point.tmax + self.tolerances.late

    @property
    def throw(self) -> float:
        """Seconds in which a free point surely gets across."""
        return 1.1 * max(self.throws.values(), default=0) + self.tolerances.quiet

    def sides(self) -> Sides:
        """Return the scenarios' X, where the point is to go, and Y, where it is."""
        if (position := self.probe.position) not in (Position.LEFT, Position.RIGHT):
            raise NotRun(f"the point left its end position unbidden, and is {position}")
        self.origin = Side(str(position))
        return Sides(target=self.origin.opposite, present=self.origin)

    def disconnect(self) -> None:
        self._established = False
        self.probe.end()

    def forget_connection(self) -> None:
        """Note that the PDI connection ends, while the link should stay up (Baseline 4)."""
        self._established = False

    def end_connection(self, telegram: Telegram) -> TraceEvent:
        self.forget_connection()
        return self.probe.send(telegram)

    def call(self, check: CdVersionCheck) -> None:
        """Open a new link, and wait for the answer. A point that hangs up is called again."""
        probe = self.probe
        tolerances = self.tolerances
        patience = tolerances.establishing if self._answered else tolerances.first_link
        give_up = probe.now + patience
        self.disconnect()
        while True:
            if probe.open(give_up):
                probe.send(check)
                probe.wait(lambda: probe.heard, probe.now + tolerances.establishing)
                if not (heard := probe.heard) or heard[0].kind is not TraceKind.LOST:
                    break
            if probe.now + _RETRY >= give_up:
                raise NoLink(f"no connection within {patience:g} s: {probe.trouble}")
            time.sleep(_RETRY)
        self._answered = True

    def greet(self, version: int | None = None) -> None:
        """Open a new link and check the version, once the point is available."""
        check = CdVersionCheck(self.point.sci.pdi_version if version is None else version)
        self.call(check)
        if [event.telegram for event in self.probe.heard[:1]] == [MsgPdiNotAvailable()]:
            self._listen(1, LONGEST_PAUSE + self.tolerances.late)
            if self.probe.up:
                self.expect([MsgPdiNotAvailable(), MsgPdiAvailable()], within=0, then=0)
                self.probe.send(check)
            else:  # it boots
                self.call(check)
        self._judge_version(check)

    def check_version(self) -> None:
        """Check the PDI version on the link that is already up."""
        self.probe.send(check := CdVersionCheck(self.point.sci.pdi_version))
        self._judge_version(check)

    def initialise(self) -> TraceEvent:
        """Ask for the status, and return its position telegram."""
        probe = self.probe
        patience = self.tolerances.establishing
        request = probe.send(CdInitialisationRequest())
        probe.wait(lambda: judgement.status_is_settled(probe.heard), request.at + patience)
        report = judgement.judge_status(probe.heard, patience)
        probe.take(len(report))
        self._established = True
        return report[-2]

    def connect(self) -> TraceEvent:
        self.greet()
        return self.initialise()

    def reconnect(self) -> TraceEvent:
        """Establish a new connection on the link that is already up, and return its position
        telegram.
        """
        self.check_version()
        return self.initialise()

    def command(self, side: Side) -> TraceEvent:
        self._consent()
        return self.probe.send(CdMovePoint(side))

    def expect(self, *orders: Order, within: float, then: float | None = None) -> list[TraceEvent]:
        """Require one of these sequences of telegrams, and `then` seconds without another.

        Return the events, or raise `Deviation`.
        """
        probe = self.probe
        give_up = probe.now + within
        while True:
            probe.wait(lambda: judgement.is_settled(probe.heard, orders), give_up)
            if not judgement.is_complete(heard := probe.heard, orders):
                break
            self._listen(len(heard), self.tolerances.quiet if then is None else then)
            if len(probe.heard) == len(heard):
                break
        judgement.judge_order(heard, orders, within)
        probe.take(len(heard))
        return heard

    def expect_silence(self, seconds: float) -> None:
        self.expect([], within=0, then=seconds)

    def expect_leaving(self) -> None:
        """Require that No end position comes next.

        It is not taken, so a later `expect` sees it again.
        """
        self._listen(0, self.limit)
        judgement.judge_order(self.probe.heard[:1], [[NO_END_POSITION]], self.limit)

    def expect_withdrawal(self, *tolerated: MsgPointPosition) -> str:
        """Require that the point ends the link or sends Msg_PDI_Not_Available, and return which it
        did.

        Only Baseline 4 has that telegram.
        """
        probe = self.probe
        patience = self.tolerances.establishing

        def untolerated() -> list[TraceEvent]:
            return [event for event in probe.heard if event.telegram not in tolerated]

        if not probe.wait(untolerated, probe.now + patience):
            raise Deviation(f"the point did not end the link within {patience:g} s")
        first = untolerated()[0]
        if first.kind is not TraceKind.LOST and first.telegram != MsgPdiNotAvailable():
            raise Deviation(f"expected the end of the link, but got {first.text}", first)
        self.disconnect()
        return "the link is ended" if first.kind is TraceKind.LOST else first.text

    def inject(self, fault: TrackFault, machines: Sequence[MachineConfig] = ()) -> TrackChange:
        assert self.track is not None
        self._consent()
        names = ", ".join(machine.name for machine in machines)
        self.probe.note(TraceKind.FIELD, f"{names}: {fault}" if names else str(fault))
        self.faulted = True
        begun = self.probe.now
        self.track.apply(fault, machines)
        return TrackChange(begun, self.probe.now)

    def clear(self) -> TrackChange:
        assert self.track is not None
        self.probe.note(TraceKind.FIELD, "fault removed")
        begun = self.probe.now
        self.track.clear()
        self.faulted = False
        return TrackChange(begun, self.probe.now)

    def time_report(self, change: TrackChange, report: TraceEvent) -> None:
        """Record how soon a change was reported.

        Nothing is recorded for a person's action, whose moment is not known.
        """
        if self.automatic and report.at >= change.begun:
            self.times.append(Bounds(max(0.0, report.at - change.done), report.at - change.begun))

    def revive(self) -> None:
        assert self.track is not None
        self.probe.note(TraceKind.FIELD, "put back into service")
        self.track.restore()

    def restore(self) -> None:
        """Undo what a scenario has left at the track."""
        if self.track is not None:
            self.track.restore()
        if self.faulted:
            self.probe.note(TraceKind.FIELD, "fault removed")  # the wait for rest counts from here
            self.faulted = False

    def await_rest(self, *, after_failure: bool = False) -> None:
        """Wait until the point has done all that the present record asked of it, and is silent.

        A point that has failed may be doing anything, so it gets the whole of tmax.
        """
        probe = self.probe
        self._reaction = max(self._reaction, rest.reaction_time(probe.events))
        aftermath = self.limit if after_failure else 0.0
        give_up = max(probe.now, rest.busy_until(probe.events, self._reaction, aftermath))
        give_up += 2 * self.limit
        while True:
            events = probe.events
            silence = self.tolerances.quiet
            if probe.position is Position.NO_END_POSITION:  # it may be moving
                silence = self.throw if self.throws else self.limit
            busy = rest.busy_until(events, self._reaction, aftermath)
            if not probe.wait_for_event(len(events), busy + silence):
                return
            if probe.now > give_up:
                raise Deviation("the point does not come to rest")

    def bring_to(self, side: Side) -> float:
        """Throw the point to prepare a scenario, and return the seconds that it took.

        Only the arrival is judged.
        """
        probe = self.probe
        self._consent()
        probe.begin()
        command = self.command(side)
        probe.wait(lambda: probe.position is Position(side) or not probe.up, self.limit)
        if probe.position is not Position(side):
            raise Deviation(f"the point does not go {side}, and is {probe.position or 'unknown'}")
        return probe.now - command.at

    def _judge_version(self, check: CdVersionCheck) -> None:
        own = self.point.sci.pdi_version
        patience = self.tolerances.establishing
        self._listen(0, patience)
        matches = check.version == own
        due = MsgVersionCheck(matches, own, self._checksum if matches else b"")
        judgement.judge_version(self.probe.heard, due, patience)
        self.probe.take(1)

    def _listen(self, count: int, seconds: float) -> None:
        self.probe.wait(lambda: len(self.probe.heard) > count, self.probe.now + seconds)
