"""`pointsman apply`: every node checks and stages a file, and only then is it installed."""

import contextlib
import time
import zlib
from typing import Any

from pointsman.errors import OperationError, UsageError
from pointsman.operation.remote import Call, Remote, Unreachable
from supervisor.config.changes import changed_points, describe_changes, needing_restart
from supervisor.config.loading import parse
from supervisor.config.model import StationConfig
from supervisor.config.reading import ConfigError
from supervisor.node.requests import CHUNK, Commit, Recall, Reply, Request, Stage, Text, Working
from supervisor.storage.folder import StateError
from supervisor.storage.node_record import running_at

_PATIENCE = 30.0


class Application:
    def __init__(self, remote: Remote, stack: contextlib.ExitStack, *, rollback: bool) -> None:
        """Works out what would change, and changes nothing."""
        self._remote, self._stack = remote, stack
        self._calls: dict[str, Call] = {}
        self.new = remote.station
        self.unreachable: list[str] = []
        """Nodes that are removed without being told."""
        first = self._any_node()
        self._old = {first: self._recall(first, self.new)}
        if not rollback:
            self._refuse_restarts()
        self._recall_all(self.new, required=not rollback)
        self._recall_others()
        if rollback:
            if len({old.digest for old in self._old.values()}) > 1:
                raise OperationError(
                    "the nodes differ, so no version is the previous one. Apply a file"
                )
            # The maintenance node cannot change, so it has seen every version.
            witness = self._old[first].maintenance.node
            self.new = self._recall(witness, self._old[first], previous=True)
            try:
                self._recall_all(self.new, required=True)
            except Unreachable as error:
                advice = "A node that was removed needs the previous file on its host to start"
                raise Unreachable(f"{error}. {advice}") from None
        else:
            self._recall_untold()
        self._refuse_restarts()

    def describe(self) -> dict[str, Any]:
        olds = self._old.values()
        return {
            "changes": list(
                dict.fromkeys(line for old in olds for line in describe_changes(old, self.new))
            ),
            "points": list(
                dict.fromkeys(name for old in olds for name in changed_points(old, self.new))
            ),
        }

    def stage(self) -> None:
        try:
            for call in self._calls.values():
                stage(call, self.new.text)
        except OperationError as error:
            raise OperationError(f"{error}. Nothing was changed") from None

    def commit(self) -> None:
        commit = Commit(self.new.digest)
        longest = max(point.tmax for old in self._old.values() for point in old.points.values())
        try:
            for call in self._calls.values():  # a node may wait for another, so all are told first
                call.ask(commit)
            waiting = list(self._calls.values())
            give_up = time.monotonic() + _PATIENCE + longest
            # In turns, since a removed node stops soon after it has finished.
            while waiting := [call for call in waiting if isinstance(call.ask(commit), Working)]:
                if time.monotonic() > give_up:
                    late = f"has not finished within {_PATIENCE + longest:g} s"
                    raise OperationError(f"node {waiting[0].node} {late}")
                time.sleep(0.01)
        except OperationError as error:
            advice = (
                "Points whose nodes now differ are out of service: apply again, then reset them"
            )
            raise OperationError(f"{error}. {advice}") from None

    def _any_node(self) -> str:
        """One that can be found even if the new file moves it."""
        nodes = [self.new.maintenance.node, *self.new.nodes]
        return next((node for node in nodes if running_at(self._remote.state, node)), nodes[0])

    def _recall_others(self) -> None:
        """The nodes that the running ones know of, and that are to be removed."""
        for old in list(self._old.values()):
            self._recall_all(old, required=False)

    def _recall_untold(self) -> None:
        """Removed nodes that an earlier `apply` of this file did not get to.

        The others no longer name them, and yet a point waits for them to hand its machines over.
        """
        witness = self.new.maintenance.node
        if self._old[witness].digest != self.new.digest:
            return
        try:
            previous = self._recall(witness, self.new, previous=True)
        except (OperationError, ConfigError):  # there may be none
            return
        for node in previous.nodes.keys() - self._old.keys():
            with contextlib.suppress(OperationError, StateError):  # as a rule, it has stopped
                if self._recall(node, previous).digest == previous.digest:
                    self._old[node] = previous
            if node not in self._old:
                self._calls.pop(node, None)

    def _recall_all(self, station: StationConfig, *, required: bool) -> None:
        """A node that is removed need not answer, since it may be removed for being dead."""
        for node in station.nodes:
            if node in self._old or (node in self.unreachable and not required):
                continue
            try:
                self._old[node] = self._recall(node, station)
            except Unreachable:
                if required:
                    raise
                self._calls.pop(node, None)
                self.unreachable.append(node)

    def _refuse_restarts(self) -> None:
        for old in self._old.values():
            if reasons := needing_restart(old, self.new):
                advice = "Give every host the file, and restart the nodes. Nothing was changed"
                raise UsageError(f"this needs a restart: {'; '.join(reasons[:5])}. {advice}")

    def _recall(
        self, node: str, station: StationConfig, *, previous: bool = False
    ) -> StationConfig:
        """`station` has the node's address."""
        if node not in self._calls:
            remote = Remote(station, self._remote.state)
            self._calls[node] = self._stack.enter_context(remote.call(node))
        data = b""
        while isinstance(reply := _insist(self._calls[node], Recall(previous, len(data))), Text):
            data += reply.data
            if not reply.more:
                return parse(zlib.decompress(data).decode())
        raise OperationError(f"node {node} gave an unexpected answer")


def stage(call: Call, text: str) -> None:
    data = zlib.compress(text.encode())
    for at in range(0, len(data), CHUNK):
        _insist(call, Stage(at, data[at : at + CHUNK], last=at + CHUNK >= len(data)))


def _insist(call: Call, request: Request) -> Reply:
    give_up = time.monotonic() + _PATIENCE
    while isinstance(reply := call.ask(request), Working):
        if time.monotonic() > give_up:
            raise OperationError(f"node {call.node} has not finished within {_PATIENCE:g} s")
        time.sleep(0.01)
    return reply
