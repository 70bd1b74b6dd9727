"""The receiving half of the redundancy layer: one copy of each PDU, in order."""

from collections.abc import Iterator

from transport.rasta.codes import MASK
from transport.rasta.pdu import Discard, Pdu


class Redundancy:
    def __init__(self, n_defer: int, t_seq: int) -> None:
        self._n_defer = n_defer
        self._t_seq = t_seq
        self._expected = 0
        self._deferred: dict[int, tuple[int, Pdu]] = {}
        self._offset: int | None = None
        self._rival: tuple[int, int] | None = None

    @property
    def deadline(self) -> int | None:
        return min(at for at, _ in self._deferred.values()) if self._deferred else None

    def receive(self, number: int, pdu: Pdu, now: int) -> Iterator[Pdu]:
        ahead = (number - self._expected) & MASK
        offset = (pdu.sn - number) & MASK
        if ahead == 0:
            self._offset = offset
            self._rival = None
            self._deferred[number] = (now, pdu)
        elif ahead > 10 * self._n_defer or number in self._deferred:
            raise Discard("repeated")
        elif self._offset not in (None, offset) and not self._is_confirmed(offset, number):
            # No code covers the number under option a. Believed, it would make us skip good PDUs.
            raise Discard("malformed")
        elif len(self._deferred) >= self._n_defer:
            raise Discard("overflow")
        else:
            self._deferred[number] = (now + self._t_seq, pdu)
        return self._run()

    def expire(self, now: int) -> Iterator[Pdu]:
        """Stop waiting for what is missing. The safety layer then sees the gap."""
        while (deadline := self.deadline) is not None and now >= deadline:
            self._expected = min(self._deferred, key=lambda n: (n - self._expected) & MASK)
            yield from self._run()

    def _run(self) -> Iterator[Pdu]:
        while (entry := self._deferred.pop(self._expected, None)) is not None:
            self._expected = (self._expected + 1) & MASK
            yield entry[1]

    def _is_confirmed(self, offset: int, number: int) -> bool:
        """Both numbers rise together, unless the peer skips some. Two PDUs that agree show that."""
        rival = self._rival
        self._rival = (offset, number)
        if confirmed := rival is not None and rival[0] == offset and rival[1] != number:
            self._offset = offset
        return confirmed
