"""Runs an owner whose calls may block on a thread of its own."""

import functools

from actors.drivers.owner import Owner
from transport.durations import SECOND
from transport.threads import Flag, Threads


def start(owner: Owner, threads: Threads) -> None:
    """Run the owner's steps on a new thread. Raise RuntimeError if there can be no more."""
    woken = threads.flag()
    owner.wake = woken.set
    threads.start_for_driver(owner.name, functools.partial(_run, owner, woken))


def close(owner: Owner, threads: Threads) -> None:
    """Close the owner on a new thread, since closing may be stuck behind the call that hung."""
    owner.wake()
    threads.start_for_driver(f"closing {owner.name}", owner.close)


def _run(owner: Owner, woken: Flag) -> None:
    try:
        while not owner.is_abandoned:
            goes_on = owner.step()
            woken.wait(max(0, owner.due - owner.node.now()) / SECOND if goes_on else None)
            woken.clear()
    finally:
        owner.close()
        owner.has_ended = True
