"""What a module and its line tell each other: the requests, and how quickly they are answered."""

from collections.abc import Callable
from dataclasses import dataclass

from msgspec import Struct

from actors.drivers.modbus.pdu import Answer, AnyRequest, encode_request
from actors.drivers.permits import LONG_AGO
from transport.durations import MS

_RETRY = 10 * MS


class Exchange(Struct):
    """A request, and what is to be done with its answer. A repeated one is built only once."""

    request: AnyRequest
    take: Callable[[Answer, int], None]
    """Called with the answer, and with the time at which the request was sent."""
    is_urgent: bool = False
    """It is an "off", or the read that must come before one."""
    may_switch_on: bool = False
    counts_late: bool = False
    """Its answer is taken even after its timeout, since it helps to get an output off (S3)."""
    missed: Callable[[], None] = lambda: None
    pdu: bytes = b""

    def __post_init__(self) -> None:
        self.pdu = encode_request(self.request)


@dataclass
class ReplyTimes:
    """How the module answers. Its line keeps this up to date."""

    timeout: int
    reply_time: int = 0
    turn_time: int = 0
    """With the wait for the line's other units."""
    heard_at: int = LONG_AGO
    misses: int = 0
    """How many requests in a row have gone unanswered."""
    is_away: bool = False
    """The last answer was a gateway's, in place of the module."""
    has_just_sampled: bool = False
    """The last answer was a sample."""

    @property
    def is_answering(self) -> bool:
        return self.heard_at > LONG_AGO and not self.misses

    @property
    def pause(self) -> int:
        """How long a refused request waits, so that it leaves the module to the others."""
        return max(_RETRY, 3 * self.reply_time)
