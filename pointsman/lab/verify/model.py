"""One point's cores, wired together: a state, what can happen in it, and what follows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from actors.core import Drive, Event, Expired, Gate, Lease
from actors.machine import MachineCore
from actors.messages import EST, NODE, SCI, SUPERVISOR, Detection, Wake, actor_name
from pointsman.interlocking.core import terms_for
from pointsman.lab.verify.parts import Output, Parts
from pointsman.lab.verify.rules import Broken, Outside
from supervisor.config.model import PointConfig
from supervisor.supervision.effects import EndLink, Retire, Spawn
from transport.durations import SECOND, micros
from transport.link import LinkData, LinkDown, LinkUp
from transport.sci.telegrams import (
    CdClosePdi,
    CdInitialisationRequest,
    CdMovePoint,
    CdReleaseForMaintenance,
    CdVersionCheck,
    MsgInitialisationCompleted,
    MsgPdiAvailable,
    MsgPdiNotAvailable,
    MsgPointPosition,
    Reason,
    Side,
    Telegram,
)

QUEUE_BOUND = 32

_GONE = -1
_NO_LINK = -1
_SUSPENDED = -2
_LINKED = 1
_WAKE = Wake()
_EXPIRED = Expired()
_LOST = LinkDown("lost")


class State(NamedTuple):
    actors: tuple[int, ...]
    """The machines, then SCI, EST and the supervisor."""
    group: int
    mail: tuple[int, ...]
    """One mailbox after another, each in order."""
    handshake: int
    """How far the interlocking has come."""
    paused: bool
    outside: tuple[Any, ...]


class Step(NamedTuple):
    kind: str
    what: Any = None


class Model:
    def __init__(self, point: PointConfig) -> None:
        self.parts = Parts(point)
        self.n = n = len(point.machines)
        roles = (actor_name(point.name, role) for role in (SCI, EST, SUPERVISOR))
        self.names = [*(machine.actor for machine in point.machines), *roles]
        self.redrives = point.profile.redrives
        self.motions = [machine.motion for machine in point.machines]
        self._tmax = micros(point.tmax)
        self.longest_queue = 0
        self.sci = n
        self.est = n + 1
        self.supervisor = n + 2
        self.point = point
        self.crucial = [index for index, motion in enumerate(self.motions) if motion.crucial]
        self._receivers: list[int] = []
        encode = terms_for(point).codec.encode
        greetings = (CdVersionCheck(point.sci.pdi_version), CdInitialisationRequest())
        self.greeting: list[Event] = [LinkUp(""), *(LinkData(encode(each)) for each in greetings)]
        self.commands = {side: LinkData(encode(CdMovePoint(side))) for side in Side}
        endings: dict[str, Telegram] = {
            "close": CdClosePdi(Reason.NORMAL_CLOSE),
            "release": CdReleaseForMaintenance(),
        }
        self.endings = {
            kind: LinkData(encode(each))
            for kind, each in endings.items()
            if point.baseline.keeps_link
        }

    def cold(self) -> State:
        outside = Outside((Detection.LEFT,) * self.n, (None,) * self.n, (None,) * self.n).frozen()
        return State(
            (_GONE,) * len(self.names), self.parts.first_group, (), _NO_LINK, False, outside
        )

    def receiver(self, letter: int) -> int:
        """The node comes after the actors."""
        while letter >= len(self._receivers):
            envelope = self.parts.letters.items[len(self._receivers)]
            self._receivers.append([*self.names, NODE].index(envelope.receiver))
        return self._receivers[letter]

    def heads(self, mail: tuple[int, ...]) -> list[int]:
        """The first message of each mailbox."""
        return list({self._receivers[letter]: letter for letter in reversed(mail)}.values())

    def chores(self, state: State) -> list[Step]:
        """What the point will do by itself. It is at rest when there is none."""
        steps = [Step("deliver", letter) for letter in self.heads(state.mail)]
        for index, contacts in enumerate(state.outside[0]):
            if (actor := state.actors[index]) != _GONE:
                core = self.parts.guards.items[actor].core
                seen = (contacts, _voltage(index, Outside(*state.outside)))
                if isinstance(core, MachineCore) and (core.contacts, core.drive_voltage) != seen:
                    steps.append(Step("sample", index))
                if self.is_waiting(actor):
                    steps.append(Step("wait", index))
        if (est := state.actors[self.est]) != _GONE and self.is_waiting(est):
            steps.append(Step("expire", self.est))
        if 0 <= state.handshake < len(self.greeting) and state.actors[self.sci] != _GONE:
            steps.append(Step("greet"))
        if state.paused:
            steps.append(Step("wake"))
        elif self.parts.facts(state.group).is_waiting:
            steps.append(Step("back-off"))
        return steps

    def strokes(self, state: State) -> Iterator[Step]:
        """What running motors may do to the blades, and may also never do.

        These are free of the bound, so they wait until the machine's last report has been read.
        Blades that are quicker than that are among the `events`.
        """
        for index, (contacts, motor) in enumerate(zip(*state.outside[:2], strict=True)):
            if not self.motions[index].drives:  # it is on the blades of the first machine
                first = state.outside[0][0]
                motor = state.outside[1][0] or next((s for s in Side if first.at(s)), None)
                motor = motor if Outside(*state.outside).moving else None
            if motor is None or contacts is Detection.ERROR or contacts.at(motor):
                continue
            letters = self.parts.letters.items
            if all(letters[each].sender != self.names[index] for each in state.mail):
                between = contacts is Detection.NO_END_POSITION
                yield Step(
                    "stroke", (index, Detection(motor) if between else Detection.NO_END_POSITION)
                )

    def events(self, state: State) -> Iterator[Step]:
        """What may befall the point. These count against the bound."""
        outside = Outside(*state.outside)
        if outside.connected and state.actors[self.sci] != _GONE:
            yield from (Step("command", side) for side in Side)
            yield from map(Step, self.endings)
        if state.handshake not in (0, _NO_LINK) and state.actors[self.sci] != _GONE:
            yield Step("link lost")
        if self.point.observe_ability:
            yield Step("voltage", not outside.has_voltage)
        for index, now in enumerate(outside.contacts):
            yield from (Step("contacts", (index, each)) for each in Detection if each is not now)
        for index, actor in enumerate(state.actors):
            if actor != _GONE:
                yield Step("crash", index)
                if self.is_timing(actor) and not self.is_waiting(actor):
                    yield Step("expire", index)
        yield Step("reset")
        if not state.paused and self.parts.facts(state.group).granted:
            yield Step("pause")

    def is_timing(self, actor: int) -> bool:
        return actor != _GONE and self.parts.guards.items[actor].core.deadline is not None

    def is_waiting(self, actor: int) -> bool:
        """For a short time that is sure to pass, unlike tmax."""
        deadline = self.parts.guards.items[actor].core.deadline
        return deadline is not None and deadline < self._tmax

    def take(self, state: State, step: Step) -> tuple[State, list[Step]]:
        """The next state and its chores. Raises `Broken`."""
        turn = _Turn(self, state)
        try:
            turn.take(step)
            turn.take_the_idle()
        except AssertionError as error:
            raise Broken("An invariant", str(error)) from error
        after = turn.state()
        if chores := self.chores(after):
            return after, chores
        timing = self.is_timing(after.actors[self.supervisor])
        est_state = self.parts.facts(after.group).state
        turn.outside.rest(est_state, self.crucial, timing=timing, is_common=self.point.common_drive)
        return turn.state(), chores


class _Turn:
    def __init__(self, model: Model, state: State) -> None:
        self._model = model
        self._parts = model.parts
        actors, self._group, self._mail, self._handshake, self._paused, outside = state
        self._actors = list(actors)
        self.outside = Outside(*outside)

    def state(self) -> State:
        actors = tuple(self._actors)
        outside = self.outside.frozen()
        return State(actors, self._group, self._mail, self._handshake, self._paused, outside)

    def take(self, step: Step) -> None:
        model = self._model
        outside = self.outside
        (kind, what) = step
        if kind == "deliver":
            at = self._mail.index(what)
            self._mail = self._mail[:at] + self._mail[at + 1 :]
            receiver = model.receiver(what)
            self._decide(what) if receiver == len(self._actors) else self._act(receiver, what)
        elif kind in ("stroke", "contacts"):
            outside.touch(what[0], what[1], model.motions[what[0]])
            if kind == "stroke" and self._actors[what[0]] != _GONE:
                self._act(what[0], _WAKE)
        elif kind in ("sample", "expire", "wait"):
            if kind == "wait":
                waited = self._parts.guards.items[self._actors[what]].core.deadline or 0
                outside.wait(what, waited / SECOND, model.motions[what])
            self._act(what, _WAKE if kind == "sample" else _EXPIRED)
        elif kind == "greet":
            self._handshake += 1
            self._act(model.sci, model.greeting[self._handshake - 1])
        elif kind == "command":
            outside.command(what)
            self._act(model.sci, model.commands[what])
        elif kind in model.endings:
            outside.disconnect()
            outside.released |= kind == "release"
            self._handshake = _SUSPENDED if kind == "release" else _LINKED
            self._act(model.sci, model.endings[kind])
        elif kind == "voltage":
            outside.has_voltage = what
        elif kind == "link lost":
            self._end_link()
            self._act(model.sci, _LOST)
        elif kind == "crash":  # and hang: either way it stops, and its node finds out later
            self._post(self._parts.crash_report(self._actors[what]))
            self._remove(what)
            outside.failed = True
        elif kind == "pause":
            self._paused = outside.failed = True
            outside.forget_commands()
        else:
            self._decide(kind)

    def take_the_idle(self) -> None:
        """The one reduction: a notice from the node, or a message of a boot that is over, is taken
        at once if the core is seen to do nothing outward with it. Its timing can show nowhere.
        """
        granted = self._parts.facts(self._group).granted
        letters = self._parts.letters.items
        for letter in self._model.heads(self._mail):
            index = self._model.receiver(letter)
            if index < len(self._actors) and not 0 != letters[letter].boot == granted:
                _, outputs = self._outcome(index, letter)
                if not outputs or (outputs == (Gate.REFUSE,) and self._handshake == _NO_LINK):
                    self.take(Step("deliver", letter))
                    self.take_the_idle()
                    return

    def _outcome(self, index: int, event: int | Event) -> tuple[int, tuple[Output, ...]]:
        lease = Lease(self._parts.facts(self._group).granted, 0 if self._paused else 1)
        contacts = self.outside.contacts[index] if index < self._model.n else None
        return self._parts.act(
            self._actors[index], event, lease, contacts, _voltage(index, self.outside)
        )

    def _act(self, index: int, event: int | Event) -> None:
        model = self._model
        outside = self.outside
        self._actors[index], outputs = self._outcome(index, event)
        sides = []
        for output in outputs:
            if isinstance(output, int):
                self._post(output)
            elif isinstance(output, Drive):
                sides.append(output.side)
            elif isinstance(output, Gate):
                self._end_link()
                self._handshake = 0 if output is Gate.OPEN else _NO_LINK
            elif isinstance(output, MsgPointPosition) and self._handshake > 0:
                outside.report(output.position, output.degraded, model.crucial)
            elif isinstance(output, MsgPdiNotAvailable) and self._handshake > 0:
                outside.disconnect()
                self._handshake = _SUSPENDED
            elif isinstance(output, MsgPdiAvailable) and self._handshake == _SUSPENDED:
                self._handshake = _LINKED
            elif isinstance(output, MsgInitialisationCompleted) and self._handshake > 0:
                outside.connected = True
        if self._paused:
            outside.forget_commands()
        if sides:
            outside.drive(index, sides, model.motions[index], redrives=model.redrives)
        if index < model.n and outside.motors[index] and not model.is_timing(self._actors[index]):
            raise Broken("S3", "a motor runs with no timer of its machine's own")

    def _decide(self, event: int | str) -> None:
        if self._paused:
            self._paused = False
            self._decide("pause")
        outside = self.outside
        before = self._parts.facts(self._group)
        if event == "reset":
            self._mail = tuple(map(self._parts.backdated, self._mail))
            for letter in self._mail:
                self._model.receiver(letter)
            outside.failed = False
            outside.doubtful = Detection.ERROR in outside.contacts
        self._group, duties = self._parts.decide(self._group, event)
        after = self._parts.facts(self._group)
        if event == "reset" or after.granted != before.granted:
            outside.forget_commands()
        if before.state == "FALLBACK_MODE" != after.state and event != "reset":
            raise Broken("S5", "the point leaves FALLBACK_MODE without a reset")
        for duty in duties:
            if isinstance(duty, int):
                self._post(duty)
            else:
                self._carry_out(duty, self._model.names.index(duty.actor))

    def _carry_out(self, duty: Spawn | Retire | EndLink, index: int) -> None:
        if isinstance(duty, Spawn):
            self._actors[index] = self._parts.spawn(duty.actor, duty.incarnation)
            return
        if index == self._model.sci:
            self._end_link()
        if isinstance(duty, EndLink) and self._model.endings and self._actors[index] != _GONE:
            self._act(index, _LOST)
        if isinstance(duty, Retire):
            self._remove(index)
            if index < self._model.n:
                self.outside.drive(index, [None], self._model.motions[index], redrives=False)

    def _remove(self, index: int) -> None:
        self._actors[index] = _GONE
        self._mail = tuple(each for each in self._mail if self._model.receiver(each) != index)

    def _post(self, letter: int) -> None:
        model = self._model
        receiver = model.receiver(letter)
        if receiver < len(self._actors) and self._actors[receiver] == _GONE:
            return
        receivers = [model.receiver(each) for each in self._mail]
        if (queued := receivers.count(receiver) + 1) > model.longest_queue:
            model.longest_queue = queued
            if queued > QUEUE_BOUND:
                raise Broken("The bound", f"a queue holds more than {QUEUE_BOUND} messages")
        at = sum(each <= receiver for each in receivers)
        self._mail = (*self._mail[:at], letter, *self._mail[at:])

    def _end_link(self) -> None:
        self._handshake = _NO_LINK
        self.outside.disconnect()


def _voltage(index: int, outside: Outside) -> bool | None:
    return None if index or outside.has_voltage else False
