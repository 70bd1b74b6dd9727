"""The thread that watches a node's dispatcher."""

from collections.abc import Callable

from supervisor.node.node import Node
from transport.durations import MS, SECOND


def watch(node: Node, alive: Callable[[], None]) -> None:
    """Give the dispatcher a new thread when a turn is stuck.

    Should that turn be the node's own, links must still end. Owners see to the motors.
    """
    dispatcher = node.parts.dispatcher
    span = node.core.span
    told_at = -SECOND
    is_late = False
    while not node.stopped.wait(min(span // (50 if is_late else 20), 10 * MS) / SECOND):
        dispatcher.supervise()
        if dispatcher.failure is not None and not node.last_turn_over.is_set():
            node.fail(dispatcher.failure)
        now = dispatcher.threads.now()
        turned_at = node.turned_at
        is_late = now > turned_at + span // 4
        if now > turned_at + span // 10:
            for point in node.core.lapsed(now):
                node.parts.links.end(point)
        if told_at + min(span, SECOND) <= now < turned_at + span:
            told_at = now
            alive()
