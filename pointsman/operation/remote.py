"""Sends requests to the nodes of a running station, with a key from its state folder."""

import shlex
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import zmq
from msgspec.structs import replace

from actors.drivers.sim.blades import FieldFault
from actors.messages import point_of
from pointsman.errors import OperationError, UsageError
from pointsman.operation.asker import asker
from pointsman.operation.faults import (
    SLOW,
    STIFFEN,
    SUPPLY_FAULTS,
    CheckedFault,
    Wording,
    read_fault,
)
from pointsman.operation.overview import merge
from supervisor.config.errors import show
from supervisor.config.model import MachineConfig, PointConfig, StationConfig
from supervisor.config.reading import suggest
from supervisor.node import requests
from supervisor.storage import keys
from supervisor.storage.installed import running_here
from supervisor.storage.node_record import running_at
from transport.bus.network import NetworkError, dial, endpoint, is_listening
from transport.bus.packing import Malformed, Unpacker, pack
from transport.durations import micros

T = TypeVar("T")

_PATIENCE = 2.0
_unpack: Unpacker[requests.Reply] = Unpacker(requests.Reply)


class Unreachable(OperationError):
    pass


def find_point(station: StationConfig, name: str) -> PointConfig:
    if name not in station.points:
        raise UsageError(f"unknown point {show(name)}. {suggest(name, station.points)}")
    return station.points[name]


def _machine_request(machine: MachineConfig, fault: CheckedFault) -> requests.Request:
    name = machine.actor
    if fault.kind == SLOW:
        return requests.Slow(name, micros(fault.number or 0))
    if fault.kind == STIFFEN:
        return requests.Stiffen(name, fault.number or 0)
    if machine.modbus_parts:
        raise OperationError(
            f"{name} is not a simulated machine. If `pointsman field` stands in for its "
            f"module, type this into that command's terminal: {name} {fault.kind}"
        )
    return requests.Inject(name, FieldFault(fault.kind))


class Remote:
    """The requests that commands make of a running station."""

    def __init__(self, station: StationConfig, state: Path) -> None:
        self.station = station
        self.state = state

    def reset(self, point: str) -> None:
        self._order(find_point(self.station, point).node, requests.Reset(point, asker()))

    def kill(self, actor: str, *, hang: bool = False) -> None:
        self._order(self.node_of(actor), requests.Kill(actor, hang))

    def fault(
        self,
        target: str,
        kind: str,
        value: str | None = None,
        telegram: str | None = None,
        times: int | None = None,
    ) -> None:
        fault = read_fault(Wording(target, kind, value, telegram, times), self.station.points)
        request: requests.Request
        if isinstance(fault.target, MachineConfig):
            request = _machine_request(fault.target, fault)
        elif fault.kind in SUPPLY_FAULTS:
            request = requests.Supply(target, SUPPLY_FAULTS[fault.kind])
        else:
            request = requests.Misbehave(target, fault.kind, value, telegram, times)
        self._order(fault.target.node, request)

    def status(self, point: str | None = None) -> dict[str, Any]:
        """Return the status that the answering nodes give together. Raises if none answers."""
        nodes = list(self.station.nodes)
        if point is not None:
            found = find_point(self.station, point)
            nodes = [found.node, *found.remote_nodes]
        answers = self._survey_all(nodes, point)
        errors = [answer for answer in answers.values() if isinstance(answer, Exception)]
        if len(errors) == len(nodes):
            raise errors[0]
        # The point may run with a machine on a node where this file gives it none.
        unasked = sorted((_nodes_named(answers) & self.station.nodes.keys()) - answers.keys())
        return merge(self.station, answers | self._survey_all(unasked, point), point)

    def _survey_all(
        self, nodes: list[str], point: str | None
    ) -> dict[str, requests.NodeStatus | Exception]:
        answers: dict[str, requests.NodeStatus | Exception] = {}

        def survey(node: str) -> None:
            try:
                answers[node] = self._survey(node, point)
            except Exception as error:  # noqa: BLE001  # handed to the calling thread
                answers[node] = error

        threads = [threading.Thread(target=survey, args=(node,), daemon=True) for node in nodes]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        return {node: answers[node] for node in nodes}

    def _survey(self, node: str, point: str | None) -> requests.NodeStatus:
        points: dict[str, requests.PointStatus] = {}
        with self.call(node) as call:
            while True:
                page = call.expect(
                    requests.Survey(len(points), (point,) if point else None), requests.NodeStatus
                )
                points |= page.points
                if not page.more:
                    return replace(page, points=points)

    def _order(self, node: str, request: requests.Request) -> None:
        with self.call(node) as call:
            call.ask(request)

    def node_of(self, actor: str) -> str:
        point = self.station.points.get(point_of(actor))
        if point is None or actor not in point.placement:
            actors = [name for each in self.station.points.values() for name in each.placement]
            raise UsageError(f"unknown actor {show(actor)}. {suggest(actor, actors)}")
        return point.placement[actor]

    def call(self, node: str) -> "Call":
        """Return a connection to the node. Raises Unreachable if it is not listening."""
        address = running_at(self.state, node) or self.station.nodes[node]
        if address is None or not is_listening(address.reachable(), _PATIENCE / 2):
            where = f"at {address}" if address else f"with the state folder {self.state}"
            option = f" --node {shlex.quote(node)}" if running_here(self.state) else ""
            raise Unreachable(
                f"node {node} is not running {where}. `pointsman run{option}` starts it"
            )
        # A node that is yet to be added has a key which the others do not admit.
        own = keys.any_key_pair(self.state, [node, *running_here(self.state), *self.station.nodes])
        if own is None:
            raise OperationError(
                f"no key in the state folder {self.state}. Use the same user, file and "
                "POINTSMAN_STATE_DIR as a node of the station"
            )
        try:
            target = endpoint(address.reachable())
        except NetworkError as error:
            raise Unreachable(f"node {node}: {error}") from error
        server_key = keys.public_keys(self.state, [node])[node]
        return Call(node, lambda: dial(zmq.Context.instance(), own, server_key, target))


class Call:
    """A connection to one node.

    One thread may end it while another waits for an answer, as when a task is cancelled.
    """

    def __init__(self, node: str, connect: Callable[[], "zmq.Socket[bytes]"]) -> None:
        self.node = node
        self._connect = connect
        self._socket = self._new_socket()
        self._in_use = threading.Lock()
        self._ended = False

    def __enter__(self) -> "Call":
        return self

    def __exit__(self, *_: object) -> None:
        self._ended = True
        self._close_if_ended()

    def expect(self, request: requests.Request, kind: type[T]) -> T:
        if not isinstance(reply := self.ask(request), kind):
            raise OperationError(f"node {self.node} gave an unexpected answer")
        return reply

    def ask(self, request: requests.Request) -> requests.Reply:
        """Send a request, and return the reply. A refusal is raised as an OperationError."""
        try:
            with self._in_use:
                reply = _unpack(self._exchange(pack(request)))
        except zmq.Again:
            causes = "it is frozen, cut off, or has other keys than this state folder"
            raise Unreachable(f"node {self.node} does not answer: {causes}") from None
        except Malformed as error:
            raise OperationError(f"node {self.node} is not understood: {error}") from None
        finally:
            self._close_if_ended()
        if isinstance(reply, requests.Refusal):
            raise OperationError(reply.reason)
        return reply

    def _exchange(self, request: bytes) -> bytes:
        """Return the reply. Replies carry no number, so a socket that is owed one is given up."""
        self._socket.send(request)
        try:
            return self._socket.recv()
        except BaseException:  # also Ctrl-C, after which `apply` still releases its nodes
            self._socket.close()
            self._socket = self._new_socket()
            raise

    def _new_socket(self) -> "zmq.Socket[bytes]":
        socket = self._connect()
        socket.sndtimeo = int(_PATIENCE * 1000)
        socket.rcvtimeo = int(_PATIENCE * 1000)
        return socket

    def _close_if_ended(self) -> None:
        """Close the socket once the call has ended and no thread waits on it.

        libzmq aborts the process if a socket is closed under a waiting thread.
        """
        if self._ended and self._in_use.acquire(blocking=False):
            self._socket.close()
            self._in_use.release()


def _nodes_named(answers: Mapping[str, requests.NodeStatus | Exception]) -> set[str]:
    """Return the nodes on which these answers place machines."""
    return {
        machine.node
        for answer in answers.values()
        if isinstance(answer, requests.NodeStatus)
        for point in answer.points.values()
        for machine in point.machines.values()
    }
