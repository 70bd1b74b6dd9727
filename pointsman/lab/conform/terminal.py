"""Prompts on the terminal, and the signals that end a run."""

import contextlib
import signal
import sys
from collections.abc import Iterator

_MAX_LINE = 1000
_ENDINGS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def tell(text: str) -> None:
    sys.stderr.write(f"{text}\n")
    sys.stderr.flush()


def ask(prompt: str) -> str | None:
    sys.stderr.write(prompt)
    sys.stderr.flush()
    answer = sys.stdin.readline(_MAX_LINE) if sys.stdin else ""
    if not answer or not on_terminal():
        tell("")
    return answer or None


def on_terminal() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


@contextlib.contextmanager
def interrupted_once() -> Iterator[None]:
    """Raise `KeyboardInterrupt` at the first signal, and ignore later ones.

    They must not cut short the clearing of the run's faults.
    """

    def interrupt(*_: object) -> None:
        for number in _ENDINGS:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    before = {number: signal.getsignal(number) for number in _ENDINGS}
    for number, handler in before.items():
        if number is not signal.SIGHUP or handler is not signal.SIG_IGN:  # nohup
            signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
