"""Shows one point as a PointType, and raises its PointTurnEventType."""

import time
from collections.abc import Mapping
from typing import Any

from asyncua import ua
from asyncua.server.server import Server
from asyncua.ua.object_ids import ObjectIds

from pointsman.maintenance.opcua.eulynx import nodes, readings
from pointsman.maintenance.opcua.eulynx.types import FilledType, Types
from pointsman.maintenance.opcua.events import TurnEvent
from pointsman.maintenance.opcua.model import Path
from pointsman.maintenance.opcua.nodes import node_id, standard
from pointsman.maintenance.opcua.publishing import Variables, field_of
from pointsman.maintenance.opcua.readings import Readings, Unknown
from pointsman.maintenance.snapshot import StationSnapshot
from pointsman.maintenance.turns import Turn
from pointsman.maintenance.wear.condition import WearState
from pointsman.operation.overview import describe_point
from supervisor.config.model import PointConfig

_SIMULATED = "This point is simulated, and no position is real."


class _Instance:
    """A point or a machine."""

    def __init__(self, server: Server, path: Path, kind: FilledType) -> None:
        self.path = path
        self.kind = kind
        self.variables = Variables(server, path, kind.layout)
        self.filled: list[Path] = []


class EulynxPublisher:
    def __init__(
        self, server: Server, types: Types, snapshot: StationSnapshot, point: PointConfig
    ) -> None:
        self._server = server
        self._types = types
        self._snapshot = snapshot
        self._point = point
        self._own = _Instance(server, nodes.point_path(point.name), types.point)
        self._machines = [
            _Instance(server, nodes.machine_path(point.name, machine.name), types.machine)
            for machine in point.machines
        ]

    async def add_nodes(self) -> None:
        """Add the point and its machines. A mandatory member that we do not know has no value."""
        station = self._snapshot.station
        nodes.add_object(
            self._server,
            self._own.path,
            self._own.kind.declaration,
            parent=self._types.folder,
            reference=ObjectIds.Organizes,
            description=_SIMULATED if station.is_simulated else None,
        )
        nodes.announce(self._server, self._own.path)
        # Machines come first, since asyncua refuses a child with the name of a property.
        for machine in self._machines:
            nodes.add_object(
                self._server,
                machine.path,
                machine.kind.declaration,
                parent=node_id(*self._own.path),
                reference=ObjectIds.HasComponent,
            )
        unheard = describe_point(station, self._point.name, {}, ())
        for each, filled in self._readings(unheard, None).items():
            each.filled = list(filled)
            paths = each.kind.paths(filled)
            empty = nodes.add_members(self._server, each.path, each.kind.declaration, paths)
            await each.variables.write(dict.fromkeys(empty, Unknown.NOT_RECORDED), time.time())

    async def show(self, status: Mapping[str, Any], turn_count: int | None, at: float) -> None:
        for each, found in self._readings(status, turn_count).items():
            await each.variables.show(each.kind.numbered(found), at)

    async def raise_events(self, turn: Turn) -> None:
        """Raise one event for the point, and one for each machine that has curves.

        The event has room for one motor, so the point's has the first machine's curves. A machine's
        event is not passed on, or clients would count the turn again.
        """
        motors = [readings.of_motor(self._point, each, turn) for each in self._point.machines]
        first = next(filter(None, motors), {})
        await self._raise(turn, first, self._own, standard(ObjectIds.Server))
        for machine, curves in zip(self._machines, motors, strict=True):
            if curves:
                await self._raise(turn, curves, machine)

    async def invalidate(self, at: float, *, turn: bool) -> None:
        """Give the variables a bad status after a failed update. A turn has none in these types."""
        for each in () if turn else (self._own, *self._machines):
            await each.variables.write(dict.fromkeys(each.filled, Unknown.OUR_ERROR), at)

    def _readings(self, status: Mapping[str, Any], count: int | None) -> dict[_Instance, Readings]:
        point = self._point
        wear = self._snapshot.wear
        worn = [
            machine.name
            for machine in point.machines
            if machine.actor in wear and wear[machine.actor].state is WearState.WARNING
        ]
        found = {self._own: readings.of_point(point, status, count, worn)}
        for instance, machine in zip(self._machines, point.machines, strict=True):
            runs = self._snapshot.motor_runs(machine.actor)
            found[instance] = readings.of_machine(point, machine, status, runs)
        return found

    async def _raise(
        self, turn: Turn, curves: Readings, source: _Instance, *others: ua.NodeId
    ) -> None:
        kind = self._types.event
        known = kind.numbered(readings.of_turn(turn) | curves)
        variants = {path[0] for path in curves}
        unmeasured = [p for p in kind.paths(known) if len(p) > 1 and p[0] in variants]
        fields = dict.fromkeys(unmeasured, Unknown.NOT_RECORDED) | known
        event = TurnEvent(
            kind.declaration.node,
            turn,
            {path: field_of(kind.layout, path, reading) for path, reading in fields.items()},
            source=node_id(*source.path),
            source_name=source.path[-1],
        )
        for notifier in (node_id(*source.path), *others):
            event.emitting_node = notifier
            await self._server.iserver.subscription_service.trigger_event(event)
