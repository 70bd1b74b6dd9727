"""Makes room for a node's sockets, or says in time that there is none."""

import resource

import zmq

_SPARE = 128
_PER_POINT = 4
"""The link's sockets."""
_PER_ACTOR = 3
"""The two ends of its mailbox, and a device."""


class CapacityError(Exception):
    pass


def context_for(points: int, actors: int) -> "zmq.Context[zmq.Socket[bytes]]":
    needed = _SPARE + points * _PER_POINT + actors * _PER_ACTOR
    allow_descriptors(needed, f"{points} points")
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    context.set(zmq.MAX_SOCKETS, context.get(zmq.SOCKET_LIMIT))
    return context


def allow_descriptors(needed: int, purpose: str) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    ceiling = 65536 if hard == resource.RLIM_INFINITY else hard
    if ceiling < needed:
        raise CapacityError(
            f"{purpose} need {needed} file descriptors, and the hard limit is {ceiling}. "
            "Raise it (ulimit -Hn, or LimitNOFILE=), or spread the points over more nodes"
        )
    if soft != resource.RLIM_INFINITY and soft < ceiling:
        resource.setrlimit(resource.RLIMIT_NOFILE, (ceiling, hard))
