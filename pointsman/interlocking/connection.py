"""A live connection to one point, kept up by a thread of its own."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import Literal, NamedTuple, Self

import zmq

from pointsman.errors import OperationError, UsageError
from pointsman.interlocking.core import Closed, Effect, Observation, PdiPhase, Received, Sent
from pointsman.interlocking.core_baseline4 import Baseline4Interlocking
from pointsman.interlocking.shell import InterlockingShell, core_for
from supervisor.config.model import PointConfig
from transport import clock
from transport.links.kinds import interlocking_end
from transport.sci.telegrams import (
    MsgAbilityToMove,
    MsgMovementFailed,
    MsgPointPosition,
    MsgTimeout,
    Position,
    Side,
)
from transport.wakeup import Wakeup

_HISTORY = 1000
_MARGIN = 1.0
"""Seconds beyond tmax that a point gets to answer."""
_DISPLACED = (Position.TRAILED, Position.UNINTENDED)
_LINKED = (
    PdiPhase.CHECKING_VERSION,
    PdiPhase.REQUESTING_STATUS,
    PdiPhase.RECEIVING_STATUS,
    PdiPhase.ESTABLISHED,
)


class Telegram(NamedTuple):
    """A telegram that the test interlocking has sent or received."""

    time: float
    """When it passed, as `time.time` gives it."""
    direction: Literal["sent", "received"]
    text: str
    data: bytes


def connect_patience(point: PointConfig) -> float:
    """Return how many seconds a command waits for a connection.

    A point that keeps its link may be in its maintenance pause.
    """
    pause = point.sci.maintenance_pause if point.baseline.keeps_link else 0
    return 5.0 + pause


def side_of(word: str) -> Side:
    try:
        return Side(word.strip().lower())
    except ValueError:
        raise UsageError(f"a point moves left or right, not {word!r}") from None


class Interlocking:
    """Plays the interlocking for one point. It connects, and reconnects, by itself."""

    def __init__(
        self,
        point: PointConfig,
        observer: Callable[[Observation], None] | None = None,
        checksum: bytes | None = None,
    ) -> None:
        self._point = point
        self._observer = observer
        self._changed = threading.Condition()
        self._history: deque[Telegram] = deque(maxlen=_HISTORY)
        self._unread: deque[Telegram] = deque(maxlen=_HISTORY)
        """The telegrams received since the last command that `wait_telegram` has not yet passed."""
        self._ends = 0
        self._closed: Closed | None = None
        self._awaited: Side | None = None
        self._outcome: Observation | None = None
        self._seen: set[str] = set()
        """The states and events that have occurred since `never` last began."""
        self._stopping = False
        self._unanswered: Side | None = None
        """The last command, until the point has said anything of its position."""
        core = core_for(point, checksum)
        self._shell = InterlockingShell(core, interlocking_end(point.sci), self._observe)
        self._wakeup = Wakeup()
        self._thread = threading.Thread(target=self._run, name=f"to {point.name}", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self.close()

    @property
    def connected(self) -> bool:
        """Whether the PDI connection is established."""
        return self._shell.core.phase is PdiPhase.ESTABLISHED

    @property
    def position(self) -> str:
        """The position as last reported, or `unknown` without a connection."""
        return str(self._shell.core.position or "unknown")

    @property
    def degraded_position(self) -> str:
        """The degraded position as last reported.

        `left`, `right`, `not_degraded` or `not_applicable`; `unknown` without a connection.
        """
        return str(report.degraded) if (report := self._shell.core.report) else "unknown"

    @property
    def able_to_move(self) -> bool | None:
        """Whether the point is able to move, or None unless it has said so on this connection."""
        return self._shell.core.is_able

    @property
    def trouble(self) -> str | None:
        """Why there is no connection, or what the link is discarding."""
        closed = self._closed
        if closed is not None and closed.disagreement:
            return closed.reason
        return self._shell.link.diagnosis() or (closed.reason if closed else None)

    @property
    def telegrams(self) -> list[str]:
        """The last telegrams from the point, such as `Msg_Point_Position left`."""
        with self._changed:
            return [each.text for each in self._history if each.direction == "received"]

    @property
    def traffic(self) -> list[Telegram]:
        """The last telegrams in both directions, with their times and bytes."""
        with self._changed:
            return list(self._history)

    @property
    def is_impermissible(self) -> bool:
        """True after an error of Baseline 4, when no connection is made until `reset`."""
        return self._shell.core.phase is PdiPhase.IMPERMISSIBLE

    def wait_telegram(self, text: str, timeout: float = 5.0) -> Telegram:
        """Wait for the point's next telegram that begins with these words, such as `Msg_Timeout`.

        The search begins at the last command, or after the telegram that was last returned.
        """
        wanted = text.casefold().split()

        def find() -> Telegram | None:
            fitting = (
                t for t in self._unread if t.text.casefold().split()[: len(wanted)] == wanted
            )
            return next(fitting, None)

        with self._changed:
            if (found := self._changed.wait_for(find, timeout)) is None:
                seen = ", ".join(each.text for each in list(self._unread)[-5:]) or "nothing"
                problem = f"{self._point.name} has sent no {text} within {timeout:g} s"
                raise OperationError(f"{problem}. It has sent {seen}")
            while self._unread.popleft() is not found:
                pass
            return found

    @contextlib.contextmanager
    def expecting_end(self) -> Iterator[None]:
        """Wait for the link to end after the `with` block, and drop it if it does not.

        Afterwards, `connected` is about the next link.
        """
        with self._changed:  # so no connection is established meanwhile
            ends = self._ends
            is_linked = self._shell.core.phase in _LINKED
            yield
            is_open = is_linked and not self._stopping
            if is_open and not self._changed.wait_for(lambda: self._ends > ends, _MARGIN):
                self.drop()

    def wait_connected(self, timeout: float = 5.0) -> None:
        """Wait until the PDI connection is established, or raise `OperationError`."""
        with self._changed:
            self._changed.wait_for(
                lambda: self.connected or bool(self._closed and self._closed.disagreement), timeout
            )
            if not self.connected:
                why = self.trouble or "no answer"
                raise OperationError(f"no connection to {self._point.name}: {why}")

    def wait_position(self, position: str, timeout: float = 5.0) -> None:
        """Wait until the point reports this position, or raise `OperationError`."""
        position = position.strip().lower()
        known = [*Position, "unknown"]
        if position not in known:
            raise UsageError(f"a position is one of {', '.join(known)}, not {position!r}")
        if position in _DISPLACED:
            position = self._point.baseline.displaced
        with self._changed:
            if not self._changed.wait_for(lambda: self.position == position, timeout):
                name = self._point.name
                raise OperationError(
                    f"{name} is {self.position}, not {position}, after {timeout} s"
                )

    def command(self, side: str) -> None:
        """Send Cd_Move_Point, and return at once."""
        with self._changed:
            if not self._shell.move(target := side_of(side)):
                raise OperationError(f"no connection to {self._point.name}")
            self._unread.clear()
            if self.position != target:
                self._unanswered = target
        self._wakeup.set()

    def move(self, side: str, timeout: float | None = None) -> None:
        """Send Cd_Move_Point and wait for that position, by default for a little over tmax."""
        self.begin_move(side, timeout)()

    def begin_move(self, side: str, timeout: float | None = None) -> Callable[[], None]:
        """Send Cd_Move_Point, and return a function that waits as `move` does."""
        target = side_of(side)
        began = time.monotonic()
        with self._changed:
            self.command(side)
            self._awaited = target
            self._outcome = None
            was_there = self.position == target

        def await_arrival() -> None:
            with self._changed:
                try:
                    why = self._await_arrival(target, began, timeout, was_there=was_there)
                finally:
                    self._awaited = None
            if why is not None:
                raise OperationError(f"{self._point.name} did not reach {side}: {why}")

        return await_arrival

    def never(self, what: str, duration: float) -> None:
        """Raise as soon as the point is in this position or `connected`, or reports a `timeout`.

        The briefest moment counts, and so does a timeout since the last command.
        """
        what = what.strip().lower()
        if what not in (known := [*Position, "unknown", "connected", "timeout"]):
            raise UsageError(f"never takes one of {', '.join(known)}, not {what!r}")
        if what in _DISPLACED:
            what = self._point.baseline.displaced
        began = time.monotonic()
        with self._changed:
            self._seen = self._present()
            if any(each.text == str(self._point.baseline.failure) for each in self._unread):
                self._seen.add("timeout")
            if self._changed.wait_for(lambda: what in self._seen, duration):
                event = "reported a timeout" if what == "timeout" else f"was {what}"
                took = time.monotonic() - began
                raise OperationError(
                    f"{self._point.name} {event} after {took:.2f} s, "
                    f"which must not happen within {duration:g} s"
                )

    def close_pdi(self) -> None:
        """Baseline 4: close the PDI connection until `open_pdi`. The link stays up."""
        self._operate("close", lambda core: core.close_pdi())

    def open_pdi(self) -> None:
        """Baseline 4: open the PDI connection again after `close_pdi`."""
        self._operate("open", lambda core: core.open_pdi(clock.now()))

    def release(self) -> None:
        """Baseline 4: release the point for maintenance. It is connected again after its pause."""
        with self._changed:
            if not self._operate("release", lambda core: core.release()):
                raise OperationError(f"no connection to {self._point.name}")

    def reset(self) -> None:
        """Baseline 4: permit a connection again after an error has made it IMPERMISSIBLE."""
        self._operate("reset", lambda core: core.reset(clock.now()))

    def drop(self) -> None:
        """End the link. A new one follows."""
        if self._stopping:
            return
        with self._changed:
            self._shell.drop(clock.now())
        self._wakeup.set()

    def close(self) -> None:
        """End the connection and the thread. No new connection follows."""
        if not self._stopping:
            self._stopping = True
            self._wakeup.set()
            self._thread.join()
            self._observer = None
            if isinstance(core := self._shell.core, Baseline4Interlocking):
                self._shell.perform(core.close_pdi())
            self._shell.drop(clock.now())
            self._shell.link.close()
            self._wakeup.close()

    def _present(self) -> set[str]:
        return {self.position, "connected"} if self.connected else {self.position}

    def _await_arrival(
        self, target: Side, began: float, timeout: float | None, *, was_there: bool
    ) -> str | None:
        """Wait for the point to arrive. Return None if it does, or else the reason."""
        point = self._point
        if was_there and not point.baseline.confirms_position:
            # No answer is due. But an earlier command may be about to take the blades away.
            self._changed.wait_for(lambda: self._unanswered is None or self._outcome, _MARGIN)
            if self.position == target:
                self._unanswered = None
                return None
        if self.able_to_move is False and self._outcome is None:
            return "it is unable to move"
        limit = f"tmax ({point.tmax:g} s)" if timeout is None else f"{timeout:g} s"
        give_up = began + (point.tmax + _MARGIN if timeout is None else timeout)
        self._changed.wait_for(lambda: self._outcome, give_up - time.monotonic())
        match self._outcome:
            case Received(MsgPointPosition()):
                return None
            case Closed(reason):
                return f"the connection ended: {reason}"
            case None:
                return f"it is {self.position} after {limit}"
        if self.position == target:
            return f"{self._outcome.telegram} came before the report of that position"
        return f"{self._outcome.telegram}, and it is {self.position}"

    def _operate(self, verb: str, action: Callable[[Baseline4Interlocking], list[Effect]]) -> bool:
        if not isinstance(core := self._shell.core, Baseline4Interlocking):
            raise UsageError(f"{self._point.name} has Baseline 3, and {verb} is for Baseline 4")
        with self._changed:
            before = core.phase
            self._shell.perform(action(core))
            if before is PdiPhase.IMPERMISSIBLE and core.phase is not before:
                self._closed = None
            self._wakeup.set()
            return core.phase is not before

    def _run(self) -> None:
        shell = self._shell
        wakeup = self._wakeup.socket.fileno()
        while not self._stopping:
            with self._changed:
                shell.turn(clock.now())
                watched = [(wakeup, int(zmq.POLLIN)), *shell.link.descriptors()]
                timeout = clock.poll_timeout(shell.wake_at())
            if any(ready == wakeup for ready, _ in zmq.zmq_poll(watched, timeout)):
                self._wakeup.clear()

    def _observe(self, observation: Observation) -> None:
        with self._changed:
            if isinstance(observation, Closed):
                self._closed = observation
                self._unanswered = None
                self._ends += 1
            else:
                self._remember(observation)
            self._seen |= self._present()
            if isinstance(observation, Received) and isinstance(
                observation.telegram, MsgTimeout | MsgMovementFailed
            ):
                self._seen.add("timeout")
            if self._awaited and not self._outcome and _ends(observation, self._awaited):
                self._outcome = observation
            if self._observer is not None:
                self._observer(observation)
            self._changed.notify_all()

    def _remember(self, seen: Sent | Received) -> None:
        telegram = Telegram(time.time(), "sent", str(seen.telegram), seen.data)
        if isinstance(seen, Received):
            self._unread.append(telegram := telegram._replace(direction="received"))
        self._history.append(telegram)
        if self.connected:
            self._closed = None
            if isinstance(seen.telegram, MsgPointPosition):
                self._unanswered = None


def _ends(observation: Observation, target: Side) -> bool:
    match observation:
        case Received(MsgPointPosition(position)):
            return position is Position(target)
        case Received(MsgTimeout() | MsgMovementFailed() | MsgAbilityToMove(False)):
            return True
    return isinstance(observation, Closed)
