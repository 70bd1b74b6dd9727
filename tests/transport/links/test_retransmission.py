"""The moving user timeout, on a socket whose state the test sets."""

import struct

from transport.durations import MS, SECOND
from transport.links.retransmission import LOOK_EVERY, Retransmission

LOSS = 4


class RetransmittingSocket:
    def __init__(self):
        self.timeouts = 0
        self.user_timeout = 0

    def getsockopt(self, level, option, size):
        return struct.pack("=xBB5xI12xI16xI", LOSS, self.timeouts, 200 * MS, 3, 0)

    def setsockopt(self, level, option, milliseconds):
        self.user_timeout = milliseconds * MS


def ended_at(timeouts_at, patience=6 * SECOND):
    """Return when Linux would end a connection that retransmits from time 0, or None."""
    stream = RetransmittingSocket()
    watcher = Retransmission(stream, patience)
    for now in range(0, 20 * SECOND, LOOK_EVERY):
        stream.timeouts = timeouts_at(now)
        if stream.timeouts and 0 < stream.user_timeout <= now:
            return now
        watcher.look(now)
    return None


def test_a_lossy_path_that_still_delivers_keeps_its_connection():
    def timeouts_at(now):
        return 1 if now % SECOND < 300 * MS else 0

    assert ended_at(timeouts_at) is None


def test_the_patience_counts_from_the_last_acknowledgement():
    def timeouts_at(now):
        return 0 if now == 4 * SECOND else 1

    assert ended_at(timeouts_at) == 10 * SECOND
