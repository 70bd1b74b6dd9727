"""Starts parts of a station as child processes that never outlive their parent."""

import _thread
import contextlib
import logging
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

_LIFELINE = "POINTSMAN_LIFELINE"
_STOP_PATIENCE = 10.0


class Child:
    """The child holds the reading end of a pipe, and stops when it closes for whatever reason."""

    def __init__(
        self, arguments: Sequence[str], state: Path, stderr: IO[Any] | int | None = None
    ) -> None:
        environment = os.environ | {"POINTSMAN_STATE_DIR": str(state), _LIFELINE: "1"}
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

    def ask_to_stop(self) -> None:
        """Not by a signal, which would kill a child that has yet to set its handler."""
        if (lifeline := self._process.stdin) is not None and not lifeline.closed:
            with contextlib.suppress(BrokenPipeError), lifeline:
                os.write(lifeline.fileno(), b"stop")
        self.signal(signal.SIGCONT)

    def stop(self) -> int:
        self.ask_to_stop()
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self._process.wait(_STOP_PATIENCE)
        self._process.kill()
        return self._process.wait()


def on_stop_request(stop: Callable[[], None], orphaned: Callable[[], None] = lambda: None) -> None:
    """Call `stop` on SIGTERM, SIGINT or SIGHUP, and when our parent asks or goes.

    If it goes without asking, `orphaned` is called first.
    """
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if number is not signal.SIGHUP or signal.getsignal(number) is not signal.SIG_IGN:  # nohup
            # On a thread: the handler may have interrupted the holder of a lock of `stop`.
            signal.signal(number, lambda *_: _thread.start_new_thread(stop, ()))
    if os.environ.pop(_LIFELINE, None):
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # we log from outside the foreground group

        def wait_for_parent() -> None:
            if not os.read(0, 64):
                orphaned()
            stop()

        threading.Thread(target=wait_for_parent, name="lifeline", daemon=True).start()


def start_logging(*, quiet: bool) -> None:
    handler = logging.StreamHandler(sys.stderr)
    pattern = "%(asctime)s.%(msecs)03d %(levelname)-7s %(message)s"
    handler.setFormatter(logging.Formatter(pattern, "%Y-%m-%d %H:%M:%S"))
    logging.raiseExceptions = False  # a log that cannot be written is no reason to stop
    logger = logging.getLogger("pointsman")
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
