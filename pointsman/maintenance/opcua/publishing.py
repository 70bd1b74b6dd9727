"""Puts one point's readings into its variables, and raises its events."""

from array import array
from collections.abc import Mapping
from datetime import UTC

from asyncua import ua
from asyncua.server.server import Server
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from pointsman.maintenance.opcua.events import TurnEvent
from pointsman.maintenance.opcua.model import TURN, DataPoint, Path, point_layout
from pointsman.maintenance.opcua.nodes import EVENT_TYPE, node_id, standard
from pointsman.maintenance.opcua.readings import Reading, Readings, Unknown
from pointsman.maintenance.turns import Turn
from supervisor.config.model import PointConfig


class Variables:
    """The variables below one object."""

    def __init__(self, server: Server, root: Path, layout: Mapping[Path, DataPoint]) -> None:
        self._core = server.iserver
        self._root = root
        self._layout = layout
        self._shown: Readings = {}

    async def show(self, readings: Readings, at: float) -> None:
        """Write the readings that have changed, so that the others keep their timestamps."""
        await self.write({p: r for p, r in readings.items() if self._shown.get(p) != r}, at)

    async def write(self, readings: Readings, at: float) -> None:
        source = ua.DateTime.fromtimestamp(at, UTC)
        now = ua.DateTime.now(UTC)
        values: dict[Path, ua.DataValue] = {}
        for path, reading in readings.items():
            unknown = isinstance(reading, Unknown)
            values[path] = ua.DataValue(
                ua.Variant() if unknown else _variant(self._layout[path], reading),
                _status(reading),
                SourceTimestamp=source,
                ServerTimestamp=now,
            )
        for path, value in values.items():
            status = await self._core.aspace.write_attribute_value(
                node_id(*self._root, *path), AttributeIds.Value, value
            )
            status.check()
            self._shown[path] = readings[path]


class Publisher:
    """Shows one point in our own namespace."""

    def __init__(self, server: Server, point: PointConfig) -> None:
        self._core = server.iserver
        self._name = point.name
        self.layout = point_layout(len(point.machines), has_options=point.baseline.has_options)
        self._variables = Variables(server, (point.name,), self.layout)

    async def show(self, readings: Readings, at: float) -> None:
        await self._variables.show(readings, at)

    async def show_turn(self, readings: Readings, started: float) -> None:
        """Write every variable of a turn, with the time of its start (Eu.P.2126)."""
        await self._variables.write(
            {(TURN, *path): each for path, each in readings.items()}, started
        )

    async def raise_event(self, readings: Readings, turn: Turn) -> None:
        fields = {
            path: field_of(self.layout, (TURN, *path), reading)
            for path, reading in readings.items()
        }
        source = node_id(self._name)
        event = TurnEvent(EVENT_TYPE, turn, fields, source=source, source_name=self._name)
        # asyncua does not pass an event up to the Server object. It is one event, with one id.
        for notifier in (source, standard(ObjectIds.Server)):
            event.emitting_node = notifier
            await self._core.subscription_service.trigger_event(event)

    async def invalidate(self, at: float, *, turn: bool) -> None:
        """Give a bad status to the turn's variables, or to the others, after a failed update."""
        paths = [path for path in self.layout if (path[0] == TURN) == turn]
        await self._variables.write(dict.fromkeys(paths, Unknown.OUR_ERROR), at)


def field_of(layout: Mapping[Path, DataPoint], path: Path, reading: Reading) -> ua.Variant:
    """Return a field of an event. A status takes the place of what is not known."""
    if isinstance(reading, Unknown):
        return ua.Variant(_status(reading), ua.VariantType.StatusCode)
    return _variant(layout[path], reading)


def _status(reading: Reading) -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(reading.value if isinstance(reading, Unknown) else 0))


def _variant(data: DataPoint, reading: Reading) -> ua.Variant:
    """Encode a reading. One that does not fit raises here, and not in a client's subscription."""
    match data.encoding, reading:
        case ua.VariantType.Float, list(samples):
            return ua.Variant(array("f", samples).tolist(), data.encoding)
        case ua.VariantType.Float, float(number) | int(number):
            return ua.Variant(array("f", [number])[0], data.encoding)
        case ua.VariantType.Int32 | ua.VariantType.Int64, int(whole):
            return ua.Variant(array("q", [whole])[0], data.encoding)
        case ua.VariantType.UInt64, int(whole):
            return ua.Variant(array("Q", [whole])[0], data.encoding)
        case ua.VariantType.UInt16, list(codes):
            return ua.Variant(array("H", codes).tolist(), data.encoding)
        case ua.VariantType.LocalizedText, list(texts):
            return ua.Variant([ua.LocalizedText(text) for text in texts], data.encoding)
        case (ua.VariantType.Boolean, bool()) | (ua.VariantType.String, str()):
            return ua.Variant(reading, data.encoding)
    raise TypeError(f"{reading!r} is no {data.encoding.name}")
