"""The thread that watches a node's dispatcher."""

from collections.abc import Callable

from supervisor.node.node import Node
from transport.durations import SECOND


def watch(node: Node, alive: Callable[[], None]) -> None:
    """Give the dispatcher a new thread when a turn is stuck.

    Should that turn be the node's own, links must still end. Owners see to the motors.
    """
    dispatcher = node.parts.dispatcher
    timing = node.core.timing
    alive_at = -SECOND
    is_late = False
    while not node.stopped.wait((timing.close_watch if is_late else timing.watch) / SECOND):
        dispatcher.supervise()
        if dispatcher.failure is not None and not node.last_turn_over.is_set():
            node.fail(dispatcher.failure)
        now = dispatcher.threads.now()
        turned_at = node.core.turned_at()
        is_late = now > turned_at + timing.heartbeat
        if is_late:
            for point in node.core.lapsed(now):
                node.parts.links.end(point)
        if alive_at + min(timing.lease, SECOND) <= now < turned_at + timing.lease:
            alive_at = now
            alive()
