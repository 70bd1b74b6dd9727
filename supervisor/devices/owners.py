"""Supervises the owner of one device: finds that it has crashed or hung, and starts a successor."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from actors.drivers.owner import MAX_STUCK, Owner, trouble_of
from actors.drivers.permits import LONG_AGO, NEVER, Trouble
from actors.timing import Timing
from transport.durations import MS

_RESTART_PAUSE = 50 * MS
_HASTY_PAUSE = 2 * MS
"""Between two starts. The second is for when a motor may be running."""
_MAX_STUCK_FOR_AN_OFF = 128
_BACK_OFF = 8
"""Each further try waits this part of the time so far, so the threads last for weeks."""


class OwnerHost(Protocol):
    def start_owner(self, owner: Owner) -> None:
        """Run its steps until it is abandoned, and set its `wake`."""

    def close_owner(self, owner: Owner) -> None:
        """Close the owner, without waiting for that."""


class OwnerFailure(NamedTuple):
    trouble: Trouble
    since: int


class OwnerSupervisor:
    def __init__(self, make: Callable[[], Owner], host: OwnerHost, timing: Timing) -> None:
        self._make = make
        self._host = host
        self._timing = timing
        self.owner: Owner | None = None
        self.due = NEVER
        """When to `update` again at the latest, if there is cause for concern."""
        self._start_at = LONG_AGO
        self._cut_due = NEVER
        self._stuck: list[Owner] = []
        self._stuck_since = LONG_AGO
        self._tried_at = LONG_AGO

    def update(self, now: int, resumed_at: int) -> OwnerFailure | None:
        """Replace an owner that has failed. A pause of the whole node ended at `resumed_at`."""
        if (owner := self.owner) is None:
            return self._start(now)
        began = owner.due
        if owner.failure is None and (now <= began or owner.gets_turns()):
            self.due = self._cut_due = NEVER
            return None
        limit = max(self._limit(owner, began, now), resumed_at + self._timing.owner_grace)
        if owner.failure is not None:
            trouble = owner.failure._replace(text=f"crashed: {owner.failure.text}")
        elif now >= limit:
            trouble = Trouble(f"hung: a step ran for {(now - began) // MS} ms")
        else:
            self.due = min(limit, now + self._timing.watch)  # a permit may end meanwhile
            return None
        if _may_be_on(owner):
            self._start_at -= _RESTART_PAUSE - _HASTY_PAUSE
        self.stop()
        self.due = max(now, self._start_at)
        text = f"the owner of {owner.name} {trouble.text}"
        return OwnerFailure(trouble._replace(text=text), min(began, now))

    def stop(self) -> list[Owner]:
        """Abandon the owner. Return it, and its predecessors that are stuck."""
        owner = self.owner
        self.owner = None
        self._cut_due = NEVER
        if owner is not None:
            owner.is_abandoned = True
            self._stuck.append(owner)
            self._host.close_owner(owner)
        return self._stuck[-1:]

    def _limit(self, owner: Owner, began: int, now: int) -> int:
        """Return when a step counts as hung. A motor must not outlast its permit by a lease."""
        timing = self._timing
        cut_due = NEVER
        for io, output in owner.outputs():
            if (running := output.state.running) is None:
                continue
            cut_due = min(cut_due, running.until)
            access = io.access
            if access is None or (lease := access.lease()).boot != running.boot:
                cut_due = min(cut_due, now)
            elif lease.until <= now:
                cut_due = min(cut_due, lease.until)
            if access and access.permit is not running and access.cut_by is not None:
                # The order may have used up most of its time on the way.
                cut_due = min(cut_due, access.cut_by - timing.owner_grace)
        self._cut_due = NEVER if cut_due == NEVER else min(self._cut_due, cut_due)
        patience = min(
            max(began, self._cut_due) + timing.owner_grace, began + timing.owner_patience
        )
        return min(began + timing.lease, max(patience, self._cut_due))

    def _start(self, now: int) -> OwnerFailure | None:
        if now < self._start_at:
            self.due = self._start_at
            return None
        self.due = self._start_at = now + _RESTART_PAUSE
        self._stuck = [owner for owner in self._stuck if not owner.has_ended]
        if len(self._stuck) <= MAX_STUCK:
            self._stuck_since = now
        elif not self._may_try_again(now):
            return OwnerFailure(Trouble("its driver does not return"), now)
        self._tried_at = now
        owner = self._make()
        owner.predecessors = tuple(self._stuck)
        try:
            self._host.start_owner(owner)
        except (OSError, RuntimeError) as error:  # out of descriptors or threads
            return OwnerFailure(trouble_of(error), now)
        self.owner = owner
        return None

    def _may_try_again(self, now: int) -> bool:
        """Whether to risk one more thread: ever more seldom, while a motor may be on (S3)."""
        return (
            _may_be_on(self._stuck[-1])
            and len(self._stuck) < _MAX_STUCK_FOR_AN_OFF
            and now >= self._tried_at + (now - self._stuck_since) // _BACK_OFF
        )


def _may_be_on(owner: Owner) -> bool:
    return any(output.state.may_be_on for _, output in owner.outputs())
