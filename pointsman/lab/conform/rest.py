"""When a point has finished with the commands that it was given. Pure.

Silence alone does not show it, because a slow point may still have commands in its queue.
"""

from collections.abc import Sequence

from pointsman.lab.conform.results import TraceEvent, TraceKind
from transport.sci.telegrams import CdMovePoint


def reaction_time(events: Sequence[TraceEvent]) -> float:
    """Return the seconds from the first command to the position that it brought, or else 0."""
    command = None
    for event in events:
        if command is None:
            if isinstance(event.telegram, CdMovePoint):
                command = event
        elif event.kind is not TraceKind.SENT:
            return event.at - command.at if event.is_position else 0.0
    return 0.0


def busy_until(events: Sequence[TraceEvent], reaction: float, aftermath: float) -> float:
    """Return the time of the last event, or the later time at which the commands are done.

    The point is taken to work on its commands one by one, for `reaction` seconds each. What a
    command starts may last for `aftermath` seconds more.
    """
    last_event = events[-1].at if events else 0.0
    commands = [event for event in events if isinstance(event.telegram, CdMovePoint)]
    if not commands:
        return last_event
    obeyed = 0.0
    for command in commands:
        obeyed = max(obeyed, command.at) + reaction
    return max(last_event, obeyed + aftermath)
