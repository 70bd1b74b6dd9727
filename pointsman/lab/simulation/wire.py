"""The link in virtual time."""

import contextlib
import functools
from collections import deque
from collections.abc import Callable
from typing import Protocol

from pointsman.lab.simulation.hub import VirtualHub
from pointsman.lab.testbed.monitor import Monitor
from pointsman.lab.testbed.timeline import Task
from pointsman.lab.testbed.witness import Witness
from supervisor.config.model import PointConfig
from transport.link import Link, LinkData, LinkDown, LinkEvent, LinkUp, PollItem
from transport.sci.telegrams import TelegramError
from transport.threads import READABLE


class Wire(Protocol):
    """What joins one point to its interlocking. `wake` is called when an event is waiting."""

    def point_end(self, wake: Task, hub: VirtualHub) -> Link: ...

    def interlocking_end(self, wake: Task) -> Link: ...


class StreamWire:
    """A wire like the `tcp` link: nothing is lost, and each end learns at once that the other has
    gone.
    """

    def __init__(self) -> None:
        self._server: _StreamEnd | None = None

    def point_end(self, wake: Task, hub: VirtualHub) -> Link:
        self._server = _StreamEnd(wake, None)
        return self._server

    def interlocking_end(self, wake: Task) -> Link:
        return _StreamEnd(wake, lambda: self._server)


class _StreamEnd(Link):
    def __init__(self, wake: Task, call: "Callable[[], _StreamEnd | None] | None") -> None:
        self._wake = wake
        self._call = call
        self._events: deque[LinkEvent] = deque()
        self._peer: _StreamEnd | None = None
        self._admitting = False
        self._closed = False

    def open(self) -> None:
        if self._call is None:
            self._admitting = not self._closed
        elif (server := self._call()) is not None and server._admitting:
            server._admitting = False
            server._peer = self
            self._peer = server
            server._hear(LinkUp("the interlocking"))
            self._hear(LinkUp("the point"))
        else:
            self._hear(LinkDown("connection refused"))

    def end(self) -> None:
        self._events.clear()
        peer = self._peer
        self._peer = None
        if peer is not None:
            peer._peer = None
            peer._hear(LinkDown("closed by the peer"))

    def refuse(self) -> None:
        self._admitting = False
        self.end()

    def close(self) -> None:
        self._closed = True
        self.refuse()

    def send(self, data: bytes) -> None:
        if self._peer is not None:
            self._peer._hear(LinkData(data))

    def receive(self) -> LinkEvent | None:
        return self._events.popleft() if self._events else None

    def has_event(self) -> bool:
        return bool(self._events)

    def descriptors(self) -> list[PollItem]:
        return []

    def _hear(self, event: LinkEvent) -> None:
        self._events.append(event)
        self._wake()


class Tapped(Link):
    """The point's end of a link, which shows every telegram to the monitor."""

    def __init__(self, wire: Wire, hub: VirtualHub, point: PointConfig, monitor: Monitor) -> None:
        """Open the point's end of `wire`, and watch it for the monitor of `point`."""
        self._wire = wire
        self._hub = hub
        self._timeline = hub.threads.timeline
        self._inward = point.codec()
        self._outward = point.codec(of_interlocking=True)
        self._monitor = monitor
        self._descriptor = hub.threads.new_descriptor()
        self._begin()

    def _begin(self) -> None:
        wake = functools.partial(self._hub.threads.signal, self._descriptor)
        self._link = self._wire.point_end(wake, self._hub)
        self._witness = Witness(self._monitor)
        self._closed = False

    def successor(self) -> Link:
        """Return this link, opened anew for a new actor.

        It can be reused, because its old holder is retired and no virtual thread is stopped between
        two calls.
        """
        if not self._closed:
            self.close()
            self._begin()
        return self

    def open(self) -> None:
        self._link.open()

    def end(self) -> None:
        self._ended()
        self._link.end()

    def refuse(self) -> None:
        self._ended()
        self._link.refuse()

    def close(self) -> None:
        self._ended()
        self._closed = True
        self._link.close()

    def send(self, data: bytes) -> None:
        if not self._closed:
            self._witness.see(self._outward.decode(data), self._timeline.now)
            self._link.send(data)

    def receive(self) -> LinkEvent | None:
        event = self._link.receive()
        if isinstance(event, LinkData):
            with contextlib.suppress(TelegramError):
                self._witness.see(self._inward.decode(event.data), self._timeline.now)
        return event

    def has_event(self) -> bool:
        return self._link.has_event()

    def descriptors(self) -> list[PollItem]:
        return [PollItem(self._descriptor, READABLE)]

    def _ended(self) -> None:
        if not self._closed:
            self._monitor.link_ended(self._timeline.now)
