"""What the safety layer has yet to send, and what it has sent that is not yet confirmed."""

from collections import deque

from msgspec import Struct

from transport.rasta.codes import MASK
from transport.rasta.pdu import Kind


class Draft(Struct, frozen=True, gc=False):
    """A PDU that has no sequence number yet."""

    kind: Kind
    body: bytes = b""


class WaitingData(Struct, frozen=True, gc=False):
    deadline: int
    """The time by which it must have left."""
    body: bytes


class _Sent(Struct, frozen=True, gc=False):
    sn: int
    kind: Kind
    body: bytes


class SendBuffer:
    """Queues PDUs under flow control, and keeps those that are sent until they are confirmed.

    A PDU gets its number when it leaves, so a resend never has to renumber any.
    """

    def __init__(self, first_sn: int) -> None:
        self.next_sn = first_sn
        """SN_T."""
        self.confirmed = (first_sn - 1) & MASK
        """CS_R."""
        self.window = 2
        """The peer's N_sendmax."""
        self.urgent: deque[Draft] = deque()
        self.waiting: deque[WaitingData] = deque()
        self._sent: deque[_Sent] = deque()

    @property
    def room(self) -> int:
        """How many more PDUs the peer accepts before it has confirmed any."""
        return self.window - len(self._sent)

    def may_confirm(self, cs: int) -> bool:
        """True if `cs` is the last confirmed number, or that of a PDU sent since."""
        return (cs - self.confirmed) & MASK < (self.next_sn - self.confirmed) & MASK

    def confirm(self, cs: int) -> None:
        self.confirmed = cs
        while self._sent and (cs - self._sent[0].sn) & MASK < 1 << 31:
            self._sent.popleft()

    def number(self, kind: Kind, body: bytes) -> int:
        """Give a PDU the next sequence number, and keep it until it is confirmed."""
        sn = self.next_sn
        self.next_sn = (self.next_sn + 1) & MASK
        self._sent.append(_Sent(sn, kind, body))
        return sn

    def take(self) -> Draft | None:
        """Remove and return the next PDU that flow control lets out, if there is one."""
        if self.urgent:
            free = self.room > 0 or self.urgent[0].kind is Kind.RETR_REQ
            return self.urgent.popleft() if free else None
        # One place is kept for a confirmation, or two full ends would wait for each other.
        reserved = 1 if self.window > 2 else 0
        if self.waiting and self.room > reserved:
            return Draft(Kind.DATA, self.waiting.popleft().body)
        return None

    def resend(self) -> bool:
        """Queue the unconfirmed data again. Return False if the first of it is no longer stored."""
        if not self._sent or self._sent[0].sn != (self.confirmed + 1) & MASK:
            return False
        drafts = [*(Draft(each.kind, each.body) for each in self._sent), *self.urgent]
        data = [each for each in drafts if each.kind in (Kind.DATA, Kind.RETR_DATA)]
        again = [Draft(Kind.RETR_DATA, each.body) for each in data]
        requests = [each for each in self.urgent if each.kind is Kind.RETR_REQ]
        self.urgent = deque([Draft(Kind.RETR_RESP), *again, Draft(Kind.HB), *requests])
        self._sent.clear()
        return True
