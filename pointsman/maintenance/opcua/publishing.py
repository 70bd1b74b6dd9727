"""Puts one point's readings into its variables, and raises its events."""

import uuid
from array import array
from datetime import UTC, datetime

from asyncua import ua
from asyncua.common.event_objects import BaseEvent
from asyncua.server.server import Server
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from actors.turns import Outcome
from pointsman.maintenance.opcua.model import TURN, DataPoint, Path, point_layout
from pointsman.maintenance.opcua.nodes import EVENT_TYPE, node_id, standard
from pointsman.maintenance.opcua.readings import Reading, Readings, Unknown
from pointsman.maintenance.turns import Turn
from supervisor.config.model import PointConfig

_SEVERITY = {
    Outcome.ARRIVED: 100,
    Outcome.REVERSED: 100,
    Outcome.STOPPED: 500,
    Outcome.TIMEOUT: 700,
}


class Publisher:
    def __init__(self, server: Server, point: PointConfig) -> None:
        self._core, self._name = server.iserver, point.name
        self.layout = point_layout(len(point.machines), has_options=point.baseline.has_options)
        self._shown: Readings = {}

    async def show(self, readings: Readings, at: float) -> None:
        """A value that stays keeps the time at which it came about."""
        await self._write({p: r for p, r in readings.items() if self._shown.get(p) != r}, at)

    async def show_turn(self, readings: Readings, started: float) -> None:
        """All of it is written, as all of it carries the time of the start (Eu.P.2126)."""
        await self._write({(TURN, *path): each for path, each in readings.items()}, started)

    async def raise_event(self, readings: Readings, turn: Turn) -> None:
        message = f"{'redrive' if turn.redrive else 'turn'} to {turn.side}: {turn.outcome}"
        severity = _SEVERITY[turn.outcome]
        event = BaseEvent(node_id(self._name), message, severity)  # type: ignore[no-untyped-call]
        for name, value, kind in (
            ("EventId", uuid.uuid4().bytes, ua.VariantType.ByteString),
            ("EventType", EVENT_TYPE, ua.VariantType.NodeId),
            ("SourceName", self._name, ua.VariantType.String),
            ("Time", datetime.fromtimestamp(turn.started, UTC), ua.VariantType.DateTime),
            ("ReceiveTime", datetime.now(UTC), ua.VariantType.DateTime),
        ):
            event.add_property(name, value, kind)
        for path, reading in readings.items():
            field = (
                ua.Variant(_status(reading), ua.VariantType.StatusCode)
                if isinstance(reading, Unknown)
                else _variant(self.layout[TURN, *path], reading)
            )
            event.add_variable("/".join(path), field.Value, field.VariantType)
        # asyncua does not pass an event up to the Server object. It is one event, with one id.
        for notifier in (node_id(self._name), standard(ObjectIds.Server)):
            event.emitting_node = notifier
            await self._core.subscription_service.trigger_event(event)

    async def disown(self, at: float, *, turn: bool) -> None:
        """After an update that failed, the old values must not pass for current ones."""
        paths = [path for path in self.layout if (path[0] == TURN) == turn]
        await self._write(dict.fromkeys(paths, Unknown.OUR_ERROR), at)

    async def _write(self, readings: Readings, at: float) -> None:
        source, now = ua.DateTime.fromtimestamp(at, UTC), ua.DateTime.now(UTC)
        values: dict[Path, ua.DataValue] = {}
        for path, reading in readings.items():
            unknown = isinstance(reading, Unknown)
            values[path] = ua.DataValue(
                ua.Variant() if unknown else _variant(self.layout[path], reading),
                _status(reading),
                SourceTimestamp=source,
                ServerTimestamp=now,
            )
        for path, value in values.items():
            status = await self._core.aspace.write_attribute_value(
                node_id(self._name, *path), AttributeIds.Value, value
            )
            status.check()
            self._shown[path] = readings[path]


def _status(reading: Reading) -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(reading.value if isinstance(reading, Unknown) else 0))


def _variant(data: DataPoint, reading: Reading) -> ua.Variant:
    """What cannot be encoded fails here, and not in some client's subscription."""
    match data.encoding, reading:
        case ua.VariantType.Float, list(samples):
            return ua.Variant(array("f", samples).tolist(), data.encoding)
        case ua.VariantType.Float, float(number) | int(number):
            return ua.Variant(array("f", [number])[0], data.encoding)
        case ua.VariantType.Int32 | ua.VariantType.Int64, int(whole):
            return ua.Variant(array("q", [whole])[0], data.encoding)
        case (ua.VariantType.Boolean, bool()) | (ua.VariantType.String, str()):
            return ua.Variant(reading, data.encoding)
    raise TypeError(f"{reading!r} is no {data.encoding.name}")
