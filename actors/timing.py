"""Every time that follows from the lease. The examples are for the rated lease of 200 ms."""

from dataclasses import dataclass
from functools import cached_property

from transport.durations import MS, SECOND


@dataclass(frozen=True)
class Timing:
    lease: int
    """A point fails this long after it was last confirmed to be well."""

    @cached_property
    def limit(self) -> int:
        """250 ms. The safety rules allow this long from a fault to the safe state."""
        return self.lease * 5 // 4

    @cached_property
    def heartbeat(self) -> int:
        """20 ms. A node takes a turn, and sends its heartbeats, at least this often."""
        return self.lease // 10

    @cached_property
    def lag(self) -> int:
        """20 ms. A point whose time is older than this is followed on its own."""
        return self.lease // 10

    @cached_property
    def pause(self) -> int:
        """100 ms. A longer silence of a node is a pause, and is blamed for what it causes."""
        return self.lease // 2

    @cached_property
    def long_wait(self) -> int:
        """50 ms. So much waiting for the processor, within `wait_window`, shows a busy host."""
        return self.lease // 4

    @cached_property
    def wait_window(self) -> int:
        """400 ms. A wait for the processor is remembered for this long."""
        return 2 * self.lease

    @cached_property
    def watch(self) -> int:
        """10 ms. A second thread looks this often whether the node's turns have stopped."""
        return min(self.lease // 20, 10 * MS)

    @cached_property
    def close_watch(self) -> int:
        """4 ms. It looks this often once they have."""
        return min(self.lease // 50, 10 * MS)

    @cached_property
    def withdrawal(self) -> int:
        """4 ms. An SCI actor of Baseline 4 gets this long, twice, to say that a boot is over."""
        return self.lease // 50

    @cached_property
    def owner_grace(self) -> int:
        """30 ms. A device's owner is replaced if it is stuck this long after a permit has ended."""
        return self.lease * 3 // 20

    @cached_property
    def owner_patience(self) -> int:
        """100 ms. It is replaced at the permit's end if it has been stuck for this long by then."""
        return self.lease // 2

    @cached_property
    def longest_poll(self) -> int:
        """50 ms. Contacts are sampled at least this often, whatever a driver or `poll` says."""
        return self.lease // 4

    @cached_property
    def start_timeout(self) -> int:
        """100 ms. An "on" that is unanswered for this long is discarded with its connection."""
        return self.lease // 2

    @cached_property
    def oldest_sample(self) -> int:
        """180 ms. A slow module is sampled between two requests, lest a sample grow older."""
        return self.lease * 9 // 10

    @cached_property
    def start_patience(self) -> int:
        """2 s. A device that shows no error, and has no output on, gets this long to be ready."""
        return 10 * self.lease

    @cached_property
    def redial(self) -> int:
        """1 s. A node that has not joined for this long is dialled afresh."""
        return max(SECOND, 2 * self.lease)
