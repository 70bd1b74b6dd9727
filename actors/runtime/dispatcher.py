"""One thread that gives turns to a node, its actors, its Modbus owners and its RaSTA hub.

It works in rounds. A round serves the devices, then the node, then the mail and the actors' timers.
It reads links only when no accepted work waits, so overload makes a node late in accepting commands
and never late in carrying them out. New actors are started on the same terms. Devices that only
poll share about half of a busy node's time, in turn, so they keep no motor waiting for long.

A turn that does not end is left to its thread, and the rounds go on with a new one.
"""

import threading
from collections import deque

from actors.drivers.permits import NEVER
from actors.runtime.stuck_turns import StuckTurns
from actors.runtime.task import Role, Task
from actors.runtime.waits import Waits
from transport.bus.mailbox import Mailbox
from transport.durations import MS
from transport.threads import Threads

IDLE = b""
"""The mail that a task gets from `tell_when_idle`."""
_SLICE = 2 * MS
_LONGEST_SLICE = 15 * MS
"""Actors get as long as the devices took, within these limits, before the devices come again."""
_HUB_TURN = MS // 2
_LINKS_PER_ROUND = 8
"""Neighbouring points then share the requests to their module. With more, points arrive together
faster than a loaded node can take them, and fall back."""
_LOADED_AFTER = 15 * MS
_PAUSE_EVERY = 4 * MS
_PAUSE = 50
"""A thread that makes many short system calls takes the interpreter back before another has woken.
Without a pause, owners with threads of their own would starve, and cut their motors late."""


class MailboxFull(Exception):
    """The receiver has stopped reading."""


class _Abandoned(BaseException):
    """Ends a thread that has come back from a turn, and found another in its place."""


class _Queues:
    """The tasks that wait for a turn."""

    def __init__(self) -> None:
        self.woken: tuple[deque[Task], ...] = tuple(deque() for _ in Role)
        self.routine: dict[Task, None] = {}
        """The devices whose poll or its reply is waiting, in order."""
        self.links: deque[Task] = deque()
        self.awaiting_idle: deque[Task] = deque()
        self.hub: Task | None = None
        """It gets further turns at the end of a round, if it is behind."""

    def has_work(self) -> bool:
        return bool(self.routine or self.links or self.awaiting_idle or any(self.woken))


class Dispatcher:
    """Gives tasks their turns. Any thread may call its public methods."""

    def __init__(self, threads: Threads, mailbox: Mailbox) -> None:
        self.threads = threads
        self._now = threads.now
        self._mailbox = mailbox
        self._lock = threading.Lock()
        self._receivers: dict[bytes, Task] = {}
        self._queues = _Queues()
        self._waits = Waits(threads.poller())
        self._turns = StuckTurns(threads, self.start)
        self._idle_at = 0
        self._paused_at = 0
        self._polled_at = 0
        self._is_stopping = False
        self.is_asleep = False
        self.failure: BaseException | None = None
        self.stopped = threads.flag()

    @property
    def is_loaded(self) -> bool:
        return not self.is_asleep and self._now() - self._idle_at > _LOADED_AFTER

    def start(self) -> None:
        self.threads.start("dispatcher", self._run)

    def stop(self) -> None:
        self._is_stopping = True
        self._waits.poller.wake()

    def add(self, task: Task) -> None:
        """Route the mail for the task's address to it until it ends, and give it a first turn."""
        self._receivers[task.address] = task
        self.wake(task)

    def add_hub(self, task: Task) -> None:
        """Give the task a first turn, and further ones in each long round while its `due` is 0."""
        self._queues.hub = task
        self.wake(task)

    def post(self, address: bytes, data: bytes) -> None:
        """Send a message without blocking. One for a task that has ended is dropped."""
        if (task := self._receivers.get(address)) is None:
            return
        with self._lock:
            if task.posted - task.delivered >= task.max_mail:
                raise MailboxFull
            task.posted += 1
        self._mailbox.post(address, data)
        if self.is_asleep:
            self._waits.poller.wake()

    def wake(self, task: Task) -> None:
        if not task.is_woken:
            task.is_woken = True
            self._queues.woken[task.role].append(task)
            if self.is_asleep:
                self._waits.poller.wake()

    def tell_when_idle(self, task: Task) -> None:
        """Give the task the mail `IDLE` as soon as no other mail and no actor waits."""
        with self._lock:
            if task not in self._queues.awaiting_idle:
                task.posted += 1
                self._queues.awaiting_idle.append(task)
        if self.is_asleep:
            self._waits.poller.wake()

    def supervise(self) -> None:
        """Leave a turn that is stuck to its thread. Whether it has hung is for the node to say."""
        self._turns.supervise()

    def _run(self) -> None:
        try:
            while self._turns.stuck:
                self._set_aside(self._turns.stuck.popleft())
            while not self._is_stopping:
                self._round()
        except _Abandoned:
            return
        except BaseException as error:  # noqa: BLE001  # the node stops for it
            self.failure = error
        self._mailbox.close()
        self._waits.poller.close()
        self.stopped.set()

    def _round(self) -> None:
        queues = self._queues
        devices, nodes, actors = queues.woken
        mailbox = self._mailbox
        began = self._look(may_sleep=True)
        while self._turns.returned:
            self._take_back(self._turns.returned.popleft())
        self._serve_devices()
        self._serve_routine()
        if self._now() - began > _SLICE:  # or each of a motor's requests would take a whole round
            self._look(may_sleep=False)
            self._serve_devices()
        if nodes:
            self._serve(nodes)
        now = self._now()
        until = now + min(max(_SLICE, now - began), _LONGEST_SLICE)
        self._serve_actors(until)
        if queues.links and not (mailbox.waiting or actors or devices):
            for _ in range(min(len(queues.links), _LINKS_PER_ROUND)):
                self._turn(queues.links.popleft(), None)
        while queues.awaiting_idle and self._serve_actors(until):
            self._turn(queues.awaiting_idle.popleft(), IDLE)
            if devices:  # their samples are accepted work too, and come in the next round
                until = min(until, self._now() + _SLICE)
        if queues.hub is not None and queues.hub.due == 0:
            self._catch_up(queues.hub, began)

    def _serve_devices(self) -> None:
        devices = self._queues.woken[Role.DEVICE]
        for _ in range(len(devices)):
            self._queues.routine.pop(devices[0], None)
            self._serve(devices)

    def _serve_routine(self) -> None:
        """Give routine polls as long as all else has taken since their last turns."""
        routine = self._queues.routine
        now = self._now()
        until = now + max(_SLICE, now - self._polled_at)
        while routine and now < until:
            task = next(iter(routine))
            del routine[task]
            now = self._turn(task, None)
        self._polled_at = now

    def _serve_actors(self, until: int) -> bool:
        """Deliver mail and serve the actors that are woken. Return True if time is left over."""
        mailbox = self._mailbox
        actors = self._queues.woken[Role.ACTOR]
        now = self._now()
        while now < until and (mailbox.waiting or actors):
            now = self._deliver() if mailbox.waiting else self._serve(actors)
        return now < until

    def _catch_up(self, hub: Task, began: int) -> None:
        """Give the hub up to as long again as the round took.

        Heartbeats come by the clock, so with one turn in each long round its links would time out.
        """
        now = self._now()
        until = now + min(now - began, _LONGEST_SLICE)
        while hub.due == 0 and not hub.is_away and self._now() + _HUB_TURN < until:
            self._turn(hub, None)

    def _look(self, *, may_sleep: bool) -> int:
        """Queue the tasks that are due or have input. It may sleep until there is work."""
        self.is_asleep = True  # before the queues are looked at, or a wake-up could be lost
        queues = self._queues
        has_work = self._mailbox.waiting or self._turns.returned or queues.has_work()
        asleep_at = self._now()
        sleeps = may_sleep and not has_work
        ready = self._waits.take_ready(may_sleep=sleeps, with_links=not queues.links)
        self.is_asleep = False
        now = self._now()
        if sleeps and now - asleep_at >= MS:
            self._idle_at = self._paused_at = self._polled_at = now
        actor = Role.ACTOR
        queues.links += [task for task in ready if task.role is actor]
        self._queue([task for task in ready if task.role is not actor], now)
        self._queue(self._waits.take_due(now), now)
        return now

    def _queue(self, tasks: list[Task], now: int) -> None:
        """Queue tasks that are due or have input. Those that only poll join the routine polls."""
        routine = self._queues.routine
        for task in tasks:
            if now >= task.routine_until:
                self.wake(task)
                continue
            routine[task] = None
            if task.armed is None and task.routine_until < NEVER:
                self._waits.arm(task, task.routine_until)

    def _deliver(self) -> int:
        address, data = self._mailbox.receive()
        task = self._receivers.get(address)
        return self._now() if task is None else self._turn(task, data)

    def _serve(self, queue: deque[Task]) -> int:
        task = queue.popleft()
        task.is_woken = False
        return self._turn(task, None)

    def _turn(self, task: Task, mail: bytes | None) -> int:
        """Give the task a turn, and return the time at which that began."""
        now = self._now()
        if now > self._paused_at + _PAUSE_EVERY:
            self.threads.sleep(_PAUSE)
            now = self._paused_at = self._now()
        if task.is_away:
            if mail is not None or None not in task.parked:
                task.parked.append(mail)
            return now
        if mail is not None:
            task.delivered += 1
        if task.has_ended:
            return now
        turn = (task, now)
        self._turns.current[turn] = True
        task.turn(mail)
        if not self._turns.current.pop(turn, False):
            self._turns.returned.append(task)
            self._waits.poller.wake()
            raise _Abandoned
        self._settle(task)
        return now

    def _settle(self, task: Task) -> None:
        """Wait for the descriptors and the time that the task's turn has set."""
        if task.watched != task.registered:
            self._waits.watch(task, task.watched)
        if task.due is not None and (task.armed is None or task.due < task.armed):
            self._waits.arm(task, task.due)
        if task.has_ended:
            self._receivers.pop(task.address, None)

    def _set_aside(self, task: Task) -> None:
        task.is_away = True
        self._waits.watch(task, ())

    def _take_back(self, task: Task) -> None:
        task.is_away = False
        self._settle(task)
        while task.parked:
            self._turn(task, task.parked.popleft())
