"""Makes the nodes of the address space: our types, and each point's object."""

from enum import IntEnum
from typing import Any

from asyncua import ua
from asyncua.server.server import Server
from asyncua.ua.object_ids import ObjectIds

from pointsman.maintenance.opcua.model import (
    ENUMERATIONS,
    DataPoint,
    EngineeringUnit,
    Path,
    turn_layout,
)

NAMESPACE = "urn:pointsman:sdi-p"
INDEX = 2
"""After those of OPC UA and of the server itself."""

_UNITS = {
    unit: ua.EUInformation(
        NamespaceUri="http://www.opcfoundation.org/UA/units/un/cefact",
        UnitId=int.from_bytes(unit.value[0].encode()),
        DisplayName=ua.LocalizedText(unit.value[1]),
        Description=ua.LocalizedText(unit.name.lower()),
    )
    for unit in EngineeringUnit
}


def node_id(*path: str) -> ua.NodeId:
    """Return the id of one of our nodes. Names are escaped, since a point may be named `W1/CSS`."""
    names = (name.replace("%", "%25").replace("/", "%2F").replace(";", "%3B") for name in path)
    return ua.NodeId(ua.String("/".join(names)), ua.Int16(INDEX))


def standard(number: int) -> ua.NodeId:
    """Return the id of a node that OPC UA itself defines."""
    return ua.NodeId(ua.Int32(number))


def _type(name: str) -> Path:
    """Return the path of one of our types. It begins with the empty name, which no point has."""
    return "", name


_POINT_TYPE = _type("PointType")
_EVENT_TYPE = _type("PointTurnEventType")
EVENT_TYPE = node_id(*_EVENT_TYPE)


class Builder:
    """Adds our nodes. It calls the node service, since asyncua's `Node` reads each parent back."""

    def __init__(self, server: Server) -> None:
        self._service = server.iserver.node_mgt_service

    def add_types(self, most_machines: int) -> None:
        for enumeration in ENUMERATIONS:
            self._enumeration(enumeration)
        for path, base in (
            (_POINT_TYPE, ObjectIds.BaseObjectType),
            (_EVENT_TYPE, ObjectIds.BaseEventType),
        ):
            attributes = ua.ObjectTypeAttributes(IsAbstract=False)
            self._add(path, ua.NodeClass.ObjectType, attributes, ObjectIds.HasSubtype, parent=base)
        self._refer(node_id(*_POINT_TYPE), ObjectIds.GeneratesEvent, EVENT_TYPE)
        for path in self._members(_EVENT_TYPE, turn_layout(most_machines)):
            is_optional = len(path) == 1 and path[0].startswith("MotorTurnData")
            rule = (
                ObjectIds.ModellingRule_Optional
                if is_optional
                else ObjectIds.ModellingRule_Mandatory
            )
            self._refer(node_id(*_EVENT_TYPE, *path), ObjectIds.HasModellingRule, standard(rule))

    def add_point(self, name: str, layout: dict[Path, DataPoint]) -> None:
        self._add(
            (name,),
            ua.NodeClass.Object,
            ua.ObjectAttributes(EventNotifier=1 << ua.EventNotifier.SubscribeToEvents),
            ObjectIds.Organizes,
            node_id(*_POINT_TYPE),
            parent=ObjectIds.ObjectsFolder,
        )
        self._refer(standard(ObjectIds.Server), ObjectIds.HasNotifier, node_id(name))
        self._members((name,), layout)

    def _members(self, root: Path, layout: dict[Path, DataPoint]) -> list[Path]:
        """Add the variables and the objects that group them, and return the paths of all."""
        groups = dict.fromkeys(path[:end] for path in layout for end in range(1, len(path)))
        for path in groups:
            self._add(
                root + path,
                ua.NodeClass.Object,
                ua.ObjectAttributes(),
                ObjectIds.HasComponent,
                standard(ObjectIds.BaseObjectType),
            )
        for path, data in layout.items():
            self._variable(root + path, data)
        return [*groups, *layout]

    def _variable(self, path: Path, data: DataPoint) -> None:
        kind = data.kind
        attributes = ua.VariableAttributes(
            Description=ua.LocalizedText(data.meaning),
            DataType=standard(kind.value)
            if isinstance(kind, ua.VariantType)
            else node_id(*_type(kind.__name__)),
            ValueRank=ua.ValueRank.OneDimension if data.is_array else ua.ValueRank.Scalar,
        )
        if data.is_array:
            attributes.ArrayDimensions = [0]  # of any length
        definition = standard(
            ObjectIds.AnalogUnitType if data.unit else ObjectIds.BaseDataVariableType
        )
        self._add(path, ua.NodeClass.Variable, attributes, ObjectIds.HasComponent, definition)
        if data.unit:
            self._property((*path, "EngineeringUnits"), ObjectIds.EUInformation, _UNITS[data.unit])

    def _enumeration(self, enumeration: type[IntEnum]) -> None:
        path = _type(enumeration.__name__)
        fields = [
            ua.EnumField(Value=each.value, DisplayName=ua.LocalizedText(each.name), Name=each.name)
            for each in enumeration
        ]
        attributes: Any = ua.DataTypeAttributes(IsAbstract=False)
        attributes.DataTypeDefinition = ua.EnumDefinition(Fields=fields)
        self._add(
            path,
            ua.NodeClass.DataType,
            attributes,
            ObjectIds.HasSubtype,
            parent=ObjectIds.Enumeration,
        )
        values = [ua.EnumValueType(Value=f.Value, DisplayName=f.DisplayName) for f in fields]
        self._property((*path, "EnumValues"), ObjectIds.EnumValueType, values)

    def _property(self, path: Path, data_type: int, value: object) -> None:
        is_array = isinstance(value, list)
        attributes = ua.VariableAttributes(
            Value=ua.Variant(value, ua.VariantType.ExtensionObject),
            DataType=standard(data_type),
            ValueRank=ua.ValueRank.OneDimension if is_array else ua.ValueRank.Scalar,
        )
        definition = standard(ObjectIds.PropertyType)
        self._add(path, ua.NodeClass.Variable, attributes, ObjectIds.HasProperty, definition)

    def _add(
        self,
        path: Path,
        node_class: ua.NodeClass,
        attributes: Any,
        reference: int,
        definition: ua.NodeId | None = None,
        *,
        parent: int | None = None,
    ) -> None:
        attributes.DisplayName = ua.LocalizedText(path[-1])
        is_standard_name = reference == ObjectIds.HasProperty
        item = ua.AddNodesItem(
            ParentNodeId=node_id(*path[:-1]) if parent is None else standard(parent),
            ReferenceTypeId=standard(reference),
            RequestedNewNodeId=node_id(*path),
            BrowseName=ua.QualifiedName(path[-1], 0 if is_standard_name else INDEX),
            NodeClass=node_class,
            NodeAttributes=attributes,
            TypeDefinition=definition or ua.NodeId(),
        )
        self._service.add_nodes([item])[0].StatusCode.check()

    def _refer(self, source: ua.NodeId, reference: int, target: ua.NodeId) -> None:
        item = ua.AddReferencesItem(
            SourceNodeId=source,
            ReferenceTypeId=standard(reference),
            IsForward=True,
            TargetNodeId=target,
            TargetNodeClass=ua.NodeClass.Unspecified,
        )
        self._service.add_references([item])[0].check()
