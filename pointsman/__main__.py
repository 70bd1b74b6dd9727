"""The `pointsman` program."""

import atexit
import gc
import signal
import sys

from pointsman.shadowing import require_own_packages

_IMPORTED_OBJECTS = 100_000
"""More objects than the imports of a node create."""


def main() -> None:
    _postpone_first_collection()
    atexit.register(gc.freeze)  # or Python spends much of a short command on freeing modules
    # Unwinding stops child processes and removes scratch folders. `run` sets handlers of its own.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        require_own_packages()
    except ImportError as error:
        sys.exit(f"pointsman: {error}.")
    try:
        if sys.argv[1:2] in (["run"], ["maintain"]):  # before anything can fail, or warn
            from pointsman.terminal.log_stream import unblock_stderr

            unblock_stderr()
        from pointsman import cli

        cli.main()
    except KeyboardInterrupt:
        sys.exit(130)


def _postpone_first_collection() -> None:
    """Spare the imports the garbage collector, since they make little garbage.

    The usual threshold is back from the first collection on. A node collects before it starts.
    """
    usual = gc.get_threshold()

    def restore(*_: object) -> None:
        gc.callbacks.remove(restore)
        gc.set_threshold(*usual)
        gc.freeze()  # or this collection would pause a command that measures times for 40 ms

    gc.callbacks.append(restore)
    gc.set_threshold(_IMPORTED_OBJECTS)


if __name__ == "__main__":
    main()
