"""Real-time scheduling for a node, without letting a driver that loops lock the host up.

Every thread of the node gets the same priority, the log's too. Python's threads share one lock,
and an ordinary thread that lost the processor while it held that lock would stop all the others.
ZeroMQ's I/O thread is included, since it carries the heartbeats.

Threads that run code of others are *limited*: what they start is ordinary, and a thread of higher
priority, the limiter, holds them to a `Budget`. The limiter needs the interpreter, so a loop that
never lets go of it is left to the kernel, which kills the node at RLIMIT_RTTIME. The node's next
start switches the outputs off.
"""

import contextlib
import os
import resource
import threading
import time
from collections.abc import Callable
from pathlib import Path

from supervisor.node.realtime_budget import Budget
from transport.durations import MS, SECOND
from transport.threads import RealThreads

_NODE_PRIORITY = 1
HIGHEST_PRIORITY = 2
"""The limiter's. Both are far below those of the kernel's interrupt threads."""
_REVIEW_EVERY = 20 * MS
_CALLER = 0
_THREAD_CLOCK = 0b110
_LEASES_BEFORE_KILL = 5


class RealtimeRefused(Exception):
    pass


class RealtimeThreads(RealThreads):
    """Ordinary threads until `begin`. Make it before the node is prepared."""

    def __init__(self) -> None:
        self._earlier = _thread_ids()
        """A driver's module may have started some of these, when it was imported."""
        self._limited: dict[int, str] = {}
        self._is_active = False

    def begin(self, lease: int, warn: Callable[[str], None]) -> None:
        """Make every thread of this process real-time, or raise `RealtimeRefused`.

        The threads that the caller starts inherit that, and so would its child processes, until it
        calls `stop_inheritance`.
        """
        try:
            _schedule(_CALLER, os.SCHED_RR, HIGHEST_PRIORITY)
        except OSError as error:
            raise RealtimeRefused(
                f"real-time scheduling was refused ({error.strerror}), so this node runs without "
                f"it. Allow the priority {HIGHEST_PRIORITY} (ulimit -r, or LimitRTPRIO=), or give "
                "it CAP_SYS_NICE. Its control group must allow real-time scheduling too"
            ) from None
        _limit_unbroken_run(max(SECOND, _LEASES_BEFORE_KILL * lease))
        names = {each.native_id: each.name for each in threading.enumerate()}
        caller = threading.get_native_id()
        for thread in _thread_ids() - {caller}:
            with contextlib.suppress(ProcessLookupError):
                if thread in self._earlier or thread not in names:
                    self._limit(thread, names.get(thread, "a library"))
                else:
                    _schedule(thread, os.SCHED_RR, _NODE_PRIORITY)
        self._is_active = True
        self.start("limiter", lambda: self._keep_budget(warn))
        _schedule(_CALLER, os.SCHED_RR, _NODE_PRIORITY)

    def end(self) -> None:
        """Make every thread ordinary, or the kernel could take Python's long exit for a loop."""
        if self._is_active:
            self._is_active = False
            for thread in _thread_ids():
                _reschedule(thread, os.SCHED_OTHER, 0)

    def start_for_driver(self, name: str, work: Callable[[], object]) -> None:
        def run() -> None:
            if self._is_active:
                self._limit(threading.get_native_id(), name)
            work()

        self.start(name, run)

    def _limit(self, thread: int, name: str) -> None:
        self._limited[thread] = name
        _reschedule(thread, os.SCHED_RR, _NODE_PRIORITY)

    def _keep_budget(self, warn: Callable[[str], None]) -> None:
        budget = Budget(self.now())
        while self._is_active:
            changes = budget.review(self._processor_times(), self.now())
            for thread in changes.demoted:
                _reschedule(thread, os.SCHED_OTHER, 0)
                name = self._limited[thread]
                warn(f"the thread of {name} computes too much, and loses its real-time priority")
            for thread in changes.restored:
                _reschedule(thread, os.SCHED_RR, _NODE_PRIORITY)
            self.sleep(_REVIEW_EVERY)

    def _processor_times(self) -> dict[int, int]:
        """Return them for the limited threads, and forget the threads that have ended."""
        times = {}
        for thread in self._limited.copy():
            try:
                times[thread] = _processor_time(thread)
            except OSError:
                del self._limited[thread]
        return times


def is_realtime() -> bool:
    """Whether the calling thread is, be it through `RealtimeThreads` or a tool such as chrt."""
    return os.sched_getscheduler(_CALLER) & ~os.SCHED_RESET_ON_FORK in (os.SCHED_RR, os.SCHED_FIFO)


def stop_inheritance() -> None:
    """Make ordinary the threads and processes that the calling thread starts from now on."""
    if is_realtime():
        priority = os.sched_getparam(_CALLER).sched_priority
        _reschedule(_CALLER, os.sched_getscheduler(_CALLER), priority)


def _thread_ids() -> set[int]:
    return {int(each.name) for each in Path("/proc/self/task").iterdir()}


def _schedule(thread: int, policy: int, priority: int) -> None:
    os.sched_setscheduler(thread, policy, os.sched_param(priority))


def _reschedule(thread: int, policy: int, priority: int) -> None:
    """Set a policy that is not inherited. The thread may have ended, or the right been lost."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        _schedule(thread, policy | os.SCHED_RESET_ON_FORK, priority)


def _processor_time(thread: int) -> int:
    """Read the clock that pthread_getcpuclockid(3) names. That call may crash on a dead thread."""
    return time.clock_gettime_ns(~thread << 3 | _THREAD_CLOCK) // 1000


def _limit_unbroken_run(duration: int) -> None:
    """Have the kernel kill this process if a real-time thread runs this long without waiting."""
    _, hard = resource.getrlimit(resource.RLIMIT_RTTIME)
    if hard != resource.RLIM_INFINITY:
        duration = min(duration, hard)
    resource.setrlimit(resource.RLIMIT_RTTIME, (duration, duration))
