"""The threads of one process, in virtual time.

Each thread is a greenlet, which runs until it waits. No time passes while it runs, and chance
decides how soon a thread that has been woken goes on.
"""

from collections.abc import Callable
from typing import Any

from greenlet import GreenletExit, getcurrent, greenlet

from pointsman.lab.testbed.timeline import Alarm, Task, Timeline
from transport.durations import micros


class VirtualThreads:
    def __init__(self, timeline: Timeline, drift: float, crashed: Callable[[str], None]) -> None:
        """Make the threads of a process whose clock runs `drift` fast.

        `crashed` is called for each exception that ends a thread.
        """
        self.timeline = timeline
        self._rate = 1 + drift
        self._offset = timeline.random.getrandbits(40)
        self._crashed = crashed
        self._alarms: dict[greenlet, Alarm] = {}
        self._descriptors = 0
        self.signalled: set[int] = set()
        """The descriptors that have had input since a poller last gave them."""
        self.polling: VirtualFlag = VirtualFlag(self)
        self.running = True
        """False while the process is frozen, and once it is dead."""
        self.is_dead = False
        self.on_resume: list[Task] = []

    # What a node uses

    def now(self) -> int:
        return self._offset + int(self.timeline.now * self._rate)

    def sleep(self, duration: int) -> None:
        until = self.now() + duration
        self.block(until)
        while self.now() < until:
            self.block(until)

    def start_for_driver(self, name: str, work: Callable[[], object]) -> None:
        self.start(name, work)

    def start(self, name: str, work: Callable[[], object]) -> None:
        def run() -> None:
            try:
                work()
            except Exception as error:  # noqa: BLE001  # a real thread would print it, and end
                if not self.is_dead:
                    self._crashed(f"the thread {name} raised {error!r}")
            finally:
                del self._alarms[thread]

        def resume() -> None:
            if not self.running:
                self.on_resume.append(alarm.soon)
            elif not thread.dead:
                thread.switch()

        if not self.is_dead:
            thread = greenlet(run, _main_greenlet())
            alarm = self._alarms[thread] = Alarm(self.timeline, resume)
            alarm.soon()

    def flag(self) -> "VirtualFlag":
        return VirtualFlag(self)

    def lock(self) -> "VirtualLock":
        return VirtualLock(self)

    def poller(self) -> "VirtualPoller":
        return VirtualPoller(self)

    # What the simulation uses

    def world_time(self, local: int) -> int:
        return int((local - self._offset) / self._rate) + 2

    def new_descriptor(self) -> int:
        self._descriptors += 1
        return self._descriptors

    def signal(self, descriptor: int) -> None:
        self.signalled.add(descriptor)
        self.polling.set()

    def take_time(self, share: float) -> None:
        """Let other things happen, for up to this share of the time that waking takes."""
        self.block(self.now() + int((self.timeline.soon() - self.timeline.now) * share))

    def block(self, until: int | None, waiters: list[Alarm] | None = None) -> None:
        """Suspend this thread until that time, or until its alarm in `waiters` is rung."""
        self.require_alive()
        thread = getcurrent()
        alarm = self._alarms[thread]
        if until is not None:
            alarm.set(max(self.world_time(until), self.timeline.now + 1))
        if waiters is not None:
            waiters.append(alarm)
        assert thread.parent is not None
        thread.parent.switch()
        if waiters is not None:
            waiters.remove(alarm)

    def require_alive(self) -> None:
        """End the calling thread if its process is dead, lest it change things as it unwinds."""
        if self.is_dead:
            raise GreenletExit

    def thaw(self) -> None:
        self.running = True
        while self.on_resume:
            self.on_resume.pop()()

    def kill(self) -> None:
        self.running = False
        self.is_dead = True
        for thread in list(self._alarms):
            thread.throw()


def _main_greenlet() -> greenlet:
    found = getcurrent()
    while found.parent is not None:
        found = found.parent
    return found


class VirtualFlag:
    def __init__(self, threads: VirtualThreads) -> None:
        self._threads = threads
        self._is_set = False
        self._waiters: list[Alarm] = []

    def set(self) -> None:
        self._is_set = True
        for alarm in self._waiters:
            alarm.soon()

    def clear(self) -> None:
        self._is_set = False

    def is_set(self) -> bool:
        return self._is_set

    def wait(self, timeout: float | None = None) -> bool:
        return self.wait_until(None if timeout is None else self._threads.now() + micros(timeout))

    def wait_until(self, until: int | None) -> bool:
        """Wait until the flag is set or `until` has come, and return True if it is set.

        That always takes some time, since a thread that loops would stop the clock otherwise.
        """
        threads = self._threads
        threads.block(0 if self._is_set else until, self._waiters)
        while not self._is_set and (until is None or threads.now() < until):
            threads.block(until, self._waiters)
        return self._is_set


class VirtualLock:
    def __init__(self, threads: VirtualThreads) -> None:
        self._free = VirtualFlag(threads)
        self._free.set()

    def acquire(self, blocking: bool = True) -> bool:
        while not self._free.is_set():
            if not blocking:
                return False
            self._free.wait()
        self._free.clear()
        return True

    def release(self) -> None:
        self._free.set()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *_: Any) -> None:
        self.release()


class VirtualPoller:
    """A poller that returns the ready descriptors in any order. A process has one at a time."""

    def __init__(self, threads: VirtualThreads) -> None:
        self._threads = threads
        self._is_link: dict[int, bool] = {}

    def watch(self, descriptor: int, events: int, *, is_link: bool) -> None:
        self._is_link[descriptor] = is_link

    def forget(self, descriptor: int) -> None:
        self._is_link.pop(descriptor, None)

    def wait(self, until: int | None, *, with_links: bool) -> list[int]:
        threads = self._threads
        watched = self._is_link
        signalled = threads.signalled
        threads.polling.wait_until(until if signalled.isdisjoint(watched) else 0)
        threads.polling.clear()
        ready = [n for n in signalled if n in watched and (with_links or not watched[n])]
        signalled.difference_update(ready)
        if len(ready) > 1:
            threads.timeline.random.shuffle(ready)
        return ready

    def wake(self) -> None:
        self._threads.polling.set()

    def close(self) -> None:
        self._is_link.clear()
