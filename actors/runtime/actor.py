"""The base of a point's actors. It makes the dispatcher their pykka runtime.

pykka has three hooks for a runtime: the inbox, the future and the actor's loop. Our inbox sends
each message over the node's bus, and our loop is the turns that the dispatcher gives. So an actor
is made by `start()`, reached by `ActorRef.tell` and ended by `stop(block=False)`.
"""

import contextlib
from abc import abstractmethod
from collections.abc import Callable
from types import TracebackType
from typing import Any

import pykka
from msgspec import Struct
from pykka.messages import _ActorStop

from actors.core import Effect, Event, Expired, Lease, Note, unexpected
from actors.drivers.failures import Killed, describe
from actors.messages import Crashed, Envelope, Incarnation, Poison, Started, point_of
from actors.runtime.dispatcher import Dispatcher, MailboxFull
from actors.runtime.guard import Guard
from actors.runtime.snapshots import Snapshot
from actors.runtime.task import Task, Watched
from actors.runtime.workload import Workload
from transport.bus.packing import own_unpacker, pack

_unpack = own_unpacker(Envelope)


class NodeServices(Struct, frozen=True):
    """What a node gives all of its actors."""

    dispatcher: Dispatcher
    lease: Callable[[str], Lease]
    """Of the point with this name."""
    send: Callable[[Envelope], None]
    """It is `RunningActors.send`, which knows where each receiver is."""
    note: Callable[[str, Note, int], None]
    workload: Workload
    snapshots: dict[Incarnation, Snapshot]


class BusInbox:
    """Sends an actor's messages over the bus. Nothing waits in the inbox itself."""

    def __init__(self, actor: "PointActor") -> None:
        self.actor: PointActor | None = actor
        """None once it has ended, so that no cycle keeps it in memory."""
        self.dispatcher = actor.node.dispatcher
        self._address = actor.address
        self._workload = actor.node.workload
        self._key = (actor.guard.name, actor.guard.incarnation)

    def put(self, letter: Any, /) -> None:
        if isinstance(letter.message, _ActorStop):
            if (actor := self.actor) is not None:
                actor.retire(letter.reply_to)
        elif letter.reply_to is None and isinstance(letter.message, Envelope):
            self._post(pack(letter.message))
        else:  # pykka would give an exception to the asker, and let the actor live on
            raise TypeError("an actor of a point takes envelopes by `tell`, and nothing else")

    def _post(self, data: bytes) -> None:
        self._workload.add_mail(self._key)
        try:
            self.dispatcher.post(self._address, data)
        except MailboxFull:
            self._workload.finish_mail(self._key)
            raise

    def wake(self) -> None:
        """Give the actor a turn without a message."""
        if (actor := self.actor) is not None:
            self.dispatcher.wake(actor)


class PointActor(pykka.Actor, Task):
    """One incarnation of an actor. It feeds its guarded core, and carries out the effects.

    It holds no recovery code: whatever goes wrong, it tells its node and ends.
    """

    def __init__(self, guard: Guard, node: NodeServices) -> None:
        # Mail for one incarnation must never reach the next.
        Task.__init__(self, f"{guard.name}#{guard.incarnation}".encode())
        self.guard = guard
        self.node = node
        self.now = node.dispatcher.threads.now
        self._point = point_of(guard.name)
        self._key = (guard.name, guard.incarnation)
        self._retired = node.dispatcher.threads.flag()
        self._stop_reply: pykka.Future[None] | None = None
        self._has_started = False
        self._inbox = BusInbox(self)
        pykka.Actor.__init__(self)

    # The runtime

    def _create_actor_inbox(self) -> Any:  # type: ignore[override]  # pykka calls it on the actor
        return self._inbox

    @staticmethod
    def _create_future() -> pykka.Future[Any]:
        return pykka.ThreadingFuture()

    def _start_actor_loop(self) -> None:
        self.node.dispatcher.add(self)

    def retire(self, reply: pykka.Future[None] | None) -> None:
        """Take the actor's lease and voice away at once. It stops in its next turn, if ever.

        A stop must not queue behind the mail, since the actor may be hung.
        """
        self._stop_reply = reply
        self._retired.set()
        self.node.workload.forget(self._key)
        self.node.snapshots.pop(self._key, None)
        self._inbox.wake()

    def turn(self, mail: bytes | None) -> None:
        if self._retired.is_set():
            self._stop()
            self._end()
            return
        self.node.workload.busy[self._key] = self.now()
        try:
            self._handle(mail)
        except BaseException as error:  # noqa: BLE001  # even SystemExit concerns this actor alone
            pykka.ActorRegistry.unregister(self.actor_ref)
            self.actor_stopped.set()
            self.on_failure(type(error), error, error.__traceback__)
            self._end()
        else:
            self.node.workload.busy.pop(self._key, None)
            if mail is not None:
                self.node.workload.finish_mail(self._key)

    def _handle(self, mail: bytes | None) -> None:
        if not self._has_started:
            self.on_start()
            self._has_started = True
        elif mail is None:
            self.on_wake()
        if mail is not None:
            self.on_receive(_unpack(mail))
        self.due = self.wake_at()
        self.watched = self.descriptors()
        self.node.snapshots[self._key] = self.snapshot()

    def _end(self) -> None:
        self.due = None
        self.watched = ()
        self.has_ended = True
        self._inbox.actor = None
        self.node.workload.mail.pop(self._key, None)
        self.node.snapshots.pop(self._key, None)
        if self._stop_reply is not None:
            self._stop_reply.set(None)

    # pykka's hooks

    def on_start(self) -> None:
        self.send(self.guard.to_node(Started()))

    def on_receive(self, message: Envelope) -> None:
        if isinstance(message.body, Poison):
            self.node.workload.busy[self._key] = message.born
            if message.body.hang:
                self._retired.wait()
            raise Killed("killed on request")
        self.handle(message)

    def on_failure(
        self,
        exception_type: type[BaseException] | None,
        exception_value: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """Tell the node. Should the news be lost, staying busy gets the actor found as hung."""
        assert exception_value is not None
        verb = "crashed" if self._has_started else "failed to start"
        reason = f"{self.guard.name} {verb}: {describe(exception_value)}"
        with contextlib.suppress(MailboxFull):
            self.send(
                self.guard.to_node(Crashed(reason, self.node.workload.busy.get(self._key, 0)))
            )
            self.node.workload.busy.pop(self._key, None)

    # What each kind of actor may add to

    def on_wake(self) -> None:
        """Take a turn without a message: `wake_at` has come, or there is input."""
        self._expire()

    def handle(self, envelope: Envelope) -> None:
        self._expire()
        self.feed(envelope)

    def wake_at(self) -> int | None:
        return self.guard.core.deadline

    def descriptors(self) -> Watched:
        return ()

    @abstractmethod
    def snapshot(self) -> Snapshot: ...

    def act(self, effect: Effect) -> None:
        """Carry out an effect that is neither a message nor a note."""
        raise unexpected(effect)

    # What each kind of actor uses

    def lease(self) -> Lease:
        return Lease(0, 0) if self._retired.is_set() else self.node.lease(self._point)

    def send(self, envelope: Envelope) -> None:
        if not self._retired.is_set():
            self.node.send(envelope)

    def feed(self, event: Envelope | Event) -> None:
        lease = self.lease()
        self.perform(self.guard.handle(event, self.now(), lease))

    def perform(self, effects: list[Effect]) -> None:
        for effect in effects:
            if isinstance(effect, Envelope):
                self.send(effect)
            elif not isinstance(effect, Note):
                self.act(effect)
            elif not self._retired.is_set():
                self.node.note(self.guard.name, effect, self.guard.boot)

    def _expire(self) -> None:
        deadline = self.guard.core.deadline
        if deadline is not None and self.now() >= deadline:
            self.feed(Expired())
