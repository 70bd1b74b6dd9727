"""Another maker's fault simulator, which is driven by running a program of the user's."""

import contextlib
import os
import shlex
import shutil
import signal
import subprocess

from pointsman.errors import OperationError, UsageError
from pointsman.lab.conform.track_actions import NotRun
from supervisor.config.errors import show
from supervisor.config.model import PointConfig

TIME_LIMIT = 10.0
NOT_OFFERED = 77
"""The exit code by which the program says that it cannot make a fault."""

_STANDARD_ERROR = 2


class FaultCommand:
    """Runs `COMMAND TARGET KIND` for each fault. No shell sees the words."""

    def __init__(self, command: str, point: PointConfig) -> None:
        try:
            self._words = shlex.split(command)
        except ValueError as error:
            raise UsageError(f"--fault-command: {str(error).lower()}") from None
        if not self._words:
            raise UsageError("--fault-command is empty")
        self.program = self._words[0]
        if shutil.which(self.program) is None:
            raise UsageError(f"--fault-command: {show(self.program)} is not an executable program")
        if point.name.startswith("-"):
            raise UsageError(
                f"--fault-command would take the name {show(point.name)} for an option"
            )

    def reset(self, point: str) -> None:
        self.fault(point, "reset")

    def fault(self, target: str, kind: str) -> None:
        call = f"the fault command for {shlex.join([target, kind])}"
        try:
            code = _run([*self._words, target, kind])
        except OSError as error:
            raise OperationError(f"{call} could not be started: {error.strerror}") from None
        except subprocess.TimeoutExpired:
            raise OperationError(f"{call} was killed after {TIME_LIMIT:g} s") from None
        if code == NOT_OFFERED:
            raise NotRun(f"the fault command does not offer {kind}")
        if code < 0:
            raise OperationError(f"{call} was ended by signal {-code}")
        if code:
            raise OperationError(f"{call} failed with exit code {code}")


def _run(words: list[str]) -> int:
    """Return the program's exit code. Its output goes to standard error, clear of our results.

    It has a session of its own, so that Ctrl-C cannot cut short the clearing of a fault, and so
    that its children can be killed with it.
    """
    with subprocess.Popen(
        words, stdin=subprocess.DEVNULL, stdout=_STANDARD_ERROR, start_new_session=True
    ) as process:
        try:
            return process.wait(TIME_LIMIT)
        finally:
            if process.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
