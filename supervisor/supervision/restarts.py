"""The restart policy for one actor: retire it, back off, start it again, up to a limit."""

from enum import StrEnum

from actors.core import Note, Topic
from supervisor.supervision.effects import Log, NodeEffect, Retire, Spawn
from transport.durations import MS, SECOND

WINDOW = 60 * SECOND
FIRST_BACK_OFF = 50 * MS
LONGEST_BACK_OFF = 2 * SECOND


class Life(StrEnum):
    RETIRING = "retiring"
    BACKING_OFF = "backing_off"
    STARTING = "starting"
    RUNNING = "running"
    DOWN = "down"


class Child:
    """An actor begins as one that is being retired, so its outputs are off before it starts."""

    def __init__(self, name: str, max_restarts: int) -> None:
        self.name = name
        self._max_restarts = max_restarts
        self.life = Life.RETIRING
        self.incarnation = 0
        self.inherited = 0
        """Incarnations under an earlier configuration."""
        self.due: int | None = None
        self.last_failure: str | None = None
        self.off_problem: str | None = None
        """Why the outputs are not confirmed to be off."""
        self.is_leaving = False
        self._failures: tuple[int, ...] = ()

    @property
    def restarts(self) -> int:
        return max(0, self.incarnation - self.inherited - 1)

    def is_current(self, incarnation: int) -> bool:
        return incarnation == self.incarnation and self.life in (Life.STARTING, Life.RUNNING)

    def absence(self) -> str | None:
        """Say why the actor is not running."""
        if self.life is Life.RUNNING:
            return None
        if self.life is Life.DOWN:
            return f"{self.name} is past its limit of {self._max_restarts} restarts a minute"
        return (
            f"{self.name}: {self.off_problem}" if self.off_problem else f"{self.name} is starting"
        )

    def fail(self, reason: str, now: int, *, counts: bool) -> list[NodeEffect]:
        if counts:
            self._failures = (*(at for at in self._failures if now - at < WINDOW), now)
        self.last_failure = reason
        return [self.retire(), Log(self.name, Note(Topic.FAULT, reason))]

    def retire(self) -> Retire:
        self.life = Life.RETIRING
        self.due = None
        return Retire(self.name, self.is_leaving)

    def still_waiting(self, problem: str) -> list[NodeEffect]:
        """Note why it cannot start yet. Only the first problem is logged."""
        is_first = not self.off_problem
        self.off_problem = problem
        text = f"cannot confirm that the outputs are off, and keeps trying: {problem}"
        return [Log(self.name, Note(Topic.FAULT, text))] if is_first else []

    def retired(self, now: int) -> list[NodeEffect]:
        """Start it again, at once or after a back-off, unless it has failed too often."""
        self.off_problem = None
        if len(self._failures) > self._max_restarts:
            self.life = Life.DOWN
            return [Log(self.name, Note(Topic.FAULT, f"{self.absence()}: down until a reset"))]
        if not self._failures:
            return self._spawn()
        back_off = min(FIRST_BACK_OFF << (len(self._failures) - 1), LONGEST_BACK_OFF)
        self.life = Life.BACKING_OFF
        self.due = now + back_off
        return []

    def tick(self, now: int) -> list[NodeEffect]:
        if self.due is None or now < self.due:
            return []
        return self._spawn()

    def started(self) -> list[NodeEffect]:
        self.life = Life.RUNNING
        return [Log(self.name, Note(Topic.RESTART, "restarted"))] if self.restarts else []

    def clear_failures(self) -> list[NodeEffect]:
        """Forget its failures. If it is down, it starts once its device has answered afresh."""
        self._failures = ()
        return [self.retire()] if self.life in (Life.BACKING_OFF, Life.DOWN) else []

    def _spawn(self) -> list[NodeEffect]:
        self.life = Life.STARTING
        self.due = None
        self.incarnation += 1
        return [Spawn(self.name, self.incarnation)]
