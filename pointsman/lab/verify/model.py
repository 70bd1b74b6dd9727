"""One point's cores, wired together: a state, what can happen in it, and what follows."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

from actors.core import Drive, Event, Expired, Gate, Lease
from actors.machine import MachineCore
from actors.messages import EST, NODE, SCI, SUPERVISOR, Detection, Wake, actor_name
from pointsman.interlocking.core import terms_for
from pointsman.lab.verify.parts import ActorTurn, NumberedCores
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


class ModelState(NamedTuple):
    actors: tuple[int, ...]
    """The numbered state of each actor: the machines, then SCI, EST and the supervisor."""
    group: int
    mail: tuple[int, ...]
    """The numbered messages under way: one mailbox after another, each in order."""
    handshake: int
    """How far the interlocking has come in establishing the connection."""
    paused: bool
    outside: tuple[Any, ...]
    """The fields of an `Outside`, which is quicker to hash and to compare as a plain tuple."""

    @property
    def contacts(self) -> tuple[Detection, ...]:
        return cast("tuple[Detection, ...]", self.outside[0])

    @property
    def motors(self) -> tuple[Side | None, ...]:
        return cast("tuple[Side | None, ...]", self.outside[1])


class ModelStep(NamedTuple):
    kind: str
    what: Any = None


class Successor(NamedTuple):
    state: ModelState
    pending: list[ModelStep]


class Model:
    def __init__(self, point: PointConfig) -> None:
        self.parts = NumberedCores(point)
        self.machine_count = len(point.machines)
        roles = (actor_name(point.name, role) for role in (SCI, EST, SUPERVISOR))
        self.names = [*(machine.actor for machine in point.machines), *roles]
        self.motions = [machine.motion for machine in point.machines]
        self._tmax = micros(point.tmax)
        self.longest_queue = 0
        self.sci = self.machine_count
        self.est = self.sci + 1
        self.supervisor = self.sci + 2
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

    def initial_state(self) -> ModelState:
        """Return the state before the node starts, with every machine at the left."""
        outside = Outside(
            (Detection.LEFT,) * self.machine_count,
            (None,) * self.machine_count,
            (None,) * self.machine_count,
        ).frozen()
        return ModelState(
            (_GONE,) * len(self.names), self.parts.first_group, (), _NO_LINK, False, outside
        )

    def receiver(self, message: int) -> int:
        """Return the index of the message's receiver. The node comes after the actors."""
        while message >= len(self._receivers):
            envelope = self.parts.messages.items[len(self._receivers)]
            self._receivers.append([*self.names, NODE].index(envelope.receiver))
        return self._receivers[message]

    def heads(self, mail: tuple[int, ...]) -> list[int]:
        """Return the first message of each mailbox."""
        return list({self._receivers[message]: message for message in reversed(mail)}.values())

    def pending_steps(self, state: ModelState) -> list[ModelStep]:
        """Return the steps that the point will take by itself. It is at rest when there is none."""
        steps = [ModelStep("deliver", message) for message in self.heads(state.mail)]
        for index, contacts in enumerate(state.contacts):
            if (actor := state.actors[index]) != _GONE:
                core = self.parts.guards.items[actor].core
                seen = (contacts, _voltage(index, Outside(*state.outside)))
                assert isinstance(core, MachineCore)
                if (core.contacts.shown, core.drive_voltage) != seen:
                    steps.append(ModelStep("sample", index))
                if self.is_waiting(actor):
                    steps.append(ModelStep("wait", index))
        if (est := state.actors[self.est]) != _GONE and self.is_waiting(est):
            steps.append(ModelStep("expire", self.est))
        if 0 <= state.handshake < len(self.greeting) and state.actors[self.sci] != _GONE:
            steps.append(ModelStep("greet"))
        if state.paused:
            steps.append(ModelStep("wake"))
        elif self.parts.facts(state.group).is_waiting:
            steps.append(ModelStep("back-off"))
        return steps

    def strokes(self, state: ModelState) -> Iterator[ModelStep]:
        """Yield the steps in which a running motor moves its blades, which may also never happen.

        These are free of the bound, so they wait until the machine's last report has been read.
        Blades that are quicker than that are among the `events`.
        """
        for index, (contacts, motor) in enumerate(zip(state.contacts, state.motors, strict=True)):
            if not self.motions[index].drives:  # it is on the blades of the first machine
                first = state.contacts[0]
                motor = state.motors[0] or next((s for s in Side if first.at(s)), None)
                motor = motor if Outside(*state.outside).moving else None
            if motor is None or contacts is Detection.ERROR or contacts.at(motor):
                continue
            messages = self.parts.messages.items
            if all(messages[each].sender != self.names[index] for each in state.mail):
                between = contacts is Detection.NO_END_POSITION
                yield ModelStep(
                    "stroke", (index, Detection(motor) if between else Detection.NO_END_POSITION)
                )

    def events(self, state: ModelState) -> Iterator[ModelStep]:
        """Yield the outside events that may happen next. These count against the bound."""
        outside = Outside(*state.outside)
        if outside.connected and state.actors[self.sci] != _GONE:
            yield from (ModelStep("command", side) for side in Side)
            yield from map(ModelStep, self.endings)
        if state.handshake not in (0, _NO_LINK) and state.actors[self.sci] != _GONE:
            yield ModelStep("link lost")
        if self.point.observe_ability:
            yield ModelStep("voltage", not outside.has_voltage)
        for index, now in enumerate(outside.contacts):
            yield from (
                ModelStep("contacts", (index, each)) for each in Detection if each is not now
            )
        for index, actor in enumerate(state.actors):
            if actor != _GONE:
                yield ModelStep("crash", index)
                if self.is_timing(actor) and not self.is_waiting(actor):
                    yield ModelStep("expire", index)
        yield ModelStep("reset")
        if not state.paused and self.parts.facts(state.group).granted:
            yield ModelStep("pause")

    def is_timing(self, actor: int) -> bool:
        return actor != _GONE and self.parts.guards.items[actor].core.deadline is not None

    def is_waiting(self, actor: int) -> bool:
        """True if the actor waits for a short time that is sure to pass, unlike tmax."""
        deadline = self.parts.guards.items[actor].core.deadline
        return deadline is not None and deadline < self._tmax

    def take(self, state: ModelState, step: ModelStep) -> Successor:
        """Take one step, and return the next state with its pending steps.

        Raise `Broken` if a rule is.
        """
        turn = _Turn(self, state)
        try:
            turn.take(step)
            turn.take_inert_messages()
        except AssertionError as error:
            raise Broken("An invariant", str(error)) from error
        after = turn.state()
        if pending := self.pending_steps(after):
            return Successor(after, pending)
        timing = self.is_timing(after.actors[self.supervisor])
        est_state = self.parts.facts(after.group).state
        turn.outside.rest(est_state, self.crucial, timing=timing, is_common=self.point.common_drive)
        return Successor(turn.state(), pending)


class _Turn:
    """One step of the model, which works on a changeable copy of a state."""

    def __init__(self, model: Model, state: ModelState) -> None:
        self._model = model
        self._parts = model.parts
        actors, self._group, self._mail, self._handshake, self._paused, outside = state
        self._actors = list(actors)
        self.outside = Outside(*outside)

    def state(self) -> ModelState:
        actors = tuple(self._actors)
        outside = self.outside.frozen()
        return ModelState(actors, self._group, self._mail, self._handshake, self._paused, outside)

    def take(self, step: ModelStep) -> None:
        model = self._model
        outside = self.outside
        kind, what = step
        if kind == "deliver":
            at = self._mail.index(what)
            self._mail = self._mail[:at] + self._mail[at + 1 :]
            receiver = model.receiver(what)
            if receiver == len(self._actors):
                self._decide(what)
            else:
                self._act(receiver, what)
        elif kind in ("stroke", "contacts"):
            outside.set_contacts(what[0], what[1], model.motions[what[0]])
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
            self._paused = True
            outside.failed = True
            outside.forget_commands()
        else:
            self._decide(kind)

    def take_inert_messages(self) -> None:
        """Deliver at once the messages that have no outward effect.

        This is the search's one reduction. It applies to a notice from the node, or a message of a
        boot that is over, whose timing can show nowhere.
        """
        granted = self._parts.facts(self._group).granted
        messages = self._parts.messages.items
        for message in self._model.heads(self._mail):
            index = self._model.receiver(message)
            boot = messages[message].boot
            if index < len(self._actors) and (boot == 0 or boot != granted):
                _, outputs = self._outcome(index, message)
                if not outputs or (outputs == (Gate.REFUSE,) and self._handshake == _NO_LINK):
                    self.take(ModelStep("deliver", message))
                    self.take_inert_messages()
                    return

    def _outcome(self, index: int, event: int | Event) -> ActorTurn:
        lease = Lease(self._parts.facts(self._group).granted, 0 if self._paused else 1)
        contacts = self.outside.contacts[index] if index < self._model.machine_count else None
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
            outside.drive(index, sides, model.motions[index], redrives=model.point.profile.redrives)
        if (
            index < model.machine_count
            and outside.motors[index]
            and not model.is_timing(self._actors[index])
        ):
            raise Broken("S3", "a motor runs with no timer of its machine's own")

    def _decide(self, event: int | str) -> None:
        if self._paused:
            self._paused = False
            self._decide("pause")
        outside = self.outside
        before = self._parts.facts(self._group)
        if event == "reset":
            self._mail = tuple(map(self._parts.backdated, self._mail))
            for message in self._mail:
                self._model.receiver(message)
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
            if index < self._model.machine_count:
                self.outside.drive(index, [None], self._model.motions[index], redrives=False)

    def _remove(self, index: int) -> None:
        self._actors[index] = _GONE
        self._mail = tuple(each for each in self._mail if self._model.receiver(each) != index)

    def _post(self, message: int) -> None:
        model = self._model
        receiver = model.receiver(message)
        if receiver < len(self._actors) and self._actors[receiver] == _GONE:
            return
        receivers = [model.receiver(each) for each in self._mail]
        if (queued := receivers.count(receiver) + 1) > model.longest_queue:
            model.longest_queue = queued
            if queued > QUEUE_BOUND:
                raise Broken("The bound", f"a queue holds more than {QUEUE_BOUND} messages")
        at = sum(each <= receiver for each in receivers)
        self._mail = (*self._mail[:at], message, *self._mail[at:])

    def _end_link(self) -> None:
        self._handshake = _NO_LINK
        self.outside.disconnect()


def _voltage(index: int, outside: Outside) -> bool | None:
    return None if index or outside.has_voltage else False
