"""The guard stands between a core and the bus, and lets through only what is current.

A point works in boots. Its nodes grant each boot as a lease, and withdraw it on any failure, reset
or loss of supply. The guard looks at the lease before every step, so it does not matter in which
order threads wake: once the lease has gone, nothing that is still queued reaches the core.
"""

from actors.core import Core, Effect, Event, Lease, Send
from actors.messages import (
    NODE,
    Body,
    Dismiss,
    Dismissed,
    Envelope,
    Fault,
    Wake,
    Withdraw,
    Withdrawn,
)
from transport.durations import MS


class Guard:
    def __init__(self, name: str, incarnation: int, core: Core, lease_length: int) -> None:
        self.name = name
        self.incarnation = incarnation
        self.core = core
        self.lease_length = lease_length
        """The length of a lease, and the age at which news is too old to act on."""
        self.boot = 0
        self._lapsed = 0
        self._sent: dict[str, int] = {}
        self._seen: dict[str, tuple[int, int]] = {}
        self._began = 0
        self.cause = 0
        """When the news arose that is being handled."""

    def handle(self, event: Envelope | Event, now: int, lease: Lease) -> list[Effect]:
        """Return the core's effects for an event, unless the event or the lease is out of date."""
        self._began = self.cause = now
        effects = self._follow(lease, now)
        if isinstance(event, Envelope):
            if event.boot:
                if event.boot != self.boot or self._is_repeat(event):
                    return effects
                if problem := self._admit(event, now):
                    return effects + self._lapse(problem)
                self.cause = event.born
            event = event.body
        if isinstance(event, Dismiss):
            return [*effects, self.to_node(Dismissed())]
        if isinstance(event, Withdraw):
            return [*effects, self.to_node(Withdrawn())]
        return effects if isinstance(event, Wake) else effects + self._step(event, now)

    def resume(
        self, event: Event, now: int, lease: Lease, cause: int | None = None
    ) -> list[Effect]:
        """Go on after I/O, which may have taken any time (S2), perhaps for an earlier `cause`."""
        effects = self._follow(lease, now)
        if cause is not None:
            self.cause = cause
        if self.boot and now - self.cause >= self.lease_length:
            effects += self._lapse(f"{self.name} took {(now - self.cause) // MS} ms to act")
        return effects + self._step(event, now)

    def to_node(self, body: Body) -> Envelope:
        return Envelope(self.name, NODE, self.incarnation, self.boot, 0, self._began, body)

    def _follow(self, lease: Lease, now: int) -> list[Effect]:
        """Halt the core if its boot has changed, or its lease has run out."""
        effects: list[Effect] = []
        boot = 0 if lease.boot == self._lapsed else lease.boot
        if boot != self.boot:
            effects = self.core.halt()
            self.boot = boot
            self._sent = {}
            self._seen = {}
        if self.boot and now >= lease.until:
            effects += self._lapse(f"the lease of {self.name} ran out: a node stalled or was lost")
        return effects

    def _is_repeat(self, envelope: Envelope) -> bool:
        seen = self._seen.get(envelope.sender)
        return seen is not None and (envelope.incarnation, envelope.sequence) <= seen

    def _admit(self, envelope: Envelope, now: int) -> str | None:
        """Count a message in. Return what is wrong with it, if it is late or one was lost."""
        sender = envelope.sender
        if sender == NODE:
            return None
        incarnation, sequence = self._seen.get(sender, (envelope.incarnation, 0))
        if (envelope.incarnation, envelope.sequence) != (incarnation, sequence + 1):
            return f"a message from {sender} to {self.name} was lost"
        if now - envelope.born >= self.lease_length:
            age = (now - envelope.born) // MS
            return f"a message from {sender} to {self.name} came {age} ms late"
        self._seen[sender] = (incarnation, sequence + 1)
        return None

    def _lapse(self, reason: str) -> list[Effect]:
        effects = [*self.core.halt(), self.to_node(Fault(reason))]
        self._lapsed = self.boot
        self.boot = 0
        return effects

    def _step(self, event: Event, now: int) -> list[Effect]:
        """Step the core, and put what it sends into envelopes."""
        born = self.cause if self.core.relays else self._began
        effects: list[Effect] = []
        for effect in self.core.step(event, now):
            if not isinstance(effect, Send):
                effects.append(effect)
            elif effect.receiver == NODE:
                effects.append(self.to_node(effect.body))
            elif self.boot:
                to = effect.receiver
                sequence = self._sent[to] = self._sent.get(to, 0) + 1
                effects.append(
                    Envelope(
                        self.name, to, self.incarnation, self.boot, sequence, born, effect.body
                    )
                )
        return effects
