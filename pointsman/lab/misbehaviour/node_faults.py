"""The misbehaving points of one node. It decides which points may have a fault."""

from actors.core import Note, Topic
from actors.messages import point_of
from pointsman.errors import UsageError
from pointsman.lab.misbehaviour.core import Effect, Misbehaviour
from pointsman.lab.misbehaviour.link import MisbehavingLink
from pointsman.operation.faults import CheckedFault, LinkFault, Wording, read_fault
from supervisor.config.model import PointConfig
from supervisor.node.link_faults import FaultServices
from supervisor.node.requests import Done, Misbehave, Refusal, Reply, StandingFault
from transport.durations import earliest
from transport.link import Link


class NodeFaults:
    """Takes the requests for faults.

    Any thread may call `wrap` and `note`, and only the node's turns may call the rest.
    """

    def __init__(self, node: FaultServices) -> None:
        self._node = node
        self._links: dict[str, MisbehavingLink] = {}
        self._faulty: dict[str, PointConfig] = {}
        """The points that may have a fault, as they were configured when they were given it."""

    def wrap(self, point: PointConfig, link: Link) -> Link:
        return MisbehavingLink(link, Misbehaviour(point), self._node, self._links)

    def answer(self, request: Misbehave, now: int) -> Reply:
        core = self._node.core
        self.update(now)
        point = core.station.points.get(request.point)
        link = self._links.get(request.point)
        group = core.groups.get(request.point)
        if point is None or link is None or group is None:
            return Refusal(f"node {core.name} is not running the point {request.point}")
        wording = Wording(point.name, request.kind, request.value, request.telegram, request.times)
        try:
            fault = read_fault(wording, {point.name: point})
        except UsageError as error:
            return Refusal(str(error))
        if fault.kind not in list(LinkFault):
            return Refusal(f"{fault.kind} is not a fault of a link")
        if fault.kind != LinkFault.CLEAR and (reason := _objection(point, group.point)):
            return Refusal(reason)
        with link.lock:
            if fault.kind == LinkFault.SEND and (reason := _why_not_now(link.core)):
                return Refusal(reason)
            self._log(point.name, f"simulating: {_words(wording)}")
            self._faulty[point.name] = point
            link.act(lambda each: _obey(each, point, fault, now))
        self._node.wake_node()
        return Done()

    def standing(self, point: str) -> tuple[StandingFault, ...]:
        if point not in self._faulty or (link := self._links.get(point)) is None:
            return ()
        with link.lock:
            return link.core.standing()

    def update(self, now: int) -> int | None:
        due = None
        for name, point in list(self._faulty.items()):
            link = self._links.get(name)
            if link is None or not link.core.is_active:
                del self._faulty[name]
                continue
            with link.lock:
                running = self._node.core.station.points.get(name)
                if running is not point and running != point:
                    self._log(name, "its simulated faults are over: `apply` has changed the point")
                    link.act(lambda core: core.clear(now))
                elif (deadline := link.core.deadline) is not None and now >= deadline:
                    link.act(lambda core: core.advance(now))
                due = earliest(due, link.core.deadline)
        return due

    def note(self, source: str, note: Note, boot: int) -> None:
        if note.topic is Topic.TELEGRAM and note.text.startswith("sent "):
            link = self._links.get(point_of(source))
            if link is not None and link.has_logged_last_telegram:
                return
        self._node.note(source, note, boot)

    def _log(self, point: str, text: str) -> None:
        self._node.note(point, Note(Topic.STATE, text), 0)


def _objection(installed: PointConfig, running: PointConfig) -> str | None:
    """Return why a point may not misbehave, or None if it may.

    Its two configurations differ during an `apply`.
    """
    for machine in (*installed.machines, *running.machines):
        if machine.driver != "sim":
            return (
                f"{installed.name} may misbehave only if all of its machines are simulated, "
                f"and {machine.actor} has the driver {machine.driver}"
            )
    if installed != running:
        return f"{installed.name} is about to take new data. Try again once it has"
    return None


def _why_not_now(core: Misbehaviour) -> str | None:
    if not core.is_linked:
        return f"{core.point.name} has no link to an interlocking, so it can send nothing"
    if core.is_stream_silent:
        return f"the link of {core.point.name} is silent, so it can send nothing"
    return None


def _obey(core: Misbehaviour, point: PointConfig, fault: CheckedFault, now: int) -> list[Effect]:
    if fault.kind == LinkFault.CLEAR:
        return core.clear(now)
    core.configure(point)
    if fault.kind == LinkFault.SEND:
        return core.send_bytes(fault.data)
    core.add(fault, now)
    return []


def _words(wording: Wording) -> str:
    words = [wording.kind.lower(), wording.value]
    if wording.telegram is not None:
        words.append(f"--telegram {wording.telegram}")
    if wording.times is not None:
        words.append(f"--times {wording.times}")
    return " ".join(filter(None, words))
