"""Starts parts of a station as child processes that never outlive their parent."""

import _thread
import contextlib
import functools
import logging
import os
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from pointsman.terminal.log_stream import unblock_stderr
from supervisor.supervision.latch import StopCause

_HAS_PARENT_PIPE = "POINTSMAN_LIFELINE"
_STOP_PATIENCE = 10.0
_FIRST_BACK_OFF = 0.1
_LONGEST_BACK_OFF = 5.0
_STEADY = 30.0
"""Seconds after which a death no longer counts towards the back-off."""

logger = logging.getLogger("pointsman")


class ChildProcess:
    """A `pointsman` command in a child process.

    The child's stdin is a pipe from its parent. It stops when that closes, for whatever reason.
    """

    def __init__(
        self, arguments: Sequence[str], state: Path, stderr: IO[Any] | int | None = None
    ) -> None:
        environment = os.environ | {"POINTSMAN_STATE_DIR": str(state), _HAS_PARENT_PIPE: "1"}
        environment.pop("NOTIFY_SOCKET", None)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "pointsman", *arguments],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=stderr,
            process_group=0,  # Ctrl-C goes to the parent, which stops its children in order
        )
        self.pid = self._process.pid

    def exit_code(self) -> int | None:
        return self._process.poll()

    def signal(self, number: int) -> None:
        self._process.send_signal(number)

    def ask_to_stop(self, cause: StopCause = StopCause.OPERATOR) -> None:
        """Write the cause to the child's pipe, and close it.

        A signal would kill a child that has yet to set its handler.
        """
        if (pipe := self._process.stdin) is not None and not pipe.closed:
            with contextlib.suppress(BrokenPipeError), pipe:
                os.write(pipe.fileno(), cause.value.encode())
        self.signal(signal.SIGCONT)

    def ask_to_stop_and_pause(self) -> None:
        """Ask the maintenance process to stop, and let it fetch the nodes' last events.

        The pause is short, because the nodes switch their motors off only after it.
        """
        self.ask_to_stop()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(0.15)

    def stop(self, patience: float = _STOP_PATIENCE) -> int:
        """Ask the child to stop, kill it after `patience` seconds, and return its exit code."""
        self.ask_to_stop()
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self._process.wait(patience)
        self._process.kill()
        return self._process.wait()


class KeptChild:
    """A child process that is restarted, after a back-off, whenever it ends."""

    def __init__(
        self, name: str, start: Callable[[], ChildProcess], restart: Callable[[], ChildProcess]
    ) -> None:
        self.name = name
        self._restart = restart
        self.child = start()
        self._started_at = time.monotonic()
        self._back_off = _FIRST_BACK_OFF
        self._restart_at: float | None = None

    def restart(self) -> None:
        self.child.stop()
        self.child = self._restart()
        self._started_at = time.monotonic()
        self._restart_at = None

    def restart_if_due(self) -> None:
        """Schedule a restart if the child has ended, or carry out one that is due."""
        now = time.monotonic()
        if self._restart_at is not None:
            if now >= self._restart_at:
                self.restart()
        elif (code := self.child.exit_code()) is not None:
            self.child.stop()
            if now - self._started_at > _STEADY or code == 0:
                self._back_off = _FIRST_BACK_OFF
            how = f"was killed by signal {-code}" if code < 0 else f"ended with exit code {code}"
            level = logging.WARNING if code else logging.INFO
            logger.log(level, "%s %s, and is restarted in %g s", self.name, how, self._back_off)
            self._restart_at = now + self._back_off
            self._back_off = min(2 * self._back_off, _LONGEST_BACK_OFF)


class RunOptions(NamedTuple):
    config: Path
    state: Path
    chaos: bool
    quiet: bool
    capture: Path | None
    kept: str | None
    """For a node that `run` has started as a child: "first", or "again" after a restart."""
    installed: bool = False
    """Run what is installed, whatever the file says by now."""
    realtime: bool = False

    def start(self, command: str, node: str, *flags: str) -> ChildProcess:
        arguments = [command, f"--node={node}", *flags]
        if self.quiet:
            arguments.append("--quiet")
        return ChildProcess([*arguments, "--", str(self.config)], self.state)

    def keep_maintenance(self, node: str, *flags: str) -> KeptChild:
        start = functools.partial(self.start, "maintain", node, *flags)
        return KeptChild("the maintenance process", start, start)


def on_stop_request(
    stop: Callable[[], None], on_cause: Callable[[StopCause], None] = lambda _: None
) -> None:
    """Call `stop` on SIGTERM, SIGINT or SIGHUP, and when our parent asks or goes.

    For the parent and for SIGHUP, `on_cause` is called first. A closed terminal or a rotated log
    may send SIGHUP, so it does not count as the operator's stop (S5).
    """

    def signalled(number: int) -> None:
        if number == signal.SIGHUP:
            on_cause(StopCause.INTERNAL)
        stop()

    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if number is not signal.SIGHUP or signal.getsignal(number) is not signal.SIG_IGN:  # nohup
            # On a thread: the handler may have interrupted the holder of a lock of `stop`.
            signal.signal(number, lambda got, _: _thread.start_new_thread(signalled, (got,)))
    if os.environ.pop(_HAS_PARENT_PIPE, None):
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # we log from outside the foreground group

        def wait_for_parent() -> None:
            causes = {cause.value.encode(): cause for cause in StopCause}
            word = os.read(0, 64)
            on_cause(causes.get(word, StopCause.OPERATOR) if word else StopCause.ORPHANED)
            stop()

        if select.select([0], [], [], 0)[0]:  # too late to start anything
            raise SystemExit(0)
        threading.Thread(target=wait_for_parent, name="parent", daemon=True).start()


def start_logging(*, quiet: bool, simulated: bool = False) -> None:
    unblock_stderr()
    handler = logging.StreamHandler(sys.stderr)
    mark = "[simulated] " if simulated else ""
    pattern = f"%(asctime)s.%(msecs)03d %(levelname)-7s {mark}%(message)s"
    handler.setFormatter(logging.Formatter(pattern, "%Y-%m-%d %H:%M:%S"))
    logging.raiseExceptions = False  # a log that cannot be written is no reason to stop
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
