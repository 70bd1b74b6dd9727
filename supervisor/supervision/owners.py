"""Supervises the owner of one device: finds that it has crashed or hung, and starts a successor."""

from collections.abc import Callable
from typing import Protocol

from actors.drivers.owner import MAX_STUCK, Owner, trouble_of
from actors.drivers.permits import LONG_AGO, Trouble
from transport.durations import MS

_RESTART_PAUSE, _HASTY_PAUSE = 50 * MS, 2 * MS
"""Between two starts. The second is for when a motor is running."""


class OwnerHost(Protocol):
    def start_owner(self, owner: Owner) -> None:
        """Runs its steps until it is abandoned, and sets its `wake`."""

    def close_owner(self, owner: Owner) -> None:
        """Must not wait for it."""


class OwnerSupervisor:
    def __init__(self, make: Callable[[], Owner], host: OwnerHost, span: int) -> None:
        self._make, self._host, self._span = make, host, span
        self._grace = span * 3 // 20
        self.owner: Owner | None = None
        self.due: int | None = None
        """When to `tend` again at the latest, if there is cause for concern."""
        self._start_at = LONG_AGO
        self._cut_due: int | None = None
        self._stuck: list[Owner] = []
        self._has_failed = False

    def wake(self) -> None:
        if (owner := self.owner) is not None:
            owner.stir()
            owner.wake()

    def tend(self, now: int, resumed_at: int) -> tuple[Trouble, int] | None:
        """Gives a failure, and when it began. A pause of the whole node ended at `resumed_at`."""
        if (owner := self.owner) is None:
            return self._start(now)
        began = owner.due
        if owner.failure is None and (now <= began or owner.gets_turns()):
            self.due = self._cut_due = None
            return None
        if owner.failure is not None:
            trouble = owner.failure._replace(text=f"crashed: {owner.failure.text}")
        elif now >= (limit := max(self._limit(owner, began, now), resumed_at + self._grace)):
            trouble = Trouble(f"hung: a step ran for {(now - began) // MS} ms")
        else:
            self.due = min(limit, now + self._span // 20)  # a permit may end meanwhile
            return None
        if any(io.running for io in owner.machines):
            self._start_at -= _RESTART_PAUSE - _HASTY_PAUSE
        self.stop()
        self.due, self._has_failed = max(now, self._start_at), True
        return trouble._replace(text=f"the owner of {owner.name} {trouble.text}"), min(began, now)

    def stop(self) -> None:
        owner, self.owner, self._cut_due = self.owner, None, None
        if owner is not None:
            owner.is_abandoned = True
            self._stuck.append(owner)
            self._host.close_owner(owner)

    def _limit(self, owner: Owner, began: int, now: int) -> int:
        """S2 to S4: a motor must not outlast its permit by a whole lease."""
        cut_due = None
        for io in owner.machines:
            if (running := io.running) is not None:
                lease, end = access.lease() if (access := io.access) else None, running.until
                if lease is None or lease.boot != running.boot:
                    end = min(end, now)
                elif lease.until <= now:
                    end = min(end, lease.until)
                if access and access.permit is not running and access.cut_by is not None:
                    # The order may have used up most of its time on the way.
                    end = min(end, access.cut_by - self._grace)
                cut_due = end if cut_due is None else min(cut_due, end)
        if cut_due is None:
            self._cut_due = None
            return began + self._span
        self._cut_due = cut_due if self._cut_due is None else min(self._cut_due, cut_due)
        patience = min(max(began, self._cut_due) + self._grace, began + self._span // 2)
        return min(began + self._span, max(patience, self._cut_due))

    def _start(self, now: int) -> tuple[Trouble, int] | None:
        if now < self._start_at:
            self.due = self._start_at
            return None
        self.due = self._start_at = now + _RESTART_PAUSE
        self._stuck = [owner for owner in self._stuck if not owner.has_ended]
        if len(self._stuck) > MAX_STUCK:
            return Trouble("its driver does not return"), now
        owner = self._make()
        owner.predecessors, owner.takes_over = tuple(self._stuck), self._has_failed
        try:
            self._host.start_owner(owner)
        except (OSError, RuntimeError) as error:  # out of descriptors or threads
            return trouble_of(error), now
        self.owner = owner
        return None
