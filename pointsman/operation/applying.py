"""`pointsman apply`: every node checks and stages a file, and only then is it installed."""

import contextlib
import secrets
import time
import zlib
from typing import Any

from pointsman.errors import OperationError, UsageError
from pointsman.operation.asker import asker
from pointsman.operation.remote import Call, Remote, Unreachable
from pointsman.operation.withholding import points_to_withhold
from supervisor.config.changes import changed_points, describe_changes, needing_restart
from supervisor.config.errors import ConfigError
from supervisor.config.loading import parse
from supervisor.config.model import StationConfig
from supervisor.node.requests import (
    CHUNK,
    PAGE,
    Certificates,
    Commit,
    NodeStatus,
    Recall,
    Release,
    Reply,
    Request,
    Stage,
    Survey,
    Text,
    Working,
)
from supervisor.storage.folder import StateError
from supervisor.storage.node_record import running_at

_PATIENCE = 30.0


class Application:
    """One `apply` or rollback. Call `describe`, then `stage`, then `commit`."""

    def __init__(self, remote: Remote, stack: contextlib.ExitStack, *, rollback: bool) -> None:
        """Ask each node what it runs, and refuse what needs a restart. Nothing changes yet."""
        self._remote = remote
        self._stack = stack
        self._calls: dict[str, Call] = {}
        self._tool = secrets.randbits(62) + 1
        self._reserved: list[Call] = []
        self._withheld: tuple[str, ...] = ()
        self.new = remote.station
        self.unreachable: list[str] = []
        """Nodes that are removed and do not answer, so they will not learn of it."""
        first = self._any_node()
        self._old: dict[str, StationConfig] = {}
        self._old[first] = self._fetch(first, self.new)
        if not rollback:
            self._refuse_restarts()
        self._fetch_all(self.new, required=not rollback)
        self._fetch_removed()
        if rollback:
            if len(self._old_versions()) > 1:
                raise OperationError(
                    "the nodes differ, so no version is the previous one. Apply a file"
                )
            # The maintenance node cannot change, so it has seen every version.
            maintenance_node = self._old[first].maintenance.node
            self.new = self._fetch(maintenance_node, self._old[first], previous=True)
            try:
                self._fetch_all(self.new, required=True)
            except Unreachable as error:
                advice = "A node that was removed needs the previous file on its host to start"
                raise Unreachable(f"{error}. {advice}") from None
        else:
            self._fetch_left_behind()
        self._refuse_restarts()

    def describe(self) -> dict[str, Any]:
        """Return a line for each change, and the names of the changed points."""
        olds = self._old_versions()
        return {
            "changes": list(
                dict.fromkeys(line for old in olds for line in describe_changes(old, self.new))
            ),
            "points": list(
                dict.fromkeys(name for old in olds for name in changed_points(old, self.new))
            ),
        }

    def stage(self) -> None:
        """Have every node check the file, and reserve it against another `apply`."""
        self._withheld = points_to_withhold(self._old_versions(), self.new)
        self._stack.callback(self._release)
        try:
            for call in self._in_order():
                self._reserved.append(call)
                stage(call, self.new.text, self._tool, self._old[call.node].digest)
        except OperationError as error:
            self._release()
            raise OperationError(f"{error}. Nothing was changed") from None

    def commit(self) -> None:
        """Install what is staged. A point that takes another's wiring comes in a second step."""
        calls = self._in_order()
        self._reserved = [call for call in calls if call.node in self.new.nodes]  # others stop
        try:
            if self._withheld:
                self._commit_on(calls, Commit(self.new.digest, self._withheld, asker()))
                calls = list(self._reserved)
            self._commit_on(calls, Commit(self.new.digest, by=asker()))
        except OperationError as error:
            advice = (
                "Points whose nodes now differ are out of service: apply again, then reset them"
            )
            raise OperationError(f"{error}. {advice}") from None
        finally:
            self._release()

    def unconfirmed(self) -> dict[str, dict[str, str]]:
        """Return each node's machines whose outputs are not confirmed off, with the cause."""
        found = {}
        for node, call in self._calls.items():
            with contextlib.suppress(Unreachable):  # a removed node stops once it has none
                named = call.expect(Survey(points=()), NodeStatus).unconfirmed
                if machines := {name: why for name, why in named.items() if "/" in name}:
                    found[node] = machines
        return found

    def certificates(self) -> dict[str, Certificates]:
        """Return what each point with TLS gives its new connections."""
        found: dict[str, Certificates] = {}
        for node in self.new.nodes if self.new.has_tls else ():
            names = [name for name, point in self.new.points.items() if point.node == node]
            for at in range(0, len(names), PAGE):
                survey = Survey(points=tuple(names[at : at + PAGE]))
                with contextlib.suppress(Unreachable):  # `status` says that
                    shares = self._calls[node].expect(survey, NodeStatus).points
                    found |= {n: s.certificates for n, s in shares.items() if s.certificates}
        return found

    def _old_versions(self) -> list[StationConfig]:
        """Return what the nodes run, with each version once."""
        return list({old.digest: old for old in self._old.values()}.values())

    def _commit_on(self, calls: list[Call], commit: Commit) -> None:
        """Send the commit to these nodes, and wait until each has carried it out."""
        longest = max(point.tmax for old in self._old.values() for point in old.points.values())
        for call in calls:  # a node may wait for another, so all are told first
            call.ask(commit)
        waiting = calls
        give_up = time.monotonic() + _PATIENCE + longest
        # In turns, since a removed node stops soon after it has finished.
        while waiting := [call for call in waiting if isinstance(call.ask(commit), Working)]:
            if time.monotonic() > give_up:
                late = f"has not finished within {_PATIENCE + longest:g} s"
                raise OperationError(f"node {waiting[0].node} {late}")
            time.sleep(0.01)

    def _in_order(self) -> list[Call]:
        """Return the calls with the maintenance node first, and the others by name.

        Every `apply` asks in this order, so the first node decides between two that run at once.
        """
        first = self.new.maintenance.node
        return sorted(self._calls.values(), key=lambda call: (call.node != first, call.node))

    def _release(self) -> None:
        while self._reserved:
            with contextlib.suppress(OperationError):  # a reservation also runs out by itself
                self._reserved.pop().ask(Release(self._tool))

    def _any_node(self) -> str:
        """Return a node to ask first: if possible one on this host, whose address is on record."""
        nodes = [self.new.maintenance.node, *self.new.nodes]
        return next((node for node in nodes if running_at(self._remote.state, node)), nodes[0])

    def _fetch_removed(self) -> None:
        """Fetch the stations of nodes that only the running versions name, and so are removed."""
        for old in list(self._old.values()):
            self._fetch_all(old, required=False)

    def _fetch_left_behind(self) -> None:
        """Find removed nodes that an earlier `apply` of this file did not reach.

        The others no longer name them, and yet a point waits for them to hand its machines over.
        """
        maintenance_node = self.new.maintenance.node
        if self._old[maintenance_node].digest != self.new.digest:
            return
        try:
            previous = self._fetch(maintenance_node, self.new, previous=True)
        except (OperationError, ConfigError):  # there may be none
            return
        for node in previous.nodes.keys() - self._old.keys():
            with contextlib.suppress(OperationError, StateError):  # as a rule, it has stopped
                if self._fetch(node, previous).digest == previous.digest:
                    self._old[node] = previous
            if node not in self._old:
                self._calls.pop(node, None)

    def _fetch_all(self, station: StationConfig, *, required: bool) -> None:
        """Fetch what each of the station's nodes runs, unless that is known.

        Unless `required`, a node need not answer, since it may be removed for being dead.
        """
        for node in station.nodes:
            if node in self._old or (node in self.unreachable and not required):
                continue
            try:
                self._old[node] = self._fetch(node, station)
            except Unreachable:
                if required:
                    raise
                self._calls.pop(node, None)
                self.unreachable.append(node)

    def _refuse_restarts(self) -> None:
        for old in self._old_versions():
            if reasons := needing_restart(old, self.new):
                advice = (
                    "Give every host the file, and restart the nodes. For one that runs with "
                    "--installed, first delete config/NODE.json in its state folder. "
                    "Nothing was changed"
                )
                raise UsageError(f"this needs a restart: {'; '.join(reasons[:5])}. {advice}")

    def _fetch(self, node: str, station: StationConfig, *, previous: bool = False) -> StationConfig:
        """Return the station that a node runs, or its previous one. `station` has its address."""
        if node not in self._calls:
            remote = Remote(station, self._remote.state)
            self._calls[node] = self._stack.enter_context(remote.call(node))
        data = b""
        while isinstance(
            reply := _ask_until_done(self._calls[node], Recall(previous, len(data))), Text
        ):
            data += reply.data
            if not reply.more:
                text = zlib.decompress(data).decode()
                known = {old.text: old for old in self._old.values()}
                return known.get(text) or parse(text, simulation=self._remote.station.simulation)
        raise OperationError(f"node {node} gave an unexpected answer")


def stage(call: Call, text: str, tool: int = 0, replaces: str | None = None) -> None:
    """Send a station file's text to a node in chunks, and have the node check it."""
    data = zlib.compress(text.encode())
    for at in range(0, len(data), CHUNK):
        is_last = at + CHUNK >= len(data)
        _ask_until_done(call, Stage(at, data[at : at + CHUNK], is_last, tool, replaces))


def _ask_until_done(call: Call, request: Request) -> Reply:
    """Repeat a request for as long as the node answers that it is working on it."""
    give_up = time.monotonic() + _PATIENCE
    while isinstance(reply := call.ask(request), Working):
        if time.monotonic() > give_up:
            raise OperationError(f"node {call.node} has not finished within {_PATIENCE:g} s")
        time.sleep(0.01)
    return reply
