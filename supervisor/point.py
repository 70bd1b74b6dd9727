"""The supervisor of one point: detection and drive (F_P3_SR, Eu.P.4587)."""

from typing import NamedTuple

from actors.core import Core, Effect, Event, Expired, Note, Send, Topic, unexpected
from actors.messages import (
    AbilityReport,
    Detection,
    Happened,
    Lifecycle,
    Move,
    Order,
    PositionReport,
    Report,
    State,
    StatusReport,
    StatusRequest,
    Stop,
    TimedOut,
    Trigger,
    Unsafe,
)
from actors.turns import Outcome, Turned, Turning
from supervisor.aggregation import aggregate, degradation
from transport.durations import SECOND
from transport.sci.telegrams import Degraded, Position, Side

_STOPPED = Note(Topic.MOVEMENT, "", Turned(Outcome.STOPPED))


class Rules(NamedTuple):
    """What the baseline, the manager and the station file ask of this point."""

    tmax: int
    if_trailed: Position
    reports_timeout: bool
    redrives: bool
    confirms_position: bool
    observes_ability: bool
    has_common_drive: bool
    detectors: frozenset[str]
    non_crucial: frozenset[str]


class KnownMachine(NamedTuple):
    """What the supervisor knows of one machine."""

    name: str
    order: int = 0
    commanded: bool = False
    confirmed: bool = False
    """Whether `detection` was sampled under the newest order."""
    detection: Detection | None = None
    is_able: bool = True
    settling: Detection | None = None
    """Too new to give a position, but enough to contradict a degraded one."""

    def arrived(self, side: Side | None) -> bool:
        return self.confirmed and self.detection is not None and self.detection.at(side)


class SupervisorCore(Core):
    relays = True

    def __init__(self, rules: Rules, machines: tuple[str, ...], sci: str, est: str) -> None:
        self._rules = rules
        self._names = machines
        self._sci = sci
        self._est = est
        self.target: Side | None = None
        """Where the point is moving to."""
        self.halt()

    def halt(self) -> list[Effect]:
        # Eu.P.4641, 4647. The machines stop by themselves, since their lease has ended too.
        self._machines = tuple(KnownMachine(name) for name in self._names)
        self._state = State.BOOTING
        self.position: Position | None = None
        """As last reported; None until the point has booted."""
        self.degraded = Degraded.NOT_APPLICABLE
        self.is_able: bool | None = None
        """None where it is not observed, and until the point has booted."""
        was_moving = self.target is not None
        self.target = None
        self.deadline = None
        self._redriving = False
        self._armed: Side | None = None
        """The side last commanded, while the point may drive to it without a new command."""
        return [_STOPPED] if was_moving else []

    def step(self, event: Event, now: int) -> list[Effect]:
        if self._state is State.FALLBACK_MODE:
            return []
        match event:
            case Move(target) if self.position is not None:
                return self._command(target, now)
            case Report():
                return self._reported(event, now)
            case StatusRequest() if self.position is not None:
                return [Send(self._sci, StatusReport(self.position, self.degraded, self.is_able))]
            case Stop():
                self._armed = None
                return self._stop("the point is released for maintenance")
            case Expired():
                return self._time_out() if self.target else []
            case Lifecycle(state):
                self._state = state
                return self._order_all(None) if state is State.BOOTING else []  # SD 1.4.1
        raise unexpected(event)

    def _command(self, target: Side, now: int) -> list[Effect]:
        if target is self.target:  # R7
            return []
        is_held = self.target is None and self.position is Position(target)
        if self.is_able is False or (is_held and not self._rules.confirms_position):
            self._armed = target if self._armed is target else None
            dropped = f"the command to move {target} is dropped: the point is unable to move"
            return [] if is_held else [Note(Topic.FAULT, dropped)]
        self._armed = target
        if is_held:  # Eu.P.4632, 4635, R8
            return self._report(Position(target))
        verb = "reversing" if self.target else "moving"  # Eu.P.4631, 4634, 4645, 4651
        return self._start(target, now, verb, redrive=False)

    def _start(self, target: Side, now: int, verb: str, *, redrive: bool) -> list[Effect]:
        from_end = self.target is None and self.position is Position(target.opposite)
        self.target = target
        self.deadline = now + self._rules.tmax
        self._redriving = redrive
        orders = self._order_all(target, self._rules.tmax, commanded=not redrive)
        numbers = tuple(machine.order for machine in self._machines)
        mark = Turning(target, redrive, numbers, from_end)
        return [*orders, Note(Topic.MOVEMENT, f"{verb} to {target}", mark)]

    def _reported(self, report: Report, now: int) -> list[Effect]:
        index = self._names.index(report.machine)
        before = self._machines[index]
        machine = before._replace(
            confirmed=report.order == before.order,
            detection=report.detection,
            is_able=report.is_able,
            settling=report.settling,
        )
        self._put(index, machine)
        if report.detection is Detection.ERROR:
            return self._fall_back(f"{machine.name} detects both end positions")  # R2
        if self.position is None:
            return self._boot()
        effects = self._follow_ability() if machine.is_able != before.is_able else []
        if report.detection is Detection.TRAILED and before.detection is not Detection.TRAILED:
            effects += self._trailed(machine)
        if self.target is None:
            return effects + self._at_rest(now)
        if all(each.arrived(self.target) for each in self._machines):
            return effects + self._arrive(self.target)
        if before.arrived(self.target) and not machine.arrived(self.target):
            effects += self._drive_again(index, now)
        return effects + self._publish()

    def _boot(self) -> list[Effect]:
        if not all(machine.confirmed for machine in self._machines):
            return []
        self.position = self._detected()  # Eu.P.4609 to 4612
        self.degraded = self._degradation(self.position)
        self.is_able = self._ability()
        return [Send(self._est, Happened(Trigger.BOOTED))]

    def _follow_ability(self) -> list[Effect]:
        if (is_able := self._ability()) is None or is_able == self.is_able:
            return []
        self.is_able = is_able
        effects = [] if is_able else self._stop("the point is unable to move")
        note = Note(Topic.STATE, "able to move" if is_able else "unable to move")
        return [*effects, Send(self._sci, AbilityReport(is_able)), note]

    def _stop(self, why: str) -> list[Effect]:
        if self.target is None:
            return []
        self.target = self.deadline = None
        mark = Turned(Outcome.STOPPED, lost_drive_voltage=self.is_able is False)
        note = Note(Topic.MOVEMENT, f"stopped: {why}", mark)
        return [*self._order_all(None), note, *self._publish()]

    def _at_rest(self, now: int) -> list[Effect]:
        held = self._armed is not None and self.position is Position(self._armed)
        effects = self._publish()
        if (
            held
            and self._armed is not None
            and self.position is Position.NO_END_POSITION
            and self._rules.redrives
            and self.is_able is not False
            and self._state is State.OPERATIONAL
        ):  # Eu.P.4653, 4654, R9
            effects += self._start(self._armed, now, "end position lost: redrive", redrive=True)
        return effects

    def _arrive(self, target: Side) -> list[Effect]:
        # Eu.P.4644, 4650, R6. Otherwise each machine has cut its own motor on arrival (R5).
        stops = self._order_all(None) if self._rules.has_common_drive else []
        self.target = self.deadline = None
        note = Note(Topic.MOVEMENT, f"arrived {target}", Turned(Outcome.ARRIVED))
        return [*stops, *self._report(Position(target)), note]

    def _drive_again(self, index: int, now: int) -> list[Effect]:
        if self._armed is None or self.deadline is None or now >= self.deadline:
            return []
        if self._names[index] in self._rules.detectors or self._rules.has_common_drive:
            return []
        again = self._order(index, self.target, self.deadline - now)  # R5
        text = f"{self._names[index]} lost its end position: driving it again"
        return [again, Note(Topic.MOVEMENT, text)]

    def _trailed(self, machine: KnownMachine) -> list[Effect]:
        """End what no command has started, since a train is in the point (R1, R14)."""
        self._armed = None
        effects: list[Effect] = [Note(Topic.FAULT, f"{machine.name} is trailed")]
        if self._rules.has_common_drive:  # even a machine that has arrived is powered
            return effects + self._stop("a train is in the point")
        if self.target is not None:
            unbidden = [i for i, each in enumerate(self._machines) if not each.commanded]
            effects += [self._order(index, None) for index in unbidden]
            if self._redriving:
                self.target = self.deadline = None
                effects.append(_STOPPED)
        return effects

    def _time_out(self) -> list[Effect]:
        # Eu.P.4642, 4648, R11
        late = ", ".join(each.name for each in self._machines if not each.arrived(self.target))
        text = f"timeout: {late} did not reach {self.target} in {self._rules.tmax / SECOND:g} s"
        self.target = self.deadline = None
        effects = [
            *self._order_all(None),
            Note(Topic.FAULT, text, Turned(Outcome.TIMEOUT)),
            *self._publish(),
        ]
        if self._rules.reports_timeout:  # Eu.P.4552
            effects.append(Send(self._sci, TimedOut()))
        return effects

    def _fall_back(self, reason: str) -> list[Effect]:
        stops = self._order_all(None) + self.halt()
        self._state = State.FALLBACK_MODE
        return [Send(self._sci, Unsafe(reason)), *stops]

    def _publish(self) -> list[Effect]:
        position = self._detected()  # Eu.P.4596 to 4621, R13
        is_news = position is not self.position
        if is_news and self.target is not None and position is Position(self.target):
            position = Position.NO_END_POSITION  # R6: not until every machine has confirmed it
        if position is self.position and self._degradation(position) is self.degraded:
            return []
        return self._report(position)

    def _report(self, position: Position) -> list[Effect]:
        before = self.degraded
        self.position = position
        self.degraded = self._degradation(position)
        report = Send(self._sci, PositionReport(position, self.degraded))
        if self.degraded is before or self.degraded.side is None:
            return [report]
        return [report, Note(Topic.MOVEMENT, f"degraded position {self.degraded}")]

    def _detected(self) -> Position:
        return aggregate([each.detection for each in self._machines], self._rules.if_trailed)

    def _degradation(self, position: Position) -> Degraded:
        crucial: list[Detection | None] = []
        others: list[Detection | None] = []
        for each in self._machines:
            if each.name in self._rules.non_crucial:
                others.append(each.settling or each.detection)
            else:
                crucial.append(each.detection)
        return degradation(position, crucial, others)

    def _ability(self) -> bool | None:
        if not self._rules.observes_ability:
            return None
        return all(each.is_able or each.name in self._rules.detectors for each in self._machines)

    def _order_all(
        self, target: Side | None, budget: int = 0, *, commanded: bool = False
    ) -> list[Effect]:
        indices = range(len(self._machines))
        return [self._order(index, target, budget, commanded=commanded) for index in indices]

    def _order(
        self, index: int, target: Side | None, budget: int = 0, *, commanded: bool = False
    ) -> Send:
        machine = self._machines[index]
        number = machine.order + 1
        known = (machine.detection, machine.is_able, machine.settling)
        self._put(index, KnownMachine(machine.name, number, commanded, False, *known))
        return Send(machine.name, Order(number, target, budget, commanded))

    def _put(self, index: int, machine: KnownMachine) -> None:
        self._machines = (*self._machines[:index], machine, *self._machines[index + 1 :])
