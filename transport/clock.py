"""The host's clock, in microseconds."""

import time

from transport.durations import MS

# A host that was suspended must find its leases expired, and Linux's monotonic clock stands still.
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def now() -> int:
    """Return this host's time in microseconds. It is never compared with another host's."""
    return time.clock_gettime_ns(_CLOCK) // 1_000


def poll_timeout(deadline: int | None) -> int:
    """Return the milliseconds until the deadline, rounded up, or -1 if there is none."""
    return -1 if deadline is None else max(0, -((now() - deadline) // MS))
