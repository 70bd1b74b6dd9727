"""The receiving half of the redundancy layer: one copy of each PDU, in order."""

from collections.abc import Iterator

from msgspec import Struct

from transport.rasta.codes import MASK
from transport.rasta.pdu import Discard, Pdu


class _Deferred(Struct, frozen=True, gc=False):
    until: int
    pdu: Pdu


class _Candidate(Struct, frozen=True, gc=False):
    """A new offset between the two layers' sequence numbers, and the PDU that showed it."""

    offset: int
    number: int


class Redundancy:
    def __init__(self, n_defer: int, t_seq: int) -> None:
        self._n_defer = n_defer
        self._t_seq = t_seq
        self._expected = 0
        self._deferred: dict[int, _Deferred] = {}
        self._offset: int | None = None
        self._candidate: _Candidate | None = None

    @property
    def deadline(self) -> int | None:
        return min(each.until for each in self._deferred.values()) if self._deferred else None

    def receive(self, number: int, pdu: Pdu, now: int) -> Iterator[Pdu]:
        """Take a PDU from either channel, and return those that are now in order.

        Raises Discard for a copy, or for a PDU that cannot be deferred.
        """
        ahead = (number - self._expected) & MASK
        offset = (pdu.sn - number) & MASK
        if ahead == 0:
            self._offset = offset
            self._candidate = None
            self._deferred[number] = _Deferred(now, pdu)
        elif ahead > 10 * self._n_defer or number in self._deferred:
            raise Discard("repeated")
        elif self._offset not in (None, offset) and not self._confirm_offset(offset, number):
            # No code covers the number under option a. Believed, it would make us skip good PDUs.
            raise Discard("malformed")
        elif len(self._deferred) >= self._n_defer:
            raise Discard("overflow")
        else:
            self._deferred[number] = _Deferred(now + self._t_seq, pdu)
        return self._release_in_order()

    def expire(self, now: int) -> Iterator[Pdu]:
        """Yield the PDUs that have waited `t_seq` for a missing one.

        The safety layer sees the gap.
        """
        while (deadline := self.deadline) is not None and now >= deadline:
            self._expected = min(self._deferred, key=lambda n: (n - self._expected) & MASK)
            yield from self._release_in_order()

    def _release_in_order(self) -> Iterator[Pdu]:
        """Remove and yield the deferred PDUs that follow the last one without a gap."""
        while (entry := self._deferred.pop(self._expected, None)) is not None:
            self._expected = (self._expected + 1) & MASK
            yield entry.pdu

    def _confirm_offset(self, offset: int, number: int) -> bool:
        """Note a new offset, and adopt it if the last PDU with a new offset had the same one.

        The two layers' sequence numbers rise together, so their offset only changes if the peer
        skips some. One PDU alone may just be damaged.
        """
        earlier = self._candidate
        self._candidate = _Candidate(offset, number)
        if earlier is None or earlier.offset != offset or earlier.number == number:
            return False
        self._offset = offset
        return True
