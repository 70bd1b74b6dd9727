"""The actor that speaks to the interlocking. It reads its link at a pace that others can bear."""

from collections.abc import Callable

from actors.core import Effect, Gate, Transmit
from actors.messages import Envelope
from actors.runtime.actor import NodeServices, PointActor
from actors.runtime.guard import Guard
from actors.runtime.link_backlog import LinkBacklog
from actors.runtime.snapshots import SciSnapshot
from actors.runtime.task import Watched
from actors.runtime.throttle import Throttle
from actors.sci import PdiCore
from transport.durations import MS, earliest
from transport.link import Link, LinkData, LinkDown, LinkEvent, LinkTrouble, LinkUp

_BATCH = 64
_PAUSE = 5 * MS
"""After a batch that has not emptied the link."""


class LinkHold:
    """One incarnation's hold on its point's link. Through it the node can end the connection."""

    def __init__(self, log_end: Callable[[], None]) -> None:
        self._log_end = log_end
        self.is_connected = False
        """It only decides whether an end is logged."""
        self.link: Link | None = None
        """None until the actor has opened it, if `apply` has brought the link."""
        self.was_ended = False
        self.is_revoked = False
        self.wake: Callable[[], None] = lambda: None

    def end(self) -> None:
        """End the connection, from any thread. The core hears of it in its actor's next turn."""
        if self.link is not None:
            self.link.end()
            self.was_ended = True
            self.wake()
            self.note_end()

    def note_end(self) -> None:
        """Log that the point has ended its connection, if it had one."""
        if self.is_connected:
            self.is_connected = False
            self._log_end()


class SciActor(PointActor):
    def __init__(
        self, guard: Guard, node: NodeServices, hold: LinkHold, open_link: Callable[[], Link]
    ) -> None:
        super().__init__(guard, node)
        assert isinstance(guard.core, PdiCore)
        self._core = guard.core
        self._hold = hold
        self._open_link = open_link
        self._throttle = Throttle()
        self._backlog = LinkBacklog(guard.lease_length)
        self._paused_until = 0
        hold.wake = self._inbox.wake

    def on_start(self) -> None:
        self._link = self._hold.link = self._hold.link or self._open_link()
        super().on_start()

    def on_wake(self) -> None:
        self._notice_end()
        super().on_wake()
        if self._backlog.unread_since is None:
            self._take_next()
        elif self.now() >= self._resume_at():
            self._catch_up()

    def handle(self, envelope: Envelope) -> None:
        self._notice_end()
        super().handle(envelope)

    def wake_at(self) -> int | None:
        if self._backlog.unread_since is not None:
            return earliest(super().wake_at(), self._resume_at())
        return 0 if self._link.has_event() else super().wake_at()

    def descriptors(self) -> Watched:
        return self._link.descriptors() if self._backlog.unread_since is None else []

    def snapshot(self) -> SciSnapshot:
        return SciSnapshot(self.guard.boot, self._core.state, self._core.trouble)

    def _notice_end(self) -> None:
        if self._hold.was_ended:
            self._hold.was_ended = False
            self.feed(LinkDown("its node ended it"))

    def _resume_at(self) -> int:
        return max(self._throttle.opens_at, self._paused_until)

    def _take_next(self) -> None:
        now = self.now()
        if (event := self._link.receive()) is not None:
            self._deliver(event)
            if self._link.has_event() or now < self._throttle.opens_at:
                self._backlog.unread_since = now

    def _catch_up(self) -> None:
        backlog = self._backlog
        began = self.now()
        is_empty = self._read_batch()
        now = self.now()
        if is_empty:
            backlog.unread_since = began
        else:
            self._paused_until = now + _PAUSE
        backlog.drop_superseded(now)
        if backlog.is_overdue(now):
            self._end_flooded_link(now)
        elif (event := backlog.take(link_is_empty=is_empty)) is not None:
            self._deliver(event)
        if is_empty and not backlog and now >= self._throttle.opens_at:
            backlog.unread_since = None

    def _read_batch(self) -> bool:
        """Move a batch of events from the link into the backlog. Return True if none is left."""
        for _ in range(_BATCH):
            if not self._backlog.has_room:
                break
            match event := self._link.receive():
                case None:
                    return True
                case LinkTrouble():
                    self.feed(event)
                case LinkData(data):
                    self._backlog.add(event, is_command=self._core.is_command(data))
                case _:
                    self._backlog.add(event, is_command=False)
        return False

    def _end_flooded_link(self, now: int) -> None:
        waited = f"{self.guard.lease_length // MS} ms"
        text = f"commands come faster than they can be read, and some have waited for {waited}"
        self._backlog.clear(now)
        self.feed(LinkTrouble(f"{text}: the link is ended"))
        self.feed(LinkDown("it was flooded with commands"))

    def _deliver(self, event: LinkEvent) -> None:
        if type(event) is LinkUp:
            self._hold.is_connected = True
        elif type(event) is LinkDown:
            self._hold.is_connected = False
        lease = self.lease()
        effects = self.guard.handle(event, now := self.now(), lease)
        if any(isinstance(each, Envelope | Transmit) for each in effects):  # or it was ignored
            self._throttle.taken(now)
        self.perform(effects)

    def act(self, effect: Effect) -> None:
        match effect:
            case Transmit(data):
                self._link.send(data)
                self._throttle.answered()
            case Gate.OPEN:
                self._link.open()
            case Gate.END:
                self._link.end()
                self._hold.is_connected = False  # the core logs why
                self._backlog.clear(self.now())
            case Gate.REFUSE:
                self._link.refuse()
                self._hold.note_end()
                self._backlog.clear(self.now())
            case _:
                super().act(effect)
