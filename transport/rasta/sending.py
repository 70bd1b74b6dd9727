"""What the safety layer has yet to send, and what it has sent that is not yet confirmed."""

from collections import deque

from transport.rasta.codes import MASK
from transport.rasta.pdu import Kind

Draft = tuple[Kind, bytes]


class SendBuffer:
    """A PDU gets its number when it leaves, so a resend never has to renumber any."""

    def __init__(self, first_sn: int) -> None:
        self.next_sn = first_sn
        """SN_T."""
        self.confirmed = (first_sn - 1) & MASK
        """CS_R."""
        self.window = 2
        """The peer's N_sendmax."""
        self.urgent: deque[Draft] = deque()
        self.waiting: deque[tuple[int, bytes]] = deque()
        """Bodies of Data, each with the time by which it must have left."""
        self._sent: deque[tuple[int, Kind, bytes]] = deque()

    @property
    def room(self) -> int:
        return self.window - len(self._sent)

    def may_confirm(self, cs: int) -> bool:
        return (cs - self.confirmed) & MASK < (self.next_sn - self.confirmed) & MASK

    def confirm(self, cs: int) -> None:
        self.confirmed = cs
        while self._sent and (cs - self._sent[0][0]) & MASK < 1 << 31:
            self._sent.popleft()

    def number(self, kind: Kind, body: bytes) -> int:
        sn = self.next_sn
        self.next_sn = (self.next_sn + 1) & MASK
        self._sent.append((sn, kind, body))
        return sn

    def take(self) -> Draft | None:
        """The next PDU that flow control lets out."""
        if self.urgent:
            free = self.room > 0 or self.urgent[0][0] is Kind.RETR_REQ
            return self.urgent.popleft() if free else None
        # One place is kept for a confirmation, or two full ends would wait for each other.
        if self.waiting and self.room > (self.window > 2):
            return Kind.DATA, self.waiting.popleft()[1]
        return None

    def resend(self) -> bool:
        """False if the PDU after the confirmed one is no longer stored."""
        if not self._sent or self._sent[0][0] != (self.confirmed + 1) & MASK:
            return False
        drafts = [*((kind, body) for _, kind, body in self._sent), *self.urgent]
        again = [(Kind.RETR_DATA, b) for kind, b in drafts if kind in (Kind.DATA, Kind.RETR_DATA)]
        asking = [draft for draft in self.urgent if draft[0] is Kind.RETR_REQ]
        self.urgent = deque([(Kind.RETR_RESP, b""), *again, (Kind.HB, b""), *asking])
        self._sent.clear()
        return True
