"""A link that stands between a point's SCI actor and its real link, and carries faults out."""

import random
import threading
from collections.abc import Callable

from actors.core import Note, Transmit
from actors.messages import SCI, actor_name
from pointsman.lab.misbehaviour.core import DropLink, Effect, Misbehaviour
from supervisor.node.link_faults import FaultServices
from transport.link import CertificateStatus, Link, LinkData, LinkDown, LinkEvent, LinkUp, PollItem
from transport.links.live_rasta import LiveRastaLink


class MisbehavingLink(Link):
    """A wrapper for a point's link. While the point has no fault, it passes every call on."""

    def __init__(
        self,
        inner: Link,
        core: Misbehaviour,
        node: FaultServices,
        links: dict[str, "MisbehavingLink"],
    ) -> None:
        """Wrap `inner`.

        The wrapper stays in `links`, under its point's name, until it is closed or has a successor.
        """
        self.core = core
        self.lock = threading.RLock()
        self.has_logged_last_telegram = False
        self._inner = inner
        self._node = node
        self._links = links
        self._name = core.point.name
        self._ending: LinkDown | None = None
        links[self._name] = self
        self._filter_packets()

    def act(self, decide: Callable[[Misbehaviour], list[Effect]]) -> None:
        """Take a step of the core from outside the SCI actor, and then wake that actor."""
        with self.lock:
            self._perform(decide(self.core))
            self._filter_packets()
        self._node.wake_reader(self._name)

    def open(self) -> None:
        self._forget_connection()
        self._inner.open()

    def end(self) -> None:
        self._inner.end()  # first, so that nothing here can hold it up
        self._forget_connection()

    def refuse(self) -> None:
        self._inner.refuse()
        self._forget_connection()

    def close(self) -> None:
        self._inner.close()
        with self.lock:
            self._forget_connection()
            if self._is_current:
                del self._links[self._name]

    def successor(self) -> Link:
        inner = self._inner.successor()
        with self.lock:
            self._forget_connection()
            return MisbehavingLink(inner, self.core, self._node, self._links)

    def send(self, data: bytes) -> None:
        with self.lock:
            self.has_logged_last_telegram = self.core.is_active and self._is_current
            if self.has_logged_last_telegram:
                self._perform(self.core.send(data, self._node.now()))
                self._node.wake_node()
            else:
                self._inner.send(data)

    def receive(self) -> LinkEvent | None:
        with self.lock:
            if (ending := self._ending) is not None:
                self._ending = None
                return ending
            if self.core.is_stream_silent or not self._is_current:
                return None
            match event := self._inner.receive():
                case LinkUp():
                    self.core.link_up()
                case LinkDown():
                    self._perform(self.core.link_down())
                case LinkData(data) if self.core.is_active:
                    self._perform(self.core.received(data))
            return event

    def has_event(self) -> bool:
        if self._ending is not None:
            return True
        return not self.core.is_stream_silent and self._inner.has_event()

    def descriptors(self) -> list[PollItem]:
        return [] if self.core.is_stream_silent else self._inner.descriptors()

    def diagnosis(self) -> str | None:
        return self._inner.diagnosis()

    def certificates(self) -> CertificateStatus | None:
        return self._inner.certificates()

    def counters(self) -> dict[str, int]:
        return self._inner.counters()

    @property
    def _is_current(self) -> bool:
        """True until the core has gone to a successor, whose connection this link must not
        touch.
        """
        return self._links.get(self._name) is self

    def _forget_connection(self) -> None:
        with self.lock:
            self._ending = None
            if self._is_current:
                self._perform(self.core.link_down())

    def _filter_packets(self) -> None:
        if isinstance(self._inner, LiveRastaLink):
            self._inner.passes = self._passes if self.core.is_active else None

    def _passes(self, channel: int) -> bool:
        """True if a packet gets through on this channel.

        It is called under the inner link's lock, and so must not take ours.
        """
        return self.core.passes(channel, random.random)

    def _perform(self, effects: list[Effect]) -> None:
        for effect in effects:
            match effect:
                case Transmit(data):
                    self._inner.send(data)
                case Note():
                    self._node.note(actor_name(self._name, SCI), effect, 0)
                case DropLink(reason):
                    self._inner.end()
                    self._ending = LinkDown(reason)
