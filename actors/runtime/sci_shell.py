"""The SCI actor's shell: feeds its core from the link, at a pace that its neighbours can bear."""

from collections.abc import Callable

from actors.core import Effect, Gate, Transmit
from actors.messages import Envelope
from actors.runtime.guard import Guard
from actors.runtime.link_backlog import LinkBacklog
from actors.runtime.shell import Host, Shell
from actors.runtime.throttle import Throttle
from actors.sci import PdiCore
from transport.durations import MS, earliest
from transport.link import Link, LinkData, LinkDown, LinkEvent, LinkTrouble

_BATCH = 64
_PAUSE = 5 * MS
"""After a batch that has not emptied the link."""


class SciShell(Shell):
    def __init__(self, guard: Guard, host: Host, open_link: Callable[[], Link]) -> None:
        super().__init__(guard, host)
        assert isinstance(guard.core, PdiCore)
        self._core, self._open_link = guard.core, open_link
        self._throttle, self._backlog = Throttle(), LinkBacklog(guard.span)
        self._paused_until = 0
        self._has_link = self._was_cut = False

    def start(self) -> None:
        self._link = self._open_link()
        self._has_link = True
        super().start()

    def end_link(self) -> None:
        """For the node, from any thread. The core hears of it in this actor's next turn."""
        if self._has_link:
            self._link.end()
            self._was_cut = True

    def handle(self, envelope: Envelope | None) -> None:
        if self._was_cut:
            self._was_cut = False
            self._feed(LinkDown("its node ended it"))
        super().handle(envelope)
        if envelope is not None:
            return
        if self._backlog.unread_since is None:
            self._take_next()
        elif self.host.now() >= self._resume_at():
            self._catch_up()

    def wake_at(self) -> int | None:
        if self._backlog.unread_since is not None:
            return earliest(super().wake_at(), self._resume_at())
        return 0 if self._link.has_event() else super().wake_at()

    def descriptors(self) -> list[tuple[int, int]]:
        return self._link.descriptors() if self._backlog.unread_since is None else []

    def _resume_at(self) -> int:
        return max(self._throttle.opens_at, self._paused_until)

    def _take_next(self) -> None:
        now = self.host.now()
        if (event := self._link.receive()) is not None:
            self._deliver(event)
            if self._link.has_event() or now < self._throttle.opens_at:
                self._backlog.unread_since = now

    def _catch_up(self) -> None:
        backlog, began = self._backlog, self.host.now()
        is_empty = self._read_batch()
        now = self.host.now()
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
        """Whether the link has been seen empty."""
        for _ in range(_BATCH):
            if not self._backlog.has_room:
                break
            match event := self._link.receive():
                case None:
                    return True
                case LinkTrouble():
                    self._feed(event)
                case LinkData(data):
                    self._backlog.add(event, is_command=self._core.is_command(data))
                case _:
                    self._backlog.add(event, is_command=False)
        return False

    def _end_flooded_link(self, now: int) -> None:
        waited = f"{self.guard.span // MS} ms"
        text = f"commands come faster than they can be read, and some have waited for {waited}"
        self._backlog.clear(now)
        self._feed(LinkTrouble(f"{text}: the link is ended"))
        self._feed(LinkDown("it was flooded with commands"))

    def _deliver(self, event: LinkEvent) -> None:
        lease = self.host.lease()
        effects = self.guard.handle(event, now := self.host.now(), lease)
        if any(isinstance(each, Envelope | Transmit) for each in effects):  # or it was ignored
            self._throttle.taken(now)
        self._perform(effects)

    def _act(self, effect: Effect) -> None:
        match effect:
            case Transmit(data):
                self._link.send(data)
                self._throttle.answered()
            case Gate.OPEN:
                self._link.open()
            case Gate.END:
                self._link.end()
                self._backlog.clear(self.host.now())
            case Gate.REFUSE:
                self._link.refuse()
                self._backlog.clear(self.host.now())
            case _:
                super()._act(effect)
